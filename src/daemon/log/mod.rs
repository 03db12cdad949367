//! The log. The rest of the program writes to it with the macros of the `tracing` crate.
//!
//! `PEELFS_LOG=debug` also turns on spans. Each request runs in one, and so does each step that may
//! wait. When a span ends, the log gets a line with the spans around it and its duration.
//!
//! No lock of `crate::sync` is used here, since a line may be logged under any of them.

mod file;
mod layer;
mod sinks;

pub use layer::start;
pub use sinks::{add_mount_log, write_fatal};
