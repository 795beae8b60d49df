//! Real ports on veth and TAP, in namespaces of their own. These tests need root.

mod faults;
mod rig;
mod skip;
mod traffic;
