//! `peelfs extract`: copies files out of a pool that may be too damaged to mount. It needs no FUSE,
//! and never writes to a drive.

mod attributes;
mod command;
mod contents;
mod copy;
mod dest;
mod marker;
mod tally;
mod walk;

pub use command::{Args, run};
