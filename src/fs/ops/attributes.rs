//! Reading and setting a file's attributes, including its size and its xattrs.

use std::sync::Arc;

use libc::S_IFMT;

use super::writer::FileWriter;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Ino, MAX_FILE_SIZE, Time, acl};
use crate::fs::handles::OpenFiles;
use crate::fs::names::{SetXattr, ValidXattr};
use crate::fs::reclaim::Reaper;
use crate::fs::txn::{Demand, Transactions, Txn};

/// The attributes to change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAttr {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Mode bits to clear: setuid and setgid, where the caller may not keep them.
    pub clear: u32,
}

/// The attributes and xattrs of files. Every change here also updates the file's ctime.
pub struct Attributes {
    transactions: Arc<Transactions>,
    writer: Arc<FileWriter>,
    open_files: Arc<OpenFiles>,
    reaper: Reaper,
}

impl Attributes {
    pub fn new(
        transactions: Arc<Transactions>,
        writer: Arc<FileWriter>,
        open_files: Arc<OpenFiles>,
        reaper: Reaper,
    ) -> Self {
        Self { transactions, writer, open_files, reaper }
    }

    pub fn get(&self, ino: Ino) -> Result<Attr> {
        self.transactions.read(|state| state.inodes().get(ino))
    }

    pub fn get_linked(&self, ino: Ino) -> Result<Attr> {
        self.transactions.read(|state| state.inodes().get_linked(ino))
    }

    pub fn set(&self, ino: Ino, set: &SetAttr) -> Result<Attr> {
        let file = match set.size {
            Some(size) => self.set_with_size(ino, set, size)?,
            None => self.set_without_size(ino, set)?,
        };
        if !file.truncating {
            return Ok(file);
        }

        self.reaper.reap(ino);
        self.get(ino)
    }

    fn set_without_size(&self, ino: Ino, set: &SetAttr) -> Result<Attr> {
        let file = self.transactions.run(Demand::Alter, |txn| {
            let mut file = txn.inodes().get(ino)?;
            apply_all_but_size(txn, &mut file, set)?;
            txn.inodes_mut().put(&file)?;
            Ok(file)
        })?;

        if set.mtime.is_some() {
            self.open_files.pin_times(ino);
        }
        Ok(file)
    }

    /// The new size takes effect at once, but only the first batch of extents past it is dropped.
    fn set_with_size(&self, ino: Ino, set: &SetAttr, size: u64) -> Result<Attr> {
        if size > MAX_FILE_SIZE {
            return Err(Error::FileTooLarge);
        }

        self.writer.edit(ino, Demand::Shrink, |txn, file| {
            txn.extents(ino).require_storable(&(file.size..size))?;
            apply_all_but_size(txn, file, set)?;

            // Truncating changes the write buffer, so it comes last.
            let old_size = std::mem::replace(&mut file.size, size);
            if size < old_size {
                txn.orphans_mut().truncate_step(file)?;
            }
            Ok(*file)
        })
    }

    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let value = self.transactions.read(|state| state.xattrs().get(ino, name))?;
        Ok(value.to_vec())
    }

    pub fn has_acl(&self, ino: Ino) -> bool {
        self.get_xattr(ino, acl::ACCESS).is_ok()
    }

    pub fn list_xattrs(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.transactions.read(|state| state.xattrs().names(ino))
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], how: SetXattr) -> Result<()> {
        let xattr = ValidXattr::new(name, value)?;
        let demand = Demand::Grow(value.len() as u64);
        self.change_xattrs(ino, demand, |txn, file| txn.xattrs_mut().set(file, &xattr, how))
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.change_xattrs(ino, Demand::Shrink, |txn, _| txn.xattrs_mut().remove(ino, name))
    }

    fn change_xattrs(
        &self,
        ino: Ino,
        demand: Demand,
        mut change: impl FnMut(&mut Txn, &mut Attr) -> Result<()>,
    ) -> Result<()> {
        self.transactions.run(demand, |txn| {
            let mut file = txn.inodes().get(ino)?;
            change(txn, &mut file)?;

            file.ctime = Time::now();
            txn.inodes_mut().put(&file)?;
            txn.require_storable()
        })
    }
}

/// The caller stores the inode.
fn apply_all_but_size(txn: &mut Txn, file: &mut Attr, set: &SetAttr) -> Result<()> {
    if set.uid.or(set.gid).is_some() && !file.is_dir() {
        txn.xattrs_mut().drop_capabilities(file.ino)?;
    }

    file.mode &= !set.clear;
    if let Some(mode) = set.mode {
        file.mode = file.mode & S_IFMT | mode & !S_IFMT;
        txn.xattrs_mut().match_acl_to_mode(file)?;
    }

    file.ctime = Time::now();
    file.uid = set.uid.unwrap_or(file.uid);
    file.gid = set.gid.unwrap_or(file.gid);
    file.atime = set.atime.unwrap_or(file.atime);
    file.mtime = set.mtime.or(set.size.map(|_| file.ctime)).unwrap_or(file.mtime);
    Ok(())
}
