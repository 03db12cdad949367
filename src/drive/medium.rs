//! The two traits through which all I/O passes. A real directory and the simulator implement them.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::buffer::Buffer;
use super::error::is_full;
use super::label::Label;

/// A path where a drive may be found.
pub trait Volume: Send + Sync {
    fn path(&self) -> &Path;
    /// A number that changes when what is at the path does. Reads no file.
    fn fingerprint(&self) -> u64;
    /// The drive at the path, or `None` for a directory without a label.
    fn attach(&self) -> io::Result<Option<Arc<dyn Medium>>>;
    /// Durably labels a directory that has no label.
    fn claim(&self, label: Label) -> io::Result<()>;
}

/// The files of one drive, from when it was attached until it leaves.
///
/// A name is `file` or `folder/file`. Offsets and lengths are whole pages. Nothing written is
/// durable until [`Medium::sync`] of its file returns. Once the path stops leading to this drive,
/// calls fail with an error for which [`is_gone`](super::is_gone) holds.
pub trait Medium: Send + Sync {
    /// The path at which the drive was attached.
    fn path(&self) -> &Path;
    fn label(&self) -> Label;
    /// Whether every copy of the label is as it was written.
    fn label_is_whole(&self) -> bool;
    /// Brings [`Medium::label_is_whole`] up to date.
    fn reread_label(&self) -> io::Result<()>;
    /// Writes every copy of the label again.
    fn repair_label(&self) -> io::Result<()>;
    /// Fails unless the path still leads to this drive. Leaves nothing open.
    fn check(&self) -> io::Result<()>;
    /// Returns how many bytes were read, which is fewer than asked for only at the file's end.
    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize>;
    /// A write at offset 0 creates the file and its folder if need be.
    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Whether a write's error may belong to an earlier write, as over a network. If not, a write
    /// that has failed for lack of space has lost nothing else, and can simply be made again.
    fn reports_errors_late(&self) -> bool;
    /// Makes a new file that really takes up `len` bytes. Its contents mean nothing.
    fn allocate(&self, name: &str, len: u64) -> io::Result<()>;
    /// How much of a file that was allocated still takes up space; 0 if there is none.
    fn allocated(&self, name: &str) -> io::Result<u64>;
    /// Makes the file's contents, length and name durable.
    fn sync(&self, name: &str) -> io::Result<()>;
    /// The length of the file that has this name now; 0 if there is none.
    fn length(&self, name: &str) -> io::Result<u64>;
    /// Cuts the file down to `len` bytes, not durably.
    fn shorten(&self, name: &str, len: u64) -> io::Result<()>;
    /// Removes the file if it is there, and its folder if that is then empty.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// The names of the folders that hold column files. Other names may be among them.
    fn folders(&self) -> io::Result<Vec<String>>;
    /// The full names and lengths of the files in a folder.
    fn files(&self, folder: &str) -> io::Result<Vec<(String, u64)>>;
    /// What the filesystem says of its free space, which may not count the latest changes yet.
    fn space(&self) -> io::Result<Space>;
    /// Has the whole filesystem write out its changes, so that it counts them. That includes the
    /// changes of other programs, so it is waited for only briefly.
    fn flush(&self) -> io::Result<()>;
    /// Removes the label, after the last other file. The directory is then blank.
    fn disown(&self) -> io::Result<()>;
    /// Syncs what is unsynced and closes every handle until the next call.
    fn rest(&self) -> io::Result<()>;
    /// Closes every handle for good, without syncing.
    fn close(&self);
}

/// The space on the filesystem that holds a drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub size: u64,
    pub free: u64,
    /// Equal for drives that share their free space.
    pub device: u64,
    /// How many more files can be made, if the filesystem has a limit.
    pub inodes: Option<u64>,
    /// The space that peelfs keeps for itself, beyond `free`.
    pub ballast: u64,
    /// What `ballast` is when none of it has been used.
    pub full_ballast: u64,
}

impl Space {
    /// All that could be written, if the ballast went too.
    pub fn with_ballast(&self) -> u64 {
        self.free.saturating_add(self.ballast)
    }
}

/// The file that shows whether a drive takes writes. It is there only for a moment.
pub const PROBE_FILE: &str = "probe";

/// Shows that a drive takes writes, and has space for one.
pub fn try_writing(medium: &dyn Medium) -> io::Result<()> {
    let written = medium.write(PROBE_FILE, 0, &Buffer::padded(&[], 1));
    match written.and_then(|()| medium.sync(PROBE_FILE)) {
        Err(error) if !is_full(&error) => Err(error),
        written => medium.remove(PROBE_FILE).and(written),
    }
}

/// Shows that a drive takes writes. Being full does not count against it.
pub fn check_working(medium: &dyn Medium) -> io::Result<()> {
    try_writing(medium).or_else(|error| if is_full(&error) { Ok(()) } else { Err(error) })
}
