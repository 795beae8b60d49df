//! The pinned workers of npemu, and its virtual-time driver for captures.
