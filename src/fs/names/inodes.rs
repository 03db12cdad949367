//! The table of inodes, and the targets of symlinks.

use bytes::Bytes;
use libc::{S_IFDIR, S_IFMT};

use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Counters, Ino, Part, Prefix, Time};
use crate::fs::scan;
use crate::tree::Tree;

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
    Prefix::file(ino, Part::Inode).key()
}

/// Reads inodes.
#[derive(Clone, Copy)]
pub struct Inodes<'a> {
    tree: &'a Tree,
}

impl<'a> Inodes<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        Self { tree }
    }

    pub fn get(self, ino: Ino) -> Result<Attr> {
        let bytes = self.tree.get(&key(ino))?.ok_or(Error::NotFound)?;
        Ok(Attr::decode(ino, &bytes)?)
    }

    /// An inode that something in the tree refers to. If it is absent, that is damage.
    pub fn get_linked(self, ino: Ino) -> Result<Attr> {
        self.get(ino).map_err(Error::if_referenced)
    }

    /// `None` if the file is not a symlink.
    pub fn symlink_target(self, ino: Ino) -> Result<Option<Bytes>> {
        Ok(self.tree.get(&Prefix::file(ino, Part::Target).key())?)
    }
}

/// Changes inodes within a transaction. For as long as a file exists, every change to its owner or
/// to the count of its stored bytes reaches the tree through [`InodesMut::put`].
///
/// Invariant: an inode number is given to one file only, ever.
pub struct InodesMut<'a> {
    tree: &'a mut Tree,
    counters: &'a mut Counters,
}

impl<'a> InodesMut<'a> {
    pub fn new(tree: &'a mut Tree, counters: &'a mut Counters) -> Self {
        Self { tree, counters }
    }

    /// Numbers and counts a new file, and returns its attributes. The caller stores them.
    pub fn allocate(&mut self, parent: Ino, new: &NewFile) -> Attr {
        let (now, is_dir) = (Time::now(), new.mode & S_IFMT == S_IFDIR);
        let (uid, gid) = new.owner;
        Attr {
            ino: self.counters.add_file(),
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

    pub fn put(&mut self, file: &Attr) {
        self.tree.put(key(file.ino), file.encode());
    }

    pub fn put_symlink_target(&mut self, ino: Ino, target: &[u8]) {
        self.tree.put(Prefix::file(ino, Part::Target).key(), target.to_vec());
    }

    /// Deletes only the inode. It is not read, so this works even if it is lost.
    pub fn delete(&mut self, ino: Ino) {
        self.tree.delete(key(ino));
    }

    /// Deletes the inode and all other keys of a file whose extents have been released.
    pub fn delete_file(&mut self, ino: Ino) -> Result<()> {
        self.delete(ino);
        scan::discard_all(self.tree, &Prefix::whole_file(ino))
    }

    /// Corrects the count of files, after inodes have been lost.
    pub fn set_count(&mut self, files: u64) {
        self.counters.set_files(files);
    }
}
