//! Reading and writing the two files that hold a directory's label.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, AtFlags, FileType, OFlags, StatxFlags};

use super::beneath::{self, Owner, is_absent, sync_folder};
use crate::drive::buffer::PAGE;
use crate::drive::error::is_shortage;
use crate::drive::label::{LABEL_FILE, Label};
use crate::drive::queue::note_progress;

/// The folder that holds everything but the label.
pub(super) const HOME: &str = "peelfs";
/// The label and its spare, relative to the drive's directory.
pub(super) const LABELS: [&str; 2] = [LABEL_FILE, "peelfs/label"];
const NEW_LABEL: &str = "label.new";

/// Asks for a mount id that the kernel never reuses. Before Linux 6.8 it is ignored.
const MNT_ID_UNIQUE: StatxFlags = StatxFlags::from_bits_retain(0x4000);

/// What `stat` can tell of whether a path still leads to the same, unchanged file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct FileIdentity {
    pub inode: u64,
    pub owner: Owner,
    mount: u64,
    times: [(i64, u32); 2],
}

impl FileIdentity {
    pub fn of(base: impl AsFd, path: &Path) -> io::Result<Self> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::MNT_ID | MNT_ID_UNIQUE;
        let stat = fs::statx(base, path, AtFlags::empty(), wanted)?;
        Ok(Self {
            inode: stat.stx_ino,
            owner: (stat.stx_uid, stat.stx_gid),
            mount: stat.stx_mnt_id,
            times: [stat.stx_mtime, stat.stx_ctime].map(|time| (time.tv_sec, time.tv_nsec)),
        })
    }

    /// Equal but for the inode number, which FUSE and exFAT invent anew for a file not in use.
    pub fn resembles(&self, other: &Self) -> bool {
        (self.mount, self.times) == (other.mount, other.times)
    }
}

/// A label as it was read.
#[derive(Clone, Copy)]
pub(super) struct FoundLabel {
    pub label: Label,
    /// Which of [`LABELS`] it came from.
    pub file: &'static str,
    pub identity: FileIdentity,
    /// Whether both files are exactly as they were written.
    pub whole: bool,
}

/// The first label that can be read; `None` if neither file exists.
pub(super) fn find_label(root: &OwnedFd) -> io::Result<Option<FoundLabel>> {
    let is_link = |stat: fs::Stat| FileType::from_raw_mode(stat.st_mode) == FileType::Symlink;
    if beneath::stat(root, HOME).is_ok_and(is_link) {
        let why = "its folder peelfs is a symbolic link, which is never followed";
        return Err(io::Error::new(io::ErrorKind::InvalidData, why));
    }

    let mut copies = Vec::new();
    for file in LABELS {
        match read_small(root, file) {
            Err(error) if is_shortage(&error) => return Err(error),
            copy => copies.push(copy),
        }
        note_progress();
    }

    for (file, copy) in LABELS.into_iter().zip(&copies) {
        let Some(label) = copy.as_ref().ok().and_then(|bytes| Label::decode(bytes)) else {
            continue;
        };
        let proper = label.encode();
        return Ok(Some(FoundLabel {
            label,
            file,
            identity: FileIdentity::of(root, Path::new(file))?,
            whole: copies.iter().all(|c| c.as_ref().ok() == Some(&proper)),
        }));
    }

    for copy in copies {
        match copy {
            Err(error) if is_absent(&error) => {}
            Err(error) => return Err(error),
            Ok(_) => {
                let why = "its label is damaged beyond reading";
                return Err(io::Error::new(io::ErrorKind::InvalidData, why));
            }
        }
    }
    Ok(None)
}

fn read_small(root: &OwnedFd, name: &str) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = beneath::open_file(root, name, OFlags::RDONLY)?;
    file.take(PAGE as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Writes both label files, each atomically. `owner` is who they belong to, if not the caller.
pub(super) fn write_labels(root: &OwnedFd, label: Label, owner: Option<Owner>) -> io::Result<()> {
    let home = beneath::make_folder(root, HOME, owner)?;
    for path in LABELS {
        beneath::unlink(&home, NEW_LABEL)?;
        let mut file = beneath::open_for(&home, NEW_LABEL, OFlags::CREATE | OFlags::EXCL, owner)?;
        file.write_all(&label.encode())?;
        file.sync_all()?;
        drop(file);
        beneath::at(root, path, |folder, name| fs::renameat(&home, NEW_LABEL, folder, name))?;
        note_progress();
    }
    sync_folder(&home)?;
    sync_folder(root)
}
