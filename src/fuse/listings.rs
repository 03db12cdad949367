//! The directories that are open, and how far each listing goes.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::fs::{Attr, Entry, Fs, Ino, Listing, Result};

#[derive(Default)]
pub struct Listings {
    last_handle: AtomicU64,
    /// A directory that has not been read yet has no listing.
    begun: Mutex<HashMap<u64, Listing>>,
}

impl Listings {
    pub fn open(&self) -> FileHandle {
        FileHandle(self.last_handle.fetch_add(1, Relaxed) + 1)
    }

    pub fn close(&self, handle: FileHandle) {
        self.begun.lock().remove(&handle.0);
    }

    /// About `limit` entries after a cookie, with `.` and `..` first. The kernel does not tell of a
    /// rewind, so every read from the start begins a new listing.
    pub fn read(
        &self,
        fs: &Fs,
        (dir, handle): (&Attr, FileHandle),
        after: u64,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let begun = self.begun.lock().remove(&handle.0).filter(|_| after > 0);
        let mut listing = begun.unwrap_or_else(|| fs.begin_listing(dir.ino));
        let entries = fs.list(&mut listing, after, limit);
        self.begun.lock().insert(handle.0, listing);

        let dot = |cookie, name: &[u8], ino: Ino| Entry {
            name: name.to_vec(),
            ino,
            kind: libc::S_IFDIR,
            cookie,
        };
        let dots = [dot(1, b".", dir.ino), dot(2, b"..", dir.parent())];
        Ok(dots.into_iter().filter(|dot| dot.cookie > after).chain(entries?).collect())
    }
}
