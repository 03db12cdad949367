//! One backing directory: its label, its files, its I/O queues and its condition.
//!
//! A [`Volume`] is a path where a drive may be, and a [`Prober`] examines it. Attaching a volume
//! gives a [`Medium`], the files of the one drive found there. A [`Drive`] runs jobs on a medium.
//!
//! | folder | job |
//! |---|---|
//! | `queue` | I/O queues with their threads, and the time-out after which one is abandoned |
//! | `attached` | a drive in use: its condition, counters, free space and ballast |
//! | `dir` | `Volume` and `Medium` on a real directory |
//! | `hardware` | which disks or servers lie under a directory |
//! | `sim` | `Volume` and `Medium` in memory, for tests |
//!
//! # Which thread touches a drive
//!
//! A system call on a drive may never return. So an open pool reads, writes, syncs and lists a drive
//! only on the threads of that drive or of its prober, and callers wait with a time-out. There are
//! three exceptions:
//!
//! - Handles are closed by whichever thread lets go of the drive: see [`Drive::release`] and
//!   [`Drive::fail`]. Dropping the last reference to a drive may close them too.
//! - [`read_label`] and [`trial::run`] are for directories outside any open pool, and run on the
//!   calling thread.
//! - [`Medium::flush`] starts a thread for the one call, so that it need not wait for its end.
//!
//! # Locks
//!
//! The locks in this module are private to it, and no lock from outside is taken under them. They
//! may therefore be taken under any lock of [`crate::sync`], even a leaf, and have no rank.

mod attached;
mod buffer;
mod dir;
mod error;
pub mod hardware;
mod label;
mod medium;
mod prober;
mod queue;
mod region;
#[cfg(test)]
pub mod sim;
mod slow_pages;

pub use attached::{BALLAST_PIECES, Condition, Drive, DriveCounters, Refill, ballast_files};
pub use buffer::{Buffer, PAGE};
pub use dir::{check_descriptors, directory, read_label, trial};
pub use error::{is_bad_sector, is_full, is_gone, is_shortage, is_unanswered};
pub use label::{DriveId, LABEL_FILE, Label, PoolId};
pub use medium::{Medium, PROBE_FILE, Space, Volume, check_working, try_writing};
pub use prober::Prober;
#[cfg(test)]
pub use queue::Limits;
pub use queue::{Peers, Pending};
