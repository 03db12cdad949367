//! What the kernel is told of a file, and for how long it may rely on that.
//!
//! The kernel removes only a name that it has looked up. So a name whose inode is lost is answered
//! with a stand-in that may not be cached. For a file, every other use then asks again and gets
//! `EIO`. A directory keeps its stand-in, or the sound files in it could be neither saved nor
//! deleted.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{FileAttr, INodeNo, Notifier};
use parking_lot::Mutex;

use super::convert;
use crate::fs::{Attr, Entry, Fs, Ino, ROOT, Result};

/// Nothing changes the filesystem behind the kernel's back.
const LONG: Duration = Duration::from_secs(3600);

pub struct Description {
    pub attr: FileAttr,
    pub ttl: Duration,
}

pub struct Inodes {
    fs: Arc<Fs>,
    /// The files with lost inodes that are known to be directories.
    lost_dirs: Mutex<HashSet<Ino>>,
    notifier: OnceLock<Notifier>,
}

impl Inodes {
    pub fn new(fs: Arc<Fs>) -> Self {
        Self { fs, lost_dirs: Mutex::new([ROOT].into()), notifier: OnceLock::new() }
    }

    pub fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    /// `tar` takes a file without blocks for one large hole, so pages that may be dirty count.
    pub fn describe(&self, file: &Attr) -> Description {
        let has_holes = file.stored < file.size;
        let dirty = if has_holes { self.fs.maybe_dirty_bytes(file) } else { 0 };
        let attr = FileAttr { blocks: file.stored.max(dirty).div_ceil(512), ..convert::attr(file) };
        let is_passing = dirty > file.stored || file.is_stand_in();
        Description { attr, ttl: if is_passing { Duration::ZERO } else { LONG } }
    }

    /// Has the kernel ask for a file's attributes again if it may be about to fill a hole unseen.
    pub fn expire_if_mappable(&self, ino: Ino) {
        if let Some(notifier) = self.notifier.get().filter(|_| self.fs.may_hide_data(ino)) {
            // A negative offset spares the pages. It fails only if the kernel has nothing to expire.
            drop(notifier.inval_inode(INodeNo(ino.0), -1, 0));
        }
    }

    /// The attributes of a file that the kernel holds.
    pub fn get(&self, ino: Ino) -> Result<Attr> {
        match self.fs.linked_attr(ino) {
            Err(error) if error.is_lost() && self.lost_dirs.lock().contains(&ino) => {
                Ok(Attr::stand_in(ino, libc::S_IFDIR))
            }
            file => file,
        }
    }

    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Attr> {
        match self.fs.lookup(parent, name) {
            Err(error) if error.is_lost() => Ok(self.of_entry(&self.fs.entry(parent, name)?)),
            file => file,
        }
    }

    /// What to list an entry with. A name is listed whether or not its inode can be read.
    pub fn describe_entry(&self, entry: &Entry) -> Description {
        let file = self.of_entry(entry);
        let Description { attr, ttl } = self.describe(&file);

        // Given a size of 0, the kernel would drop the pages of an open file and append at its start.
        // Given an impossible size, it lists the name, ignores the attributes and forgets the file.
        let size = if file.is_stand_in() { u64::MAX } else { attr.size };
        Description { attr: FileAttr { size, ..attr }, ttl }
    }

    fn of_entry(&self, entry: &Entry) -> Attr {
        self.fs.linked_attr(entry.ino).unwrap_or_else(|error| {
            if error.is_lost() && entry.kind == libc::S_IFDIR {
                self.lost_dirs.lock().insert(entry.ino);
            }
            Attr::stand_in(entry.ino, entry.kind)
        })
    }
}
