//! The simulator of npemu: topologies, sweeps and the papers' experiments.
