//! The changes that a writer makes, each of which is one system call.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write as _};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use rustix::fs::{CWD, FallocateFlags, RenameFlags, XattrFlags};

use super::content::Content;

/// One of a workspace's file names, by number.
pub type Name = usize;

#[derive(Clone)]
pub enum Change {
    Create(Name),
    Write(Write),
    Truncate { name: Name, length: usize },
    Rename { from: Name, to: Name },
    Exchange(Name, Name),
    Link { from: Name, to: Name },
    Unlink(Name),
    SetXattr { name: Name, key: &'static str, value: &'static [u8] },
    RemoveXattr { name: Name, key: &'static str },
}

/// Puts `data`, which is not empty, at `offset`. Unlike the other changes it is not atomic: the call
/// may stop early, and a crash may keep only its start.
#[derive(Clone)]
pub struct Write {
    pub name: Name,
    pub offset: usize,
    pub data: Content,
    pub method: Method,
}

#[derive(Clone, Copy, Debug)]
pub enum Method {
    Buffered,
    Direct,
    /// `O_APPEND`. The write's offset must be the file's length.
    Append,
    /// The data must be zeros, and lie within the file.
    PunchHole,
    /// `copy_file_range`. The data must be what the source has there.
    Copy {
        source: Name,
        offset: usize,
    },
}

impl Change {
    /// Every value of [`Change::kind`].
    pub const KINDS: [&str; 13] = [
        "create",
        "write",
        "direct write",
        "append",
        "punch hole",
        "copy_file_range",
        "truncate",
        "rename",
        "exchange",
        "link",
        "unlink",
        "set xattr",
        "remove xattr",
    ];

    pub fn kind(&self) -> &'static str {
        match self {
            Change::Create(_) => "create",
            Change::Write(write) => match write.method {
                Method::Buffered => "write",
                Method::Direct => "direct write",
                Method::Append => "append",
                Method::PunchHole => "punch hole",
                Method::Copy { .. } => "copy_file_range",
            },
            Change::Truncate { .. } => "truncate",
            Change::Rename { .. } => "rename",
            Change::Exchange(..) => "exchange",
            Change::Link { .. } => "link",
            Change::Unlink(_) => "unlink",
            Change::SetXattr { .. } => "set xattr",
            Change::RemoveXattr { .. } => "remove xattr",
        }
    }

    /// Makes the change to the real files, and returns what was done, which for a write may be less.
    pub fn perform(&self, path: impl Fn(Name) -> PathBuf) -> io::Result<Change> {
        match *self {
            Change::Write(ref write) => {
                return write.perform(path).map(|length| Change::Write(write.start(length)));
            }
            Change::Create(name) => drop(File::create_new(path(name))?),
            Change::Truncate { name, length } => {
                File::options().write(true).open(path(name))?.set_len(length as u64)?
            }
            Change::Rename { from, to } => fs::rename(path(from), path(to))?,
            Change::Exchange(a, b) => {
                rustix::fs::renameat_with(CWD, path(a), CWD, path(b), RenameFlags::EXCHANGE)?
            }
            Change::Link { from, to } => fs::hard_link(path(from), path(to))?,
            Change::Unlink(name) => fs::remove_file(path(name))?,
            Change::SetXattr { name, key, value } => {
                rustix::fs::setxattr(path(name), key, value, XattrFlags::empty())?
            }
            Change::RemoveXattr { name, key } => rustix::fs::removexattr(path(name), key)?,
        }
        Ok(self.clone())
    }
}

impl Write {
    /// The write of only the first `length` bytes.
    pub fn start(&self, length: usize) -> Write {
        Write { data: self.data.slice(0..length), ..*self }
    }

    fn perform(&self, path: impl Fn(Name) -> PathBuf) -> io::Result<usize> {
        let open = |flags| File::options().write(true).custom_flags(flags).open(path(self.name));
        let (mut offset, length) = (self.offset as u64, self.data.len());

        let written = match self.method {
            Method::Buffered => open(0)?.write_at(&self.data.to_vec(), offset)?,
            Method::Direct => open(libc::O_DIRECT)?.write_at(&self.data.to_vec(), offset)?,
            Method::Append => open(libc::O_APPEND)?.write(&self.data.to_vec())?,
            Method::PunchHole => {
                let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                rustix::fs::fallocate(open(0)?, flags, offset, length as u64).map(|()| length)?
            }
            Method::Copy { source, offset: from } => {
                let source = File::open(path(source))?;
                rustix::fs::copy_file_range(
                    source,
                    Some(&mut (from as u64)),
                    open(0)?,
                    Some(&mut offset),
                    length,
                )?
            }
        };
        if written == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(written) }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let kind = self.kind();
        match self {
            Change::Create(name) | Change::Unlink(name) => write!(f, "{kind} of file {name}"),
            Change::Write(Write { name, offset, data, .. }) => {
                write!(f, "{kind} of {} bytes at {offset} in file {name}", data.len())
            }
            Change::Truncate { name, length } => write!(f, "{kind} of file {name} to {length}"),
            Change::Rename { from, to }
            | Change::Link { from, to }
            | Change::Exchange(from, to) => {
                write!(f, "{kind} from file {from} to file {to}")
            }
            Change::SetXattr { name, key, .. } | Change::RemoveXattr { name, key } => {
                write!(f, "{kind} {key} of file {name}")
            }
        }
    }
}
