//! I/O queues, and the rule for when to stop waiting for one.
//!
//! A system call on a drive cannot be cancelled. So a queue that hangs is *abandoned*: its threads
//! stay where they are, its other jobs are dropped, and everyone who waits for it gets an error.
//!
//! An [`IoQueue`] runs jobs and hands out a [`Pending`] for each. Its threads record what they are
//! doing in an `Activity`. Whoever waits asks the queue's [`Watchdog`], which compares that activity
//! with the activity of the pool's other drives, the [`Peers`]. No thread exists only to watch.

mod activity;
#[cfg(test)]
mod inline;
mod io_queue;
#[cfg(test)]
mod limits;
mod peers;
mod pending;
#[cfg(test)]
mod tests;
mod watchdog;

pub use activity::note_progress;
pub use io_queue::{IDLE_AFTER, IoQueue};
#[cfg(test)]
pub use limits::Limits;
pub use peers::Peers;
pub use pending::Pending;
pub use watchdog::Watchdog;
