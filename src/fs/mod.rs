//! Files, directories and their attributes, in one tree over the store. Usable without a mount.
//!
//! Permissions are the caller's to check. Every operation happens whole or not at all, except for
//! the few that say they go in steps.
//!
//! # Parts
//!
//! Each part uses only those below it.
//!
//! | part | job |
//! |---|---|
//! | [`api`] | [`Fs`], which puts the parts together and delegates to them |
//! | [`damage`] | naming unreadable files, and pruning lost tree nodes |
//! | [`ops`] | the operations that users ask for, with the rules of POSIX |
//! | [`reclaim`] | freeing deleted files, and emptying segments |
//! | [`txn`] | the state and its lock, transactions, **admission of space**, and commits |
//! | [`handles`] | lookup counts, open files and orphans |
//! | [`data`] | extents, the write buffer and read-ahead |
//! | [`names`] | inodes, directory entries and xattrs |
//! | [`blocks`] | the block table, reference counts, and moving blocks |
//! | [`scan`] | reading ranges of keys around nodes that cannot be read |
//! | [`format`](mod@format) | keys and values as plain data |
//!
//! All tables live in one tree, so that a transaction can change several at once. A table is a type
//! that borrows the tree and knows one family of its keys. `State` hands out the types that read,
//! such as `Inodes`, and only an open `Txn` hands out those that write, such as `InodesMut`.
//!
//! # Locks and waiting
//!
//! One reader-writer lock guards the tree, the write buffer and the counters. Its place among the
//! other locks is in [`Rank`](crate::sync::Rank).
//!
//! These waits happen without that lock, so other requests go on meanwhile:
//! - reading file data, for a user or in order to move it;
//! - throttling a writer whose drives are behind;
//! - the final syncs of a commit, and writing its record.
//!
//! These waits happen under it, so a slow drive can hold up other requests:
//! - reading a tree node that is not cached;
//! - appending a stripe, which may wake idle drives, probe for missing ones, or find a drive's I/O
//!   queue full;
//! - the first half of a commit, which appends the buffer, the tree and sometimes the segment table.
//!   If too many stripes are unsynced by then, it waits for their syncs;
//! - pruning lost nodes, which walks the whole tree.
//!
//! `df` and `status` never take the lock. The long waits have `tracing` spans at the debug level.

mod api;
#[cfg(test)]
mod audit;
mod blocks;
mod damage;
mod data;
mod error;
mod format;
mod handles;
mod names;
mod ops;
mod reclaim;
mod scan;
mod txn;

pub use api::Fs;
pub use error::{Error, Result};
pub use format::{Attr, Entry, Ino, NAME_MAX, ROOT, Time};
pub use handles::Writer;
pub use names::{Listing, NewFile, SetXattr};
pub use ops::{Allocate, Rename, SetAttr};
