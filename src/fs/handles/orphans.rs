//! Files that still have blocks to give up.
//!
//! A file is an *orphan* if it has no links, or if it has been truncated and still has extents past
//! its size. Freeing its blocks is called *reaping*, and takes one transaction for each batch of
//! extents. Every orphan has an entry in the tree, so that the work goes on after a crash.

use crate::fs::data::{ContentsMut, WriteBuffer};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Ino, Prefix};
use crate::fs::history::FilesMut;
use crate::fs::names::{Inodes, InodesMut};
use crate::fs::scan::{self, Partial};
use crate::tree::Tree;

fn key(ino: Ino) -> Vec<u8> {
    Prefix::orphans().numbered(ino.0)
}

/// The orphans whose entries can be read.
pub fn list_orphans(tree: &Tree) -> Result<Partial<Ino>> {
    let family = Prefix::orphans();
    scan::collect_past_gaps(tree, family.all(), usize::MAX, |key, _| {
        Ok(Some(Ino(family.number_in(key)?)))
    })
}

/// Makes and reaps orphans within a transaction.
///
/// Invariants:
/// - A file gets its orphan entry in the same transaction that makes it an orphan.
/// - A file that has links or is held loses only what lies past its size. So an entry that is left
///   over does no harm.
pub struct OrphansMut<'a> {
    files: FilesMut<'a>,
    buffer: &'a mut WriteBuffer,
}

impl<'a> OrphansMut<'a> {
    pub fn new(files: FilesMut<'a>, buffer: &'a mut WriteBuffer) -> Self {
        Self { files, buffer }
    }

    /// Stores an inode that may have become an orphan or ceased to be one, and adds or deletes its
    /// orphan entry to match.
    pub fn put_inode(&mut self, file: &Attr) -> Result<()> {
        self.set(file.ino, file.is_orphan());
        self.inodes().put(file)
    }

    /// Adds or deletes a file's orphan entry.
    pub fn set(&mut self, ino: Ino, is_orphan: bool) {
        let tree = self.files.other_keys();
        if is_orphan { tree.put(key(ino), Vec::new()) } else { tree.discard(key(ino)) }
    }

    /// Deletes a file's inode without reading it, and leaves the rest of the file as an orphan.
    pub fn abandon(&mut self, ino: Ino) -> Result<()> {
        self.set(ino, true);
        self.inodes().delete(ino)
    }

    /// Drops a batch of what lies past a file's size, and keeps the file an orphan while more is
    /// left. This changes the write buffer, so the transaction must not fail afterwards.
    pub fn truncate_step(&mut self, file: &mut Attr) -> Result<()> {
        let (saved, was_truncating) = (self.inodes().save(file.ino)?, file.truncating);
        file.truncating = self.contents().drop_past_size(file)?;

        if was_truncating || file.truncating {
            self.set(file.ino, file.is_orphan());
            self.inodes().put_saved(saved, file);
        }
        Ok(())
    }

    /// Frees a batch of an orphan's blocks. Returns whether nothing more can be freed. This changes
    /// the write buffer, so the transaction must not fail afterwards.
    pub fn reap_step(&mut self, ino: Ino, is_held: bool) -> Result<bool> {
        let mut file = match Inodes::new(self.files.read()).get(ino) {
            Ok(file) if file.nlink > 0 || is_held => file,
            Ok(file) => return self.delete_step(ino, Some(&file)),
            Err(Error::NotFound) => return self.delete_step(ino, None),
            Err(error) => return Err(error),
        };

        if file.truncating {
            self.truncate_step(&mut file)?;
        } else if file.nlink > 0 {
            self.set(ino, false);
        }
        Ok(!file.truncating)
    }

    /// Releases a batch of a file's extents, and deletes the file after the last batch. Returns
    /// whether it is gone. An abandoned file has no `inode`.
    pub fn delete_step(&mut self, ino: Ino, inode: Option<&Attr>) -> Result<bool> {
        assert!(inode.is_none_or(|file| file.nlink == 0), "deleting {ino:?}, which has links");
        let has_more = self.contents().release_extents(ino)?;
        if has_more {
            return Ok(false);
        }

        self.inodes().delete_file(ino)?;
        self.set(ino, false);
        if inode.is_some() {
            self.files.counters().remove_file();
        }
        self.contents().release_buffered(ino);
        Ok(true)
    }

    fn inodes(&mut self) -> InodesMut<'_> {
        InodesMut::new(self.files.reborrow())
    }

    fn contents(&mut self) -> ContentsMut<'_> {
        ContentsMut::new(self.files.reborrow(), self.buffer)
    }
}
