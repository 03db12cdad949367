//! The simulator: the production store, tree, filesystem and upkeep on simulated drives.
//!
//! A run is a function of its seed. While faults stay within the tolerance, any loss or wrong answer
//! is a bug, and once they stop the pool must reach its full margin. Beyond the tolerance, the only
//! answers allowed are the right one and an error. What peelfs says of itself is checked too.
//!
//! `PEELFS_SEEDS=FROM..TO` replaces the fixed seeds; `scripts/simulate` runs many.
//!
//! These runs have one thread. The tests in `races` run several, in an order that a seed chooses.

mod claims;
mod faults;
pub mod fuzz;
mod job;
mod media;
mod model;
pub mod operation;
mod races;
pub mod rig;
pub mod scenarios;
mod secrecy;
mod seeds;
pub mod snapshots;
mod trace;
mod world;

pub use rig::Rig;
