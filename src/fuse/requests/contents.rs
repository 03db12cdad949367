//! The requests that open regular files, and read and change their bytes.

use std::sync::Arc;

use bytes::Bytes;
use fuser::{Errno, FileHandle, FopenFlags, INodeNo, OpenAccMode, OpenFlags, WriteFlags};

use super::reply::{Created, Opened, Result, Usage};
use crate::fs::{Allocate, Error, Fs, Ino, Writer};
use crate::fuse::inodes::{Description, Inodes};

/// The kernel keeps a file's pages from one open to the next, and sends no `flush` at each close.
const OPEN: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);

/// Only a file that is open for writing has a handle in the filesystem. All others get the handle 0.
pub struct Contents {
    fs: Arc<Fs>,
    inodes: Arc<Inodes>,
}

impl Contents {
    pub fn new(fs: Arc<Fs>, inodes: Arc<Inodes>) -> Contents {
        Contents { fs, inodes }
    }

    pub fn open(&self, ino: INodeNo, flags: OpenFlags) -> Result<Opened> {
        if flags.acc_mode() != OpenAccMode::O_RDONLY {
            Ino(ino.0).require_live()?;
        }

        let opened = self.new_handle(ino, flags);
        self.inodes.expire_if_mappable(Ino(ino.0));
        Ok(opened)
    }

    /// Opens a file that the same request has made.
    pub fn open_new(&self, file: Description, flags: i32) -> Created {
        Created { opened: self.new_handle(file.attr.ino, OpenFlags(flags)), file }
    }

    fn new_handle(&self, ino: INodeNo, flags: OpenFlags) -> Opened {
        let handle = match flags.acc_mode() {
            OpenAccMode::O_RDONLY => 0,
            mode => self.fs.open_to_write(Ino(ino.0), mode == OpenAccMode::O_RDWR),
        };
        Opened { handle: FileHandle(handle), flags: OPEN }
    }

    pub fn release(&self, ino: INodeNo, handle: FileHandle) -> Result<()> {
        self.fs.close_handle(Ino(ino.0), handle.0);
        Ok(())
    }

    pub fn read(&self, ino: INodeNo, offset: u64, len: u32) -> Result<Bytes> {
        let read = self.fs.read(Ino(ino.0), offset, len as usize);
        self.inodes.expire_if_mappable(Ino(ino.0));
        Ok(read.map_err(Error::if_referenced)?)
    }

    /// Takes the bytes into memory. Call [`Contents::write_behind`] after the reply is sent.
    pub fn write(&self, ino: INodeNo, offset: u64, data: &Bytes, flags: WriteFlags) -> Result<u32> {
        let writer = match flags {
            _ if flags.contains(WriteFlags::FUSE_WRITE_CACHE) => Writer::Mapping,
            _ if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) => Writer::Ordinary,
            _ => Writer::Privileged,
        };
        self.fs.accept(Ino(ino.0), offset, data, writer).map_err(Error::if_referenced)?;
        Ok(data.len() as u32)
    }

    /// Passes buffered bytes on to the store, while the program that wrote them carries on.
    pub fn write_behind(&self, ino: INodeNo) {
        self.fs.write_behind(Ino(ino.0));
    }

    /// A commit covers the whole pool, so every kind of sync is the same.
    pub fn sync(&self) -> Result<()> {
        Ok(self.fs.fsync()?)
    }

    pub fn usage(&self) -> Usage {
        let space = self.fs.space();
        Usage { total: space.total, available: space.available, files: space.files }
    }

    pub fn allocate(&self, ino: INodeNo, offset: u64, len: u64, mode: i32) -> Result<()> {
        let zeroing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return Err(Error::Unsupported.into());
        }

        let how = Allocate {
            zero: mode & zeroing != 0,
            keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0,
        };
        Ok(self.fs.allocate(Ino(ino.0), offset, len, how)?)
    }

    pub fn seek(&self, ino: INodeNo, offset: i64, whence: i32) -> Result<u64> {
        let found = match (u64::try_from(offset), whence) {
            (Ok(offset), libc::SEEK_DATA) => self.fs.seek_data(Ino(ino.0), offset)?,
            (Ok(offset), libc::SEEK_HOLE) => self.fs.seek_hole(Ino(ino.0), offset)?,
            (Ok(_), _) => return Err(Error::Invalid.into()),
            (Err(_), _) => None,
        };
        found.ok_or(Errno::ENXIO)
    }

    pub fn copy_range(
        &self,
        (from, from_offset): (INodeNo, u64),
        (to, to_offset): (INodeNo, u64),
        len: u64,
    ) -> Result<u32> {
        // The reply has 32 bits for the count.
        let len = len.min(1 << 31);
        Ok(self.fs.copy_range((Ino(from.0), from_offset), (Ino(to.0), to_offset), len)? as u32)
    }
}
