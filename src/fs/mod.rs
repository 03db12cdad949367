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
//! | [`whereabouts`] | which drives a file is on, and where the small files are |
//! | [`snapshots`] | taking, deleting, comparing, restoring, sending and receiving snapshots |
//! | [`ops`] | the operations that users ask for, with the rules of POSIX |
//! | [`reclaim`] | freeing deleted files, emptying segments, sorting scattered files, and regrouping |
//! | [`txn`] | the state and its lock, transactions, **admission of space**, and commits |
//! | [`handles`] | lookup counts, open files and orphans |
//! | [`data`] | extents, the write buffer and read-ahead |
//! | [`names`] | inodes, directory entries and xattrs |
//! | [`history`] | the keys of files as they are, and as each snapshot has them |
//! | [`blocks`] | the block table, reference counts, and moving blocks |
//! | [`frames`] | compressing and decompressing |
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
//! No drive is waited for under that lock, and debug builds check this. So a request that needs no
//! drive is answered at once, whatever the drives are doing.
//!
//! | to do this | instead of waiting under the lock |
//! |---|---|
//! | read a tree node | The read or the change fails, the node is loaded, and it runs again. |
//! | read file data | Only its addresses are found under the lock. |
//! | append a stripe | The thread first gets the store's turn to append, and throttles itself. The append only queues jobs. |
//! | commit | The state is frozen, and written while new changes collect in front of it. |
//!
//! The one exception is pruning lost nodes, which has to see the whole tree at one instant.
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
mod frames;
mod handles;
mod history;
mod names;
mod ops;
mod reclaim;
mod scan;
mod snapshots;
mod txn;
mod whereabouts;

pub use api::Fs;
pub use error::{Error, Result};
pub use format::{Attr, Entry, Ino, Kind, NAME_MAX, ROOT, Snapshot, Time};
pub use handles::Writer;
pub use names::{CAPABILITIES, HIDDEN_NAME, Listing, NewFile, SetXattr};
pub use ops::{Allocate, Rename, SetAttr};
pub use reclaim::{Effort, Regrouping, Search, Stretch, VictimNodes};
pub use snapshots::Difference;
pub use whereabouts::{SmallFiles, Whereabouts};
