//! The real binary on real FUSE mounts. `scripts/test` installs what these tests need.

#[macro_use]
mod harness;

mod bad_input;
mod beyond_repair;
mod branches;
mod crashes;
mod departures;
mod drill;
mod faults;
mod idle;
mod lifecycle;
mod outage;
mod rebuild;
mod rot;
mod round_trip;
mod strangers;
