//! A real directory as a [`Volume`]: finding, checking and writing its label.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, StatxFlags};
use rustix::io::Errno;

use super::files::Files;
use super::{LABEL_FILE, Label, Medium, PAGE, Volume};

/// The folder that holds everything but the label.
pub(super) const HOME: &str = "peelfs";
/// The label and its spare, relative to the drive's directory.
pub(super) const LABELS: [&str; 2] = [LABEL_FILE, "peelfs/label"];
const NEW_LABEL: &str = "peelfs/label.new";

/// Asks for a mount id that the kernel never reuses. Before Linux 6.8 it is ignored.
const MNT_ID_UNIQUE: StatxFlags = StatxFlags::from_bits_retain(0x4000);

pub fn directory(path: &Path) -> Arc<dyn Volume> {
    Arc::new(Directory(path.to_owned()))
}

/// The label in a directory; `None` if it has none, and an error if it is beyond reading.
pub fn read_label(path: &Path) -> io::Result<Option<Label>> {
    Ok(find_label(&open_folder(CWD, path)?)?.map(|found| found.label))
}

struct Directory(PathBuf);

impl Volume for Directory {
    fn path(&self) -> &Path {
        &self.0
    }

    fn glance(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for name in ["", HOME, LABEL_FILE] {
            let seen = Mark::of(CWD, &self.0.join(name));
            seen.map_err(|error| error.kind()).hash(&mut hasher);
        }
        hasher.finish()
    }

    fn attach(&self) -> io::Result<Option<Arc<dyn Medium>>> {
        let found = find_label(&open_folder(CWD, &self.0)?)?;
        Ok(found.map(|found| Arc::new(Files::new(self.0.clone(), found)) as _))
    }

    fn claim(&self, label: Label) -> io::Result<()> {
        let root = open_folder(CWD, &self.0)?;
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
    pub owner: (u32, u32),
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
    let copies = LABELS.map(|file| read_small(root, file));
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

pub(super) fn is_absent(error: &io::Error) -> bool {
    use io::ErrorKind::{NotADirectory, NotFound};
    matches!(error.kind(), NotFound | NotADirectory)
}

fn read_small(root: &OwnedFd, name: &str) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = open_file(root, name, OFlags::RDONLY)?;
    file.take(PAGE as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Writes both label files, each atomically. `owner` is who they belong to, if not the caller.
pub(super) fn write_labels(
    root: &OwnedFd,
    label: Label,
    owner: Option<(u32, u32)>,
) -> io::Result<()> {
    let home = make_folder(root, HOME, owner)?;
    for name in LABELS {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC;
        let mut file = open_file(root, NEW_LABEL, flags)?;
        hand_over(&file, owner);
        file.write_all(&label.encode())?;
        file.sync_all()?;
        drop(file);
        fs::renameat(root, NEW_LABEL, root, name)?;
    }
    sync_folder(&home)?;
    sync_folder(root)
}

pub(super) fn open_folder(base: impl AsFd, path: impl AsRef<Path>) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    Ok(fs::openat(base, path.as_ref(), flags, Mode::empty())?)
}

pub(super) fn make_folder(
    base: &OwnedFd,
    name: &str,
    owner: Option<(u32, u32)>,
) -> io::Result<OwnedFd> {
    match open_folder(base, name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            fs::mkdirat(base, name, Mode::RWXU)?;
            open_folder(base, name).inspect(|folder| hand_over(folder, owner))
        }
        opened => opened,
    }
}

/// Opens a file that only its owner may read, without the optional flags that are refused.
pub(super) fn open_file(base: impl AsFd, name: &str, flags: OFlags) -> io::Result<File> {
    let open = |flags| {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        fs::openat(&base, name, flags, Mode::RUSR | Mode::WUSR)
    };
    let file = match open(flags | OFlags::NOATIME) {
        Err(Errno::PERM | Errno::INVAL) => open(flags - OFlags::DIRECT),
        opened => opened,
    };
    Ok(file?.into())
}

/// Keeps a pool usable by its owner after root has worked on it. Some filesystems have no owners.
pub(super) fn hand_over(file: impl AsFd, owner: Option<(u32, u32)>) {
    if let Some((uid, gid)) = owner {
        let _ = std::os::unix::fs::fchown(file, Some(uid), Some(gid));
    }
}

/// Some network filesystems cannot sync a directory; their servers keep names durable themselves.
pub(super) fn sync_folder(folder: &OwnedFd) -> io::Result<()> {
    match fs::fsync(folder) {
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        result => Ok(result?),
    }
}

pub(super) fn names_in(folder: &OwnedFd) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::Dir::read_from(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name != "." && name != ".." {
            names.push(name);
        }
    }
    Ok(names)
}
