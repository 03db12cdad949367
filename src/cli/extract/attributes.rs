//! Giving a copy the owner, xattrs, mode and times of its original.

use std::ffi::OsStr;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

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
        _ = rustix::fs::chmodat(dir, name, Mode::RUSR | Mode::WUSR, AtFlags::empty());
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
        note("mode", rustix::fs::chmodat(dir, name, mode, AtFlags::empty()));
    }

    let timespec = |time: &Time| Timespec { tv_sec: time.secs, tv_nsec: time.nanos.into() };
    let times =
        Timestamps { last_access: timespec(&attr.atime), last_modification: timespec(&attr.mtime) };
    note("times", rustix::fs::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW));
    dropped
}
