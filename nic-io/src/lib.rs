//! Frame I/O for npemu: the packet pool, AF_XDP, AF_PACKET, TAP and capture files.
