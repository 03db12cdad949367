//! Jobs that keep the pool whole and tidy: heal, scrub, compact, regroup and reshape.
//!
//! Each job is a loop over the segments that the store says are due, so each resumes after a crash.
//! The same code runs in the background and on request. Between any two segments, healing comes first.
//!
//! [`Upkeep`] starts the jobs. A job is a function of a `Run`, which paces it and collects what it did.

mod background;
mod board;
mod cache;
mod compact;
mod conclude;
mod guard;
mod heal;
mod jobs;
mod report;
mod reshape;
mod run;
mod scrub;

pub use jobs::Upkeep;
pub use report::{CACHE_FILL, CANCELLED, Cancelled, Ended, Outcome};
