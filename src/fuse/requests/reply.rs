//! Sending a handler's result through each of fuser's reply types.

use std::time::UNIX_EPOCH;

use bytes::Bytes;
use fuser::{
    Errno, FileHandle, FopenFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyStatx, ReplyWrite, ReplyXattr, StatxAttr,
};

use crate::fs::NAME_MAX;
use crate::fuse::inodes::Description;

/// The unit in which `statfs` counts.
const BLOCK: u32 = 4096;

/// What a handler returns. An error of the filesystem becomes an [`Errno`] with `?`.
pub type Result<T> = std::result::Result<T, Errno>;

/// An open file or directory.
pub struct Opened {
    pub handle: FileHandle,
    pub flags: FopenFlags,
}

/// A file that was made and opened by one request.
pub struct Created {
    pub file: Description,
    pub opened: Opened,
}

/// A program first asks how large a buffer it needs for an xattr, and then for the bytes.
pub enum Xattr {
    Size(u32),
    Bytes(Vec<u8>),
}

/// The pool's size and free space in bytes, and its number of files.
pub struct Usage {
    pub total: u64,
    pub available: u64,
    pub files: u64,
}

/// One of fuser's reply types.
pub trait Reply: Send + 'static {
    /// What it carries if the request succeeds.
    type Value;

    fn send(self, result: Result<Self::Value>);
}

/// Implements [`Reply`] for a type, given how to send its value.
macro_rules! reply {
    ($type:ty, |$reply:ident, $value:tt: $value_type:ty| $send:expr) => {
        impl Reply for $type {
            type Value = $value_type;

            fn send(self, result: Result<Self::Value>) {
                let $reply = self;
                match result {
                    Ok($value) => $send,
                    Err(errno) => $reply.error(errno),
                }
            }
        }
    };
}

reply!(ReplyEmpty, |reply, (): ()| reply.ok());
reply!(ReplyDirectory, |reply, (): ()| reply.ok());
reply!(ReplyDirectoryPlus, |reply, (): ()| reply.ok());
reply!(ReplyEntry, |reply, file: Description| reply.entry(&file.ttl, &file.attr, file.generation));
reply!(ReplyAttr, |reply, file: Description| reply.attr(&file.ttl, &file.attr));
reply!(ReplyOpen, |reply, opened: Opened| reply.opened(opened.handle, opened.flags));
reply!(ReplyData, |reply, bytes: Bytes| reply.data(&bytes));
reply!(ReplyWrite, |reply, length: u32| reply.written(length));
reply!(ReplyLseek, |reply, offset: u64| reply.offset(offset as i64));
reply!(ReplyIoctl, |reply, bytes: Vec<u8>| reply.ioctl(bytes.len() as i32, &bytes));

reply!(ReplyStatx, |reply, file: Description| {
    // A stand-in for a lost inode has no birth time.
    let btime = Some(file.attr.crtime).filter(|&time| time != UNIX_EPOCH);
    reply.statx(&file.ttl, &StatxAttr { btime, ..file.attr.into() })
});

reply!(ReplyCreate, |reply, created: Created| {
    let Created { file, opened } = created;
    reply.created(&file.ttl, &file.attr, file.generation, opened.handle, opened.flags)
});

reply!(ReplyXattr, |reply, xattr: Xattr| match xattr {
    Xattr::Size(size) => reply.size(size),
    Xattr::Bytes(bytes) => reply.data(&bytes),
});

reply!(ReplyStatfs, |reply, space: Usage| {
    let (total, free) = (space.total / u64::from(BLOCK), space.available / u64::from(BLOCK));
    // Inodes are not set aside, so there are as many left as empty files would fit.
    let inodes = space.available / 512;
    reply.statfs(total, free, free, space.files + inodes, inodes, BLOCK, NAME_MAX as u32, BLOCK)
});
