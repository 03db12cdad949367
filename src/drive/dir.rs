//! A real directory as a [`Volume`]: finding, checking and writing its label.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, CWD, FileType, OFlags, StatxFlags};

use super::beneath::{self, Owner, is_absent, names_in, open_folder, open_root, sync_folder};
use super::files::Files;
use super::{LABEL_FILE, Label, Medium, PAGE, Volume, filesystem, is_shortage, watch};

/// The folder that holds everything but the label.
pub(super) const HOME: &str = "peelfs";
/// The label and its spare, relative to the drive's directory.
pub(super) const LABELS: [&str; 2] = [LABEL_FILE, "peelfs/label"];
const NEW_LABEL: &str = "label.new";

/// Asks for a mount id that the kernel never reuses. Before Linux 6.8 it is ignored.
const MNT_ID_UNIQUE: StatxFlags = StatxFlags::from_bits_retain(0x4000);

pub fn directory(path: &Path) -> Arc<dyn Volume> {
    Arc::new(Directory(path.to_owned()))
}

/// The label in a directory; `None` if it has none, and an error if it is beyond reading.
pub fn read_label(path: &Path) -> io::Result<Option<Label>> {
    Ok(find_label(&open_root(path)?)?.map(|found| found.label))
}

struct Directory(PathBuf);

impl Volume for Directory {
    fn path(&self) -> &Path {
        &self.0
    }

    fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for name in ["", HOME, LABEL_FILE] {
            let seen = Mark::of(CWD, &self.0.join(name));
            seen.map_err(|error| error.kind()).hash(&mut hasher);
        }
        hasher.finish()
    }

    fn attach(&self) -> io::Result<Option<Arc<dyn Medium>>> {
        let root = open_root(&self.0)?;
        let (found, late_errors) = (find_label(&root)?, filesystem::reports_errors_late(&root));
        Ok(found.map(|found| Arc::new(Files::new(self.0.clone(), found, late_errors)) as _))
    }

    fn claim(&self, label: Label) -> io::Result<()> {
        let root = open_root(&self.0)?;
        let taken = |why| Err(io::Error::new(io::ErrorKind::AlreadyExists, why));
        if find_label(&root)?.is_some() {
            return taken("it already belongs to a pool");
        }
        if open_folder(&root, HOME).is_ok_and(|home| !names_in(&home).is_ok_and(|n| n.is_empty())) {
            return taken("it holds a folder named peelfs; move that away or delete it");
        }
        write_labels(&root, label, None)
    }
}

/// What `stat` can tell of whether a path still leads to the same, unchanged file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Mark {
    pub inode: u64,
    pub owner: Owner,
    mount: u64,
    times: [(i64, u32); 2],
}

impl Mark {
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
pub(super) struct Found {
    pub label: Label,
    /// Which of [`LABELS`] it came from.
    pub file: &'static str,
    pub mark: Mark,
    pub whole: bool,
}

pub(super) fn find_label(root: &OwnedFd) -> io::Result<Option<Found>> {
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
        watch::answered();
    }
    for (file, copy) in LABELS.into_iter().zip(&copies) {
        let Some(label) = copy.as_ref().ok().and_then(|bytes| Label::decode(bytes)) else {
            continue;
        };
        let proper = label.encode();
        return Ok(Some(Found {
            label,
            file,
            mark: Mark::of(root, Path::new(file))?,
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
        watch::answered();
    }
    sync_folder(&home)?;
    sync_folder(root)
}
