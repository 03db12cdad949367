//! The real binary on real FUSE mounts. `scripts/test` installs what these tests need.

#[macro_use]
mod harness;

mod bad_input;
mod lifecycle;
mod round_trip;
