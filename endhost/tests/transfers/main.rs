//! Whole connections across a real cloud, in virtual time.

mod control;
mod delayed_acks;
mod hostile;
mod path;
mod probing;
mod reliability;
mod wire;
