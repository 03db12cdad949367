//! The filesystem's values and errors in the kernel's terms.

use fuser::{Errno, FileAttr, FileType, INodeNo, TimeOrNow};

use crate::fs::{Attr, Error, Time};
use crate::store;

/// Programs size their buffers by this, and each request costs a round trip.
const PREFERRED_IO: u32 = 128 << 10;

/// The one place where an error becomes a number, and is logged.
fn errno(error: Error) -> Errno {
    Errno::from_i32(match error {
        Error::NotFound => libc::ENOENT,
        Error::Exists => libc::EEXIST,
        Error::NotDirectory => libc::ENOTDIR,
        Error::IsDirectory => libc::EISDIR,
        Error::NotEmpty => libc::ENOTEMPTY,
        Error::NameTooLong => libc::ENAMETOOLONG,
        Error::FileTooLarge => libc::EFBIG,
        Error::TooManyLinks => libc::EMLINK,
        Error::NoAttribute => libc::ENODATA,
        Error::AttributeTooLarge => libc::E2BIG,
        Error::NotPermitted => libc::EPERM,
        Error::Unsupported => libc::EOPNOTSUPP,
        Error::Invalid | Error::Refused(_) => libc::EINVAL,
        Error::NoSpace | Error::NoSpaceForHistory => libc::ENOSPC,
        Error::CrossesSnapshots => libc::EXDEV,
        Error::SnapshotGone => libc::ESTALE,
        Error::InSnapshot | Error::Restoring | Error::Store(store::Error::ReadOnly(_)) => {
            libc::EROFS
        }
        Error::Stopped | Error::NotLoaded(_) | Error::Store(_) => {
            log_seldom(&error);
            libc::EIO
        }
    })
}

impl From<Error> for Errno {
    fn from(error: Error) -> Errno {
        errno(error)
    }
}

/// With too many drives away every request fails, and one line a second is enough to show that.
fn log_seldom(error: &Error) {
    use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
    static LAST: AtomicI64 = AtomicI64::new(0);
    let now = Time::now().secs;
    if LAST.swap(now, Relaxed) != now {
        tracing::warn!("a request failed: {error}");
    }
}

pub fn file_type(kind: u32) -> FileType {
    match kind {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

pub fn attr(attr: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.ino.0),
        size: attr.size,
        blocks: attr.stored.div_ceil(512),
        atime: attr.atime.into(),
        mtime: attr.mtime.into(),
        ctime: attr.ctime.into(),
        crtime: attr.btime.into(),
        kind: file_type(attr.kind()),
        perm: (attr.mode & 0o7777) as u16,
        nlink: attr.nlink,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize: PREFERRED_IO,
        flags: 0,
    }
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}
