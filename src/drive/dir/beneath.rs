//! Opening what lies below a drive's directory.
//!
//! No symbolic link is followed there, and only plain files are opened. Whoever owns the directory
//! could otherwise steer the writes of a more privileged user, or hang them on a pipe.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// A user and a group.
pub type Owner = (u32, u32);

/// Opens the drive's directory itself. The path to it is the user's choice, links and all.
pub fn open_root(path: &Path) -> io::Result<OwnedFd> {
    Ok(fs::open(path, FOLDER, Mode::empty())?)
}

/// Makes a call with the folder that holds `path` and with the last name in it.
pub fn at<T>(
    base: impl AsFd,
    path: &str,
    call: impl FnOnce(BorrowedFd, &str) -> rustix::io::Result<T>,
) -> io::Result<T> {
    Ok(match path.rsplit_once('/') {
        Some((folder, name)) => call(open_folder(base.as_fd(), folder)?.as_fd(), name),
        None => call(base.as_fd(), path),
    }?)
}

pub fn open_folder(base: impl AsFd, path: &str) -> io::Result<OwnedFd> {
    let open =
        |base: BorrowedFd, name| fs::openat(base, name, FOLDER | OFlags::NOFOLLOW, Mode::empty());
    let mut names = path.split_terminator('/');
    let first = open(base.as_fd(), names.next().unwrap_or("."))?;
    Ok(names.try_fold(first, |folder, name| open(folder.as_fd(), name))?)
}

pub fn make_folder(base: &OwnedFd, name: &str, owner: Option<Owner>) -> io::Result<OwnedFd> {
    match open_folder(base, name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            fs::mkdirat(base, name, Mode::RWXU)?;
            open_folder(base, name).inspect(|folder| hand_over(folder, owner))
        }
        opened => opened,
    }
}

/// Opens a file that only its owner may read, without the optional flags that are refused.
pub fn open_file(base: impl AsFd, path: &str, flags: OFlags) -> io::Result<File> {
    let file = File::from(at(base, path, |folder, name| {
        let open = |flags| {
            let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
            fs::openat(folder, name, flags, Mode::RUSR | Mode::WUSR)
        };
        // Only a file's owner may leave its access time alone, and a refusal comes after a new file
        // has been made.
        let atime = if flags.contains(OFlags::WRONLY) { OFlags::empty() } else { OFlags::NOATIME };
        match open(flags | atime) {
            Err(Errno::PERM | Errno::INVAL) => open(flags - OFlags::DIRECT),
            opened => opened,
        }
    })?);
    if !file.metadata()?.is_file() {
        return Err(io::Error::other(format!("{path} is not a plain file")));
    }
    Ok(file)
}

/// Some filesystems accept `O_DIRECT` when opening and refuse it on use. The call is then made
/// again without it.
pub fn or_buffered<T>(file: &File, mut io: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    match io() {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
            fs::fcntl_setfl(file, fs::fcntl_getfl(file)? - OFlags::DIRECT)?;
            io()
        }
        result => result,
    }
}

/// Opens a file to write, on behalf of `owner` if that is not the caller.
pub fn open_for(
    base: impl AsFd,
    path: &str,
    flags: OFlags,
    owner: Option<Owner>,
) -> io::Result<File> {
    let file = open_file(base, path, OFlags::WRONLY | flags)?;
    if let Some((uid, _)) = owner {
        let found = file.metadata()?;
        // A hard link is no less a way to someone else's file than a symbolic one.
        if found.nlink() > 1 && found.uid() != uid {
            return Err(io::Error::other(format!("{path} is a link to another user's file")));
        }
    }
    hand_over(&file, owner);
    Ok(file)
}

/// Keeps a pool usable by its owner after root has worked on it. Some filesystems have no owners.
fn hand_over(file: impl AsFd, owner: Option<Owner>) {
    if let Some((uid, gid)) = owner {
        let _ = std::os::unix::fs::fchown(file, Some(uid), Some(gid));
    }
}

pub fn stat(base: impl AsFd, path: &str) -> io::Result<fs::Stat> {
    at(base, path, |folder, name| fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW))
}

/// Removes a file if it is there.
pub fn unlink(base: impl AsFd, path: &str) -> io::Result<()> {
    match at(base, path, |folder, name| fs::unlinkat(folder, name, AtFlags::empty())) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

/// Removes a folder if it is empty.
pub fn remove_if_empty(base: impl AsFd, path: &str) {
    let _ = at(base, path, |folder, name| fs::unlinkat(folder, name, AtFlags::REMOVEDIR));
}

/// Some network filesystems cannot sync a directory; their servers keep names durable themselves.
pub fn sync_folder(folder: &OwnedFd) -> io::Result<()> {
    match fs::fsync(folder) {
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        result => Ok(result?),
    }
}

pub fn names_in(folder: &OwnedFd) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::Dir::read_from(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name != "." && name != ".." {
            names.push(name);
        }
    }
    Ok(names)
}

/// The entries that may be folders, as far as that shows without reading their inodes.
pub fn folders_in(folder: &OwnedFd) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::Dir::read_from(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let may_be_folder = matches!(entry.file_type(), FileType::Directory | FileType::Unknown);
        if may_be_folder && name != "." && name != ".." {
            names.push(name);
        }
    }
    Ok(names)
}

pub fn is_absent(error: &io::Error) -> bool {
    use io::ErrorKind::{NotADirectory, NotFound};
    matches!(error.kind(), NotFound | NotADirectory)
}

#[test]
fn no_link_is_followed_at_any_depth_and_no_pipe_is_opened() {
    let top = tempfile::tempdir().unwrap();
    std::fs::create_dir_all(top.path().join("real/inner")).unwrap();
    std::fs::write(top.path().join("real/inner/file"), "kept").unwrap();
    for (target, link) in [("real", "top"), ("inner", "real/mid"), ("file", "real/inner/end")] {
        std::os::unix::fs::symlink(target, top.path().join(link)).unwrap();
    }
    let root = open_root(top.path()).unwrap();
    fs::mkfifoat(&root, "pipe", Mode::RWXU).unwrap();

    for path in ["top/inner/file", "real/mid/file", "real/inner/end", "pipe"] {
        assert!(open_file(&root, path, OFlags::RDONLY).is_err(), "{path}");
        assert!(open_for(&root, path, OFlags::CREATE, None).is_err(), "{path}");
        drop(unlink(&root, path));
    }
    let file = open_file(&root, "real/inner/file", OFlags::RDONLY).unwrap();
    assert_eq!(io::read_to_string(file).unwrap(), "kept");
}
