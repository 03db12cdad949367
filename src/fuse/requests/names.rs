//! The requests that look up, make, remove and rename the entries of directories.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{Errno, FileAttr, INodeNo, Owner, RenameFlags};

use super::reply::Result;
use crate::fs::{Fs, Ino, NewFile, Rename};
use crate::fuse::inodes::{Description, Inodes};

/// Each file that these handlers return is held until the kernel forgets it.
pub struct Names {
    fs: Arc<Fs>,
    inodes: Arc<Inodes>,
}

/// A file to be made, of the type in `mode`.
pub fn new_file(mode: u32, umask: u32, owner: Owner) -> NewFile<'static> {
    NewFile { umask, ..NewFile::new(mode, (owner.uid, owner.gid)) }
}

impl Names {
    pub fn new(fs: Arc<Fs>, inodes: Arc<Inodes>) -> Names {
        Names { fs, inodes }
    }

    pub fn lookup(&self, parent: INodeNo, name: &OsStr) -> Result<Description> {
        let file = self.inodes.lookup(Ino(parent.0), name.as_bytes())?;
        Ok(self.inodes.hold_and_describe(&file))
    }

    pub fn forget(&self, ino: INodeNo, lookups: u64) {
        self.fs.forget(Ino(ino.0), lookups);
    }

    pub fn make(&self, parent: INodeNo, name: &OsStr, new: &NewFile) -> Result<Description> {
        let file = self.fs.create(Ino(parent.0), Some(name.as_bytes()), new)?;
        Ok(self.inodes.hold_and_describe(&file))
    }

    /// Makes a file for `O_TMPFILE`. The filesystem holds a file without a name from the start.
    pub fn make_unnamed(&self, parent: INodeNo, new: &NewFile) -> Result<Description> {
        let file = self.fs.create(Ino(parent.0), None, new)?;
        let Description { attr, ttl } = self.inodes.describe(&file);
        // The kernel expects one link, and takes it away itself.
        Ok(Description { attr: FileAttr { nlink: 1, ..attr }, ttl })
    }

    pub fn link(&self, ino: INodeNo, parent: INodeNo, name: &OsStr) -> Result<Description> {
        let file = self.fs.link(Ino(ino.0), Ino(parent.0), name.as_bytes())?;
        Ok(self.inodes.hold_and_describe(&file))
    }

    pub fn unlink(&self, parent: INodeNo, name: &OsStr) -> Result<()> {
        Ok(self.fs.remove(Ino(parent.0), name.as_bytes(), false)?)
    }

    pub fn rmdir(&self, parent: INodeNo, name: &OsStr) -> Result<()> {
        Ok(self.fs.remove(Ino(parent.0), name.as_bytes(), true)?)
    }

    pub fn rename(
        &self,
        (parent, name): (INodeNo, &OsStr),
        (new_parent, new_name): (INodeNo, &OsStr),
        flags: RenameFlags,
    ) -> Result<()> {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return Err(Errno::EINVAL),
        };

        let from = (Ino(parent.0), name.as_bytes());
        let to = (Ino(new_parent.0), new_name.as_bytes());
        Ok(self.fs.rename(from, to, how)?)
    }
}
