//! The keys of files as they are, and as they were at each snapshot.
//!
//! A snapshot copies nothing. The first change to a key after it saves the old value, or the key's
//! absence, as a *version*. The snapshot then reads that key from its first version with the
//! snapshot's number or a higher one, and every other key from the live files.
//!
//! ```text
//!  snapshots taken      1           2     3
//!  the key's value   ──── a ──┬── b ───────── ─┬── c
//!  versions saved           (1, a)           (3, b)       1 reads a; 2 and 3 read b; c is live
//! ```
//!
//! A saved extent keeps its references in the block table, so whatever moves blocks need not know of
//! snapshots. A version is never changed or renumbered, only dropped once no snapshot reads it.
//!
//! | type | job |
//! |---|---|
//! | [`FilesMut`] | the one way to change a live key, which saves the old value first |
//! | [`HistoryMut`] | dropping the versions that no snapshot needs |
//! | [`Files`] | finding the view that an inode number belongs to |
//! | [`View`](view::View) | reading the keys of the live files, or of one snapshot |
//! | [`ChangedKeys`] | the keys that have changed between two snapshots |
//! | [`History`] | reading versions, and the index of changes |
//! | [`Catalog`], [`CatalogMut`] | the list of snapshots |

mod catalog;
mod changed_keys;
mod expiry;
mod files;
mod files_mut;
mod versions;
mod view;

pub use catalog::{Catalog, CatalogMut, NewSnapshot};
pub use changed_keys::ChangedKeys;
pub use expiry::{Expiry, HistoryMut};
pub use files::Files;
pub use files_mut::{Effects, FilesMut, SavedInode, put_new};
pub use versions::History;
#[cfg(test)]
pub use versions::Version;
