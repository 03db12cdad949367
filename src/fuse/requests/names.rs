//! The requests that look up, make, remove and rename the entries of directories.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fuser::{Errno, FileAttr, INodeNo, Owner, RenameFlags};

use super::reply::Result;
use crate::fs::{Fs, Ino, NewFile, Rename};
use crate::fuse::inodes::{Description, Inodes};
use crate::fuse::workers::Workers;

/// Each file that these handlers return is held until the kernel forgets it.
pub struct Names {
    fs: Arc<Fs>,
    inodes: Arc<Inodes>,
    /// How many forgotten files a worker has yet to free. While there are any, one worker is at it.
    to_free: Arc<AtomicUsize>,
}

/// A file to be made, of the type in `mode`.
pub fn new_file(mode: u32, umask: u32, owner: Owner) -> NewFile<'static> {
    NewFile { umask, ..NewFile::new(mode, (owner.uid, owner.gid)) }
}

impl Names {
    pub fn new(fs: Arc<Fs>, inodes: Arc<Inodes>) -> Names {
        Names { fs, inodes, to_free: Arc::default() }
    }

    pub fn lookup(&self, parent: INodeNo, name: &OsStr) -> Result<Description> {
        let file = self.inodes.lookup(Ino(parent.0), name.as_bytes())?;
        Ok(self.inodes.hold_and_describe(&file))
    }

    /// Freeing a deleted file may wait for the drives. The kernel sends any number of these requests
    /// without waiting for an answer, so those that no FUSE thread can be spared for share one worker.
    pub fn forget(&self, ino: INodeNo, lookups: u64, workers: &Arc<Workers>) {
        if let Some(_permit) = workers.permit_to_wait() {
            return self.fs.forget(Ino(ino.0), lookups);
        }

        let is_to_free = self.fs.forget_without_freeing(Ino(ino.0), lookups);
        if is_to_free && self.to_free.fetch_add(1, SeqCst) == 0 {
            let (fs, to_free) = (self.fs.clone(), self.to_free.clone());
            workers.hand_over(Box::new(move || {
                let mut files = 1;
                while files > 0 {
                    fs.reap_all();
                    files = to_free.fetch_sub(files, SeqCst) - files;
                }
            }));
        }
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
