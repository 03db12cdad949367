//! What users do with snapshots. How the tree keeps them is in [`history`](super::history), and their
//! files are read like any others, by their inode numbers.
//!
//! Each file uses only those below it:
//!
//! | file | job |
//! |---|---|
//! | `facade` | [`Snapshots`], which checks each request and passes it on |
//! | `stream` | sending a snapshot to another pool, and receiving one |
//! | `diff` | the paths that differ between two snapshots |
//! | `paths` | finding the paths of files from their inode numbers |
//! | `delta` | all that differs between two snapshots, file by file |
//! | `restore` | making the live files those of a snapshot again |
//! | `space` | what deleting a snapshot would free |
//! | `names` | naming and identifying new snapshots |

mod delta;
mod diff;
mod facade;
mod names;
mod paths;
mod restore;
mod space;
mod stream;

pub use delta::changed_files;
pub use diff::Difference;
pub use facade::Snapshots;
pub use paths::PathFinder;
