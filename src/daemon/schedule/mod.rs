//! The snapshots that the config asks for.
//!
//! `rules` decides, from the list of snapshots and the time alone, whether one is due and which are
//! no longer wanted. A mount's [`Scheduler`] acts on that.

mod rules;
mod scheduler;

pub use scheduler::Scheduler;
