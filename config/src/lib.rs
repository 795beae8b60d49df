//! The configuration language of npemu: files, flags, netem arguments and traces.
