//! The requests that open and list directories.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::{FileHandle, FopenFlags, INodeNo, OpenFlags, ReplyDirectory, ReplyDirectoryPlus};

use super::reply::{Opened, Result};
use crate::fs::{Entry, Fs, HIDDEN_NAME, Ino, Listing, ROOT};
use crate::fuse::convert;
use crate::fuse::inodes::{Description, Inodes};
use crate::sync::Mutex;

/// The fewest bytes that an entry takes in a reply to `readdir`.
const ENTRY_BYTES: usize = 32;
/// The same for `readdirplus`, where each entry has its file's attributes.
const ENTRY_PLUS_BYTES: usize = 160;
/// This bit of a handle says that the kernel has opened the directory to find the name of a file in it.
const NAME_SEARCH: u64 = 1 << 63;

/// The directories that are open, and how far each has been listed. No handle is given out twice.
pub struct Directories {
    fs: Arc<Fs>,
    inodes: Arc<Inodes>,
    last_handle: AtomicU64,
    /// A directory has no listing here until it is first read, nor while it is being read.
    listings: Mutex<HashMap<u64, Listing>>,
}

impl Directories {
    pub fn new(fs: Arc<Fs>, inodes: Arc<Inodes>) -> Directories {
        Directories { fs, inodes, last_handle: AtomicU64::new(0), listings: Mutex::default() }
    }

    /// To open the file handle of a directory, the kernel searches each directory above it for the
    /// name of the next. Only such a search opens a directory with no flags at all: programs and the
    /// NFS server have `O_LARGEFILE` or `O_DIRECTORY`.
    pub fn open(&self, flags: OpenFlags) -> Opened {
        let purpose = if flags.0 == 0 { NAME_SEARCH } else { 0 };
        let handle = FileHandle((self.last_handle.fetch_add(1, Relaxed) + 1) | purpose);
        Opened { handle, flags: FopenFlags::empty() }
    }

    pub fn release(&self, handle: FileHandle) -> Result<()> {
        self.listings.lock().remove(&handle.0);
        Ok(())
    }

    /// Fills the reply with the entries that follow the cookie `after`.
    pub fn read(
        &self,
        dir: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: &mut ReplyDirectory,
    ) -> Result<()> {
        let limit = reply.remaining_capacity() / ENTRY_BYTES;
        for Entry { name, ino, kind, cookie } in self.entries(dir, handle, after, limit)? {
            let name = OsStr::from_bytes(&name);
            let is_full = reply.add(INodeNo(ino.0), cookie, convert::file_type(kind), name);
            if is_full {
                break;
            }
        }
        Ok(())
    }

    /// Like [`Directories::read`], with each file's attributes. That counts as a lookup of the file.
    pub fn read_plus(
        &self,
        dir: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<()> {
        let limit = reply.remaining_capacity() / ENTRY_PLUS_BYTES;
        for entry in self.entries(dir, handle, after, limit)? {
            let Description { attr, ttl, generation } = self.inodes.describe_entry(&entry);
            let name = OsStr::from_bytes(&entry.name);
            let is_full = reply.add(attr.ino, entry.cookie, name, &ttl, &attr, generation);
            if is_full {
                break;
            }
            if name != "." && name != ".." {
                self.fs.hold(entry.ino);
            }
        }
        Ok(())
    }

    /// About `limit` entries after a cookie, with `.` and `..` first. The kernel does not tell of a
    /// rewind, so every read from the start begins a new listing.
    fn entries(
        &self,
        dir: INodeNo,
        handle: FileHandle,
        after: u64,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let dir = self.inodes.get(Ino(dir.0))?;

        let begun = self.listings.lock().remove(&handle.0);
        let mut listing =
            begun.filter(|_| after > 0).unwrap_or_else(|| self.fs.begin_listing(dir.ino));
        let entries = self.fs.list(&mut listing, after, limit);
        self.listings.lock().insert(handle.0, listing);

        let dot = |cookie, name: &[u8], ino: Ino| Entry {
            name: name.to_vec(),
            ino,
            kind: libc::S_IFDIR,
            cookie,
        };
        let mut dots = [dot(1, b".", dir.ino), dot(2, b"..", dir.parent())];

        // A search needs no dots, but it does need the name that other listings leave out.
        if dir.ino == ROOT && handle.0 & NAME_SEARCH != 0 && self.shows_snapshots() {
            dots[1] = dot(2, HIDDEN_NAME.as_bytes(), Ino::HIDDEN);
        }
        Ok(dots.into_iter().filter(|dot| dot.cookie > after).chain(entries?).collect())
    }

    fn shows_snapshots(&self) -> bool {
        self.inodes.lookup(ROOT, HIDDEN_NAME.as_bytes()).is_ok_and(|dir| dir.ino == Ino::HIDDEN)
    }
}
