//! The XScale of npemu: live changes, the control socket and statistics.
