//! The real binary on real FUSE mounts. `scripts/test` installs what these tests need.

#[macro_use]
mod harness;

mod bad_input;
mod beyond_repair;
mod booting;
mod branches;
mod breaches;
mod claims;
mod codes;
mod configs;
mod contents;
mod crashes;
mod debug_log;
mod departures;
mod drill;
mod extracting;
mod faults;
mod gauges;
mod hardware;
mod identities;
mod idle;
mod kinds;
mod lifecycle;
mod locking;
mod lost_nodes;
mod mappings;
mod media;
mod names;
mod outage;
mod owners;
mod permissions;
mod placement;
mod programs;
mod rebuild;
mod rescue;
mod reshape;
mod rot;
mod round_trip;
mod seeing;
mod shortages;
mod slow_sectors;
mod space;
mod strangers;
mod suites;
mod telling;
