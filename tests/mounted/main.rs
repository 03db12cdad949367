//! The real binary on real FUSE mounts. `scripts/test` installs what these tests need.

#[macro_use]
mod harness;

mod daemon;
mod damage;
mod drives;
mod encryption;
mod gauges;
mod layout;
mod media;
mod posix;
mod serving;
mod snapshots;
