//! What programs may expect of a filesystem.

pub mod contents;
pub mod mappings;
mod names;
pub mod permissions;
mod programs;
mod round_trip;
pub mod suites;
