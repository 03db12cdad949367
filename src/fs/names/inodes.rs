//! The table of inodes, and the targets of symlinks.

use bytes::Bytes;
use libc::{S_IFDIR, S_IFMT};

use super::folders;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Ino, Part, Prefix, ROOT, Time};
use crate::fs::history::{Files, FilesMut, SavedInode};
use crate::fs::scan;

pub const MAX_SYMLINK_BYTES: usize = 4095;

/// What a new file is to be like.
#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    /// The type and the permissions asked for.
    pub mode: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    /// The user and the group.
    pub owner: (u32, u32),
    pub rdev: u32,
    /// A symlink's target. Empty for other files.
    pub target: &'a [u8],
}

impl NewFile<'_> {
    pub fn new(mode: u32, owner: (u32, u32)) -> Self {
        Self { mode, umask: 0, owner, rdev: 0, target: b"" }
    }
}

fn key(ino: Ino) -> Vec<u8> {
    Prefix::file(ino.original(), Part::Inode).key()
}

/// Reads inodes.
#[derive(Clone, Copy)]
pub struct Inodes<'a> {
    files: Files<'a>,
}

impl<'a> Inodes<'a> {
    pub fn new(files: Files<'a>) -> Self {
        Self { files }
    }

    pub fn get(self, ino: Ino) -> Result<Attr> {
        if ino.is_folder() {
            return folders::attr(self.files.catalog(), ino);
        }

        let bytes = self.files.view_of(ino)?.get(&key(ino))?.ok_or(Error::NotFound)?;
        let file = Attr::decode(ino, &bytes)?;
        let is_root_of_snapshot = ino != ROOT && ino.original() == ROOT;
        let parent = if is_root_of_snapshot { Ino::SNAPSHOTS } else { file.parent.beside(ino) };
        Ok(Attr { parent, ..file })
    }

    /// `None` if there is no such file, or if it has no name.
    pub fn get_if_linked(self, ino: Ino) -> Result<Option<Attr>> {
        match self.get(ino) {
            Err(Error::NotFound) => Ok(None),
            file => Ok(Some(file?).filter(|file| file.nlink > 0)),
        }
    }

    /// An inode that something in the tree refers to. If it is absent, that is damage.
    pub fn get_linked(self, ino: Ino) -> Result<Attr> {
        self.get(ino).map_err(Error::if_referenced)
    }

    /// `None` if the file is not a symlink.
    pub fn symlink_target(self, ino: Ino) -> Result<Option<Bytes>> {
        Ok(self.files.view_of(ino)?.get(&Prefix::file(ino.original(), Part::Target).key())?)
    }
}

/// Changes inodes within a transaction. For as long as a file exists, every change to its owner or
/// to the count of its stored bytes reaches the tree through [`InodesMut::put_saved`].
///
/// Invariant: a new file gets a number that no file of this pool has ever had.
pub struct InodesMut<'a> {
    files: FilesMut<'a>,
}

impl<'a> InodesMut<'a> {
    pub fn new(files: FilesMut<'a>) -> Self {
        Self { files }
    }

    /// Numbers and counts a new file, and returns its attributes. The caller stores them.
    pub fn allocate(&mut self, parent: Ino, new: &NewFile) -> Attr {
        let (now, is_dir) = (Time::now(), new.mode & S_IFMT == S_IFDIR);
        let (uid, gid) = new.owner;
        Attr {
            ino: self.files.counters().add_file(),
            mode: new.mode,
            nlink: 1 + u32::from(is_dir),
            uid,
            gid,
            rdev: new.rdev,
            size: new.target.len() as u64,
            stored: 0,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            parent: if is_dir { parent } else { Ino(0) },
            truncating: false,
        }
    }

    pub fn put(&mut self, file: &Attr) -> Result<()> {
        self.save(file.ino).map(|saved| self.put_saved(saved, file))
    }

    /// The part of [`InodesMut::put`] that can fail, for a transaction that must not fail later.
    pub fn save(&mut self, ino: Ino) -> Result<SavedInode> {
        self.files.save_inode(ino)
    }

    pub fn put_saved(&mut self, saved: SavedInode, file: &Attr) {
        self.files.put_inode(saved, file);
    }

    pub fn put_symlink_target(&mut self, ino: Ino, target: &[u8]) -> Result<()> {
        self.files.put(Prefix::file(ino, Part::Target).key(), target.to_vec())
    }

    /// Deletes only the inode. Unless a snapshot holds it, this works even if it is lost.
    pub fn delete(&mut self, ino: Ino) -> Result<()> {
        self.files.delete(key(ino))
    }

    /// Deletes the inode and all other keys of a file whose extents have been released. Keys in lost
    /// nodes are left there.
    pub fn delete_file(&mut self, ino: Ino) -> Result<()> {
        self.delete(ino)?;
        let keys = scan::surviving_keys(self.files.read().tree(), &Prefix::whole_file(ino))?;
        keys.into_iter().try_for_each(|key| self.files.discard(key))
    }

    /// Corrects the count of files, after inodes have been lost.
    pub fn set_count(&mut self, files: u64) {
        self.files.counters().set_files(files);
    }
}
