//! What the kernel is told of a file, and for how long it may rely on that.
//!
//! The kernel removes a name only after it has looked it up, and users must be able to delete files
//! whose inodes are lost. So the lookup of such a name succeeds, with made-up attributes (a stand-in)
//! that the kernel may not cache. For a file, any other use asks for the attributes again, and gets
//! `EIO`. A directory gets its stand-in every time, so that the intact files in it can still be copied
//! or deleted.

use std::collections::HashSet;
use std::ffi::OsString;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{FileAttr, Generation, INodeNo, Notifier};

use super::convert;
use super::options::Options;
use crate::fs::{Attr, Entry, Error, Fs, HIDDEN_NAME, Ino, ROOT, Result};
use crate::sync::Mutex;

/// Attributes change only through the kernel, so it may cache them for long.
const LONG_TTL: Duration = Duration::from_secs(3600);

/// A file's attributes, and how long the kernel may cache them.
pub struct Description {
    pub attr: FileAttr,
    pub ttl: Duration,
    pub generation: Generation,
}

/// Describes files to the kernel. A directory that got a stand-in once is remembered as a directory
/// until the unmount, since its lost inode cannot say so.
pub struct Inodes {
    fs: Arc<Fs>,
    options: Options,
    /// The files with lost inodes that are known to be directories.
    lost_dirs: Mutex<HashSet<Ino>>,
    notifier: OnceLock<Notifier>,
}

impl Inodes {
    pub fn new(fs: Arc<Fs>, options: Options) -> Self {
        Self { fs, options, lost_dirs: Mutex::leaf([ROOT].into()), notifier: OnceLock::new() }
    }

    /// Gives it the means to expire what the kernel has cached.
    pub fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    /// The count of blocks includes mapped pages that may be dirty in the kernel. Otherwise `tar`
    /// would take a file that was written only through mmap for one large hole.
    pub fn describe(&self, file: &Attr) -> Description {
        let has_holes = file.stored < file.size;
        let dirty = if has_holes { self.fs.maybe_dirty_bytes(file) } else { 0 };
        let mut attr =
            FileAttr { blocks: file.stored.max(dirty).div_ceil(512), ..convert::attr(file) };
        if self.hides_privileges(file.ino) {
            attr.perm &= !file.privileges() as u16;
        }

        // Snapshots come and go without the kernel's knowledge.
        let leads_to_snapshot = file.ino.is_folder() || file.parent() == Ino::SNAPSHOTS;
        let may_change = dirty > file.stored || file.is_stand_in() || leads_to_snapshot;
        let ttl = if may_change { Duration::ZERO } else { LONG_TTL };
        Description { attr, ttl, generation: Generation(file.generation().into()) }
    }

    /// A program in a snapshot may have flaws that were mended since, and nobody can delete it. So
    /// where the mount would honour its setuid bit and its capabilities, it is shown without them.
    pub fn hides_privileges(&self, ino: Ino) -> bool {
        self.options.suid && ino.snapshot().is_some()
    }

    /// Describes a file in a reply that raises its lookup count. The kernel lowers that count again
    /// with `forget`, and the filesystem keeps the file until then.
    pub fn hold_and_describe(&self, file: &Attr) -> Description {
        self.fs.hold(file.ino);
        self.describe(file)
    }

    /// Makes the kernel drop its cached attributes of a file whose holes may be written through mmap.
    /// The daemon does not hear of such writes at once, but they change the count of blocks.
    pub fn expire_if_mappable(&self, ino: Ino) {
        if let Some(notifier) = self.notifier.get().filter(|_| self.fs.may_hide_data(ino)) {
            // A negative offset keeps the cached pages. It fails only if the kernel has nothing to expire.
            drop(notifier.inval_inode(INodeNo(ino.0), -1, 0));
        }
    }

    /// Makes the kernel forget these attributes and names, after a change that it was told had failed.
    /// This waits for the lock of each name's directory, so the reply must not wait for it.
    pub fn expire(&self, files: &[Ino], names: &[(Ino, OsString)]) {
        let Some(notifier) = self.notifier.get() else { return };
        for ino in files {
            drop(notifier.inval_inode(INodeNo(ino.0), 0, 0));
        }
        for (dir, name) in names {
            drop(notifier.inval_entry(INodeNo(dir.0), name));
        }
    }

    /// Holds and describes the file of a file handle, which the kernel may have made during an earlier
    /// mount. The kernel compares the generations.
    pub fn hold_by_number(&self, ino: Ino) -> Result<Description> {
        if ino.snapshot().is_some() && self.options.hides_snapshots {
            return Err(Error::NotFound);
        }
        self.fs.hold_if_linked(ino).map(|file| self.describe(&file))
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
            Err(Error::NotFound) if self.leads_to_snapshots(parent, name) => self.get(Ino::HIDDEN),
            file => file,
        }
    }

    /// Until a pool has had a snapshot, the name is free for the user like any other.
    fn leads_to_snapshots(&self, parent: Ino, name: &[u8]) -> bool {
        (parent, name) == (ROOT, HIDDEN_NAME.as_bytes())
            && !self.options.hides_snapshots
            && self.fs.snapshot_counters().last_number > 0
    }

    /// What to list an entry with. A name is listed whether or not its inode can be read.
    pub fn describe_entry(&self, entry: &Entry) -> Description {
        let file = self.of_entry(entry);
        let mut description = self.describe(&file);

        // Given a size of 0, the kernel would drop the pages of an open file and append at its start.
        // Given an impossible size, it lists the name, ignores the attributes and forgets the file.
        if file.is_stand_in() {
            description.attr.size = u64::MAX;
        }
        description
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
