//! What programs may expect of a filesystem.

pub mod contents;
mod mappings;
mod names;
mod permissions;
mod programs;
mod round_trip;
pub mod suites;
