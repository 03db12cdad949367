//! The keys and values that the filesystem keeps in the tree, as plain data with codecs.
//!
//! Nothing here reads or changes the tree. docs/format.md specifies the bytes.

pub mod acl;
mod attr;
mod block;
mod counters;
mod entry;
mod extent;
mod keys;
mod place;
mod snapshot;
mod time;
mod version;

pub use attr::{Attr, Ino, MAX_FILE_SIZE, ROOT};
pub use block::Block;
pub use counters::{Counters, FIRST_COOKIE};
pub use entry::Entry;
pub use extent::Extent;
pub use keys::{FileKey, Listed, NAME_MAX, Part, Prefix, check_name};
pub use place::Place;
pub use snapshot::{Horizon, Kind, Snapshot, SnapshotCounters, SnapshotId};
pub use time::Time;
pub use version::{ChangeKey, VersionKey};
