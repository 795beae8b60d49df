//! Senders and receivers for npemu: a reliable transport under pluggable congestion control.
