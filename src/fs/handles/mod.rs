//! What the kernel has of our files, and files that outlive their last name because of it.
//!
//! | type | job | survives a crash |
//! |---|---|---|
//! | [`LookupCounts`] | the inodes that the kernel holds | no |
//! | [`OpenFiles`] | the handles that are open for writing | no |
//! | [`CachedHoles`] | holes that may have been filled through `mmap` | no |
//! | [`GrownFiles`] | files that may be worth sorting once they are closed | no |
//! | [`OrphansMut`] | files that still have blocks to give up | yes |

mod cached_holes;
mod grown_files;
mod lookups;
mod open_files;
mod orphans;

pub use cached_holes::CachedHoles;
pub use grown_files::GrownFiles;
pub use lookups::LookupCounts;
pub use open_files::{OpenFiles, Writer};
pub use orphans::{OrphansMut, list_orphans};
