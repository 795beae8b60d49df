//! Whole connections across a real cloud, in virtual time.

mod control;
mod hostile;
mod path;
mod probing;
mod reliability;
mod wire;
