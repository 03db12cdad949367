//! Locks, channels and threads.
//!
//! Debug builds check the order in which locks are taken; [`Rank`] has that order. In the race tests
//! everything here runs on the tasks of `clock::tasks`, whose scheduler chooses the interleaving.

pub mod channel;
mod held;
mod locks;
mod order;
#[cfg(test)]
mod tests;
mod thread;

#[cfg(test)]
pub use held::as_another_thread;
pub use held::{allow_io_under, check_may_wait_for_io};
pub use locks::{Mutex, MutexGuard, ReadGuard, RwLock, WriteGuard};
pub use order::Rank;
pub(crate) use thread::per_thread;
pub use thread::{scheduling_point, spawn};
