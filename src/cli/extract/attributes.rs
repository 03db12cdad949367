//! Giving a copy the owner, xattrs, mode and times of its original.

use std::ffi::OsStr;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::dest::set_mode;
use crate::fs::{Attr, Time};

pub type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

/// Sets all that it can on `name` in `dir`, and returns what it could not.
pub fn apply(
    dir: BorrowedFd,
    name: &OsStr,
    attr: &Attr,
    mut xattrs: Xattrs,
) -> Vec<(&'static str, Errno)> {
    let mut dropped = Vec::new();
    let mut note =
        |what, result: Result<(), Errno>| dropped.extend(result.err().map(|error| (what, error)));

    // The owner comes first: changing it clears setuid bits and capabilities.
    let (uid, gid) = (Uid::from_raw_unchecked(attr.uid), Gid::from_raw_unchecked(attr.gid));
    let owned = rustix::fs::chownat(dir, name, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW);
    note("owner", owned);

    // The ACL comes last: it sets the mode, and `user.*` can be set only on a writable file.
    xattrs.sort_by_key(|(key, _)| key == b"system.posix_acl_access");
    if !xattrs.is_empty() && FileType::from_raw_mode(attr.mode) == FileType::RegularFile {
        // The umask or an inherited ACL may have made it read-only. A failure shows below.
        _ = set_mode(dir, name, Mode::RUSR | Mode::WUSR);
    }

    // Older kernels have no setxattrat, and the full path may be too long.
    let path = Path::new("/proc/self/fd").join(dir.as_raw_fd().to_string()).join(name);
    let results = xattrs
        .iter()
        .map(|(key, value)| rustix::fs::lsetxattr(&path, &key[..], value, XattrFlags::empty()));
    note("xattrs", results.fold(Ok(()), Result::and));

    if FileType::from_raw_mode(attr.mode) != FileType::Symlink {
        let mut mode = Mode::from_raw_mode(attr.mode);
        if owned.is_err() {
            // They would lend our rights, not those of the real owner.
            mode.remove(Mode::SUID | Mode::SGID);
        }
        note("mode", set_mode(dir, name, mode));
    }

    let timespec = |time: &Time| Timespec { tv_sec: time.secs, tv_nsec: time.nanos.into() };
    let times =
        Timestamps { last_access: timespec(&attr.atime), last_modification: timespec(&attr.mtime) };
    note("times", rustix::fs::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW));
    dropped
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::os::fd::AsFd;
    use std::os::unix::fs::symlink;

    use super::*;
    use crate::fs::Ino;

    #[test]
    fn a_link_that_took_the_place_of_a_copy_is_not_followed() {
        let folder = tempfile::tempdir().unwrap();
        let victim = folder.path().join("victim");
        fs::write(&victim, "").unwrap();
        symlink(&victim, folder.path().join("copy")).unwrap();
        let before = victim.metadata().unwrap().permissions();

        let (dir, attr) = (File::open(&folder).unwrap(), Attr::stand_in(Ino(2), libc::S_IFREG));
        let dropped = apply(dir.as_fd(), "copy".as_ref(), &attr, Xattrs::new());
        assert_eq!(victim.metadata().unwrap().permissions(), before);
        assert!(dropped.iter().any(|(what, _)| *what == "mode"));
    }
}
