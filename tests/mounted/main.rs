//! The real binary on real FUSE mounts. `scripts/test` installs what these tests need.

#[macro_use]
mod harness;

mod bad_input;
mod beyond_repair;
mod booting;
mod branches;
mod codes;
mod configs;
mod contents;
mod crashes;
mod departures;
mod drill;
mod faults;
mod gauges;
mod idle;
mod lifecycle;
mod media;
mod names;
mod outage;
mod permissions;
mod placement;
mod programs;
mod rebuild;
mod rescue;
mod reshape;
mod rot;
mod round_trip;
mod seeing;
mod space;
mod strangers;
mod suites;
mod telling;
