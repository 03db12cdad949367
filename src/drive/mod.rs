//! One backing directory: its label, its files, its workers and its health.
//!
//! A [`Volume`] is a path where a drive may be. Attaching it gives a [`Medium`], the files of the
//! one drive found there. A [`Drive`] runs a medium's I/O on its own threads, so that nothing else
//! ever blocks in a system call on a drive.

mod bay;
mod buffer;
mod dir;
mod files;
pub mod hardware;
mod label;
mod lane;
#[cfg(test)]
pub mod sim;
pub mod trial;
mod worker;

use std::io;
use std::path::Path;
use std::sync::Arc;

pub use bay::Bay;
pub use buffer::{Buffer, PAGE};
pub use dir::{directory, read_label};
pub use label::{DriveId, LABEL_FILE, Label, PoolId};
pub use lane::{Peers, Pending};
pub use worker::{Condition, Drive, Tally, is_full};

/// A path where a drive may be found.
pub trait Volume: Send + Sync {
    fn path(&self) -> &Path;
    /// A number that changes when what is at the path does. Reads no file.
    fn glance(&self) -> u64;
    /// The drive at the path, or `None` for a directory without a label.
    fn attach(&self) -> io::Result<Option<Arc<dyn Medium>>>;
    /// Durably labels a directory that has no label.
    fn claim(&self, label: Label) -> io::Result<()>;
}

/// The files of one drive, from when it was attached until it leaves.
///
/// A name is `file` or `folder/file`. Offsets and lengths are whole pages. Nothing written is
/// durable until [`Medium::sync`] of its file returns. Once the path stops leading to this drive,
/// calls fail with [`gone`].
pub trait Medium: Send + Sync {
    fn label(&self) -> Label;
    /// Whether every copy of the label is as it was written.
    fn label_is_whole(&self) -> bool;
    /// Brings [`Medium::label_is_whole`] up to date.
    fn reread_label(&self) -> io::Result<()>;
    fn mend_label(&self) -> io::Result<()>;
    /// Fails unless the path still leads to this drive. Leaves nothing open.
    fn check(&self) -> io::Result<()>;
    /// Returns how many bytes the file had there.
    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize>;
    /// A write at offset 0 creates the file and its folder if need be.
    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes the file's contents, length and name durable.
    fn sync(&self, name: &str) -> io::Result<()>;
    /// The length of the file that has this name now; 0 if there is none.
    fn length(&self, name: &str) -> io::Result<u64>;
    /// Cuts the file down to `len` bytes, not durably.
    fn shorten(&self, name: &str, len: u64) -> io::Result<()>;
    /// Removes the file if it is there, and its folder if that is then empty.
    fn remove(&self, name: &str) -> io::Result<()>;
    fn folders(&self) -> io::Result<Vec<String>>;
    /// The full names and lengths of the files in a folder.
    fn files(&self, folder: &str) -> io::Result<Vec<(String, u64)>>;
    fn space(&self) -> io::Result<Space>;
    /// Removes the label, after the last other file. The directory is then blank.
    fn disown(&self) -> io::Result<()>;
    /// Syncs what is unsynced and closes every handle until the next call.
    fn rest(&self) -> io::Result<()>;
    /// Closes every handle for good, without syncing.
    fn close(&self);
}

/// The room on the filesystem that holds a drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub size: u64,
    pub free: u64,
    /// Equal for drives that share this room.
    pub device: u64,
}

/// The error of a drive that is no longer at its path.
fn gone() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the drive has left its path")
}

/// Whether the error says that the drive has left, rather than that it is faulty.
pub fn is_gone(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotConnected
}
