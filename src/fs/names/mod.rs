//! Inodes, directory entries and extended attributes, as they are kept in the tree.
//!
//! Each table has a type that reads it, and one that changes it within a transaction. The rules that
//! span several tables, such as those of `rename`, are in [`ops`](super::ops).

mod entries;
mod folders;
mod inodes;
mod listing;
mod xattrs;

pub use entries::{Entries, EntriesMut};
pub use folders::{HIDDEN_NAME, SNAPSHOTS_NAME};
pub use inodes::{Inodes, InodesMut, MAX_SYMLINK_BYTES, NewFile};
pub use listing::Listing;
pub use xattrs::{CAPABILITIES, SetXattr, ValidXattr, Xattrs, XattrsMut};
