//! Looking up, listing, making, linking, removing and renaming names.

use std::sync::Arc;

use libc::{S_IFCHR, S_IFLNK, S_ISGID};

use super::links::{Name, bind, drop_link, live_dir, touch_dir};
use super::rename::{Rename, rename};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Entry, Ino, Time};
use crate::fs::handles::LookupCounts;
use crate::fs::names::{Listing, MAX_SYMLINK_BYTES, NewFile};
use crate::fs::reclaim::Reaper;
use crate::fs::txn::{Demand, Transactions, Txn};

/// The tree of directories.
///
/// Invariants:
/// - A file's link count is the number of its entries. A directory's is two more than the number of
///   its subdirectories.
/// - A directory has one entry, and its chain of parents leads to the root.
/// - A file without entries is an orphan.
pub struct Namespace {
    transactions: Arc<Transactions>,
    lookups: Arc<LookupCounts>,
    reaper: Reaper,
}

impl Namespace {
    pub fn new(
        transactions: Arc<Transactions>,
        lookups: Arc<LookupCounts>,
        reaper: Reaper,
    ) -> Self {
        Self { transactions, lookups, reaper }
    }

    pub fn lookup(&self, name: Name) -> Result<Attr> {
        self.transactions.read(|state| match name.entry(state)? {
            Some(entry) => state.inodes().get_linked(entry.ino),
            None => state.inodes().get(name.dir)?.require_dir().and(Err(Error::NotFound)),
        })
    }

    /// Holds a file by its number, if it has a name. The hold is taken before the state is unlocked,
    /// so whoever removes the last name afterwards finds it.
    pub fn hold_if_linked(&self, ino: Ino) -> Result<Attr> {
        self.transactions.read(|state| {
            let file = state.inodes().get_if_linked(ino)?.ok_or(Error::NotFound)?;
            self.lookups.hold(ino);
            Ok(file)
        })
    }

    pub fn entry(&self, name: Name) -> Result<Entry> {
        self.transactions.read(|state| name.existing_entry(state))
    }

    pub fn readlink(&self, ino: Ino) -> Result<Vec<u8>> {
        self.transactions.read(|state| {
            state.inodes().get(ino)?;
            Ok(state.inodes().symlink_target(ino)?.ok_or(Error::Invalid)?.to_vec())
        })
    }

    pub fn readdir(&self, dir: Ino, after_cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        self.transactions.read(|state| {
            state.inodes().get(dir)?.require_dir()?;
            state.entries().list(dir, after_cookie.saturating_add(1)..u64::MAX, limit)?.whole()
        })
    }

    pub fn begin_listing(&self, dir: Ino) -> Listing {
        Listing::new(dir, self.transactions.peek().counters())
    }

    pub fn list(
        &self,
        listing: &mut Listing,
        after_cookie: u64,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        self.transactions.read(|state| listing.read(state.entries(), after_cookie, limit))
    }

    pub fn create(&self, parent: Ino, name: Option<&[u8]>, new: &NewFile) -> Result<Attr> {
        if new.target.len() > MAX_SYMLINK_BYTES {
            return Err(Error::NameTooLong);
        }

        let file = self.transactions.run(Demand::Grow(new.target.len() as u64), |txn| {
            let dir = live_dir(txn, parent)?;
            name.map_or(Ok(()), |name| Name { dir: parent, name }.require_unused(txn))?;
            let mut file = new_inode(txn, &dir, new)?;

            if let Some(name) = name {
                bind(txn, Name { dir: parent, name }, &mut file, None)?;
                txn.inodes_mut().put(&file)?;
                touch_dir(txn, parent, file.is_dir().into())?;
            } else {
                file.nlink = 0;
                txn.orphans_mut().put_inode(&file)?;
            }
            txn.require_storable()?;

            // Pruning frees a file that has no name and is not held, so the hold has to be taken
            // before the state is unlocked.
            if name.is_none() {
                self.lookups.hold(file.ino);
            }
            Ok(file)
        })?;

        if name.is_none() {
            self.reaper.after_unlink(&file);
        }
        Ok(file)
    }

    pub fn link(&self, ino: Ino, new: Name) -> Result<Attr> {
        self.transactions.run(Demand::Grow(0), |txn| {
            let mut file = txn.inodes().get(ino)?;
            live_dir(txn, new.dir)?;
            new.require_unused(txn)?;
            if file.is_dir() {
                return Err(Error::NotPermitted);
            }

            // A file that was made without a name stops being an orphan here.
            file.nlink = file.nlink.checked_add(1).ok_or(Error::TooManyLinks)?;
            file.ctime = Time::now();
            bind(txn, new, &mut file, None)?;
            txn.orphans_mut().put_inode(&file)?;

            touch_dir(txn, new.dir, 0)?;
            txn.require_storable().map(|()| file)
        })
    }

    pub fn remove(&self, name: Name, as_dir: bool) -> Result<()> {
        let file = self.transactions.run(Demand::Shrink, |txn| {
            let entry = name.existing_entry(txn)?;
            let file = drop_link(txn, &entry, as_dir)?;
            txn.entries_mut().delete(name.dir, &entry)?;
            touch_dir(txn, name.dir, -i32::from(as_dir))?;
            txn.require_storable().map(|()| file)
        })?;

        self.reaper.after_unlink(&file);
        Ok(())
    }

    pub fn rename(&self, from: Name, to: Name, how: Rename) -> Result<()> {
        let replaced = self.transactions.run(Demand::Alter, |txn| rename(txn, from, to, how))?;
        replaced.inspect(|file| self.reaper.after_unlink(file));
        Ok(())
    }

    /// Renames a file, and in the same transaction gives its old name to a *whiteout*: the character
    /// device 0:0, with which overlayfs hides a file of a lower layer.
    pub fn rename_leaving_whiteout(
        &self,
        from: Name,
        to: Name,
        how: Rename,
        owner: (u32, u32),
    ) -> Result<()> {
        let replaced = self.transactions.run(Demand::Grow(0), |txn| {
            let replaced = rename(txn, from, to, how)?;

            // A rename between two names of one file changes nothing.
            if from.entry(txn)?.is_none() {
                let dir = live_dir(txn, from.dir)?;
                let mut whiteout = new_inode(txn, &dir, &NewFile::new(S_IFCHR, owner))?;
                bind(txn, from, &mut whiteout, None)?;
                txn.inodes_mut().put(&whiteout)?;
            }
            txn.require_storable().map(|()| replaced)
        })?;

        replaced.inspect(|file| self.reaper.after_unlink(file));
        Ok(())
    }
}

/// A new file with what it inherits from its directory. The caller stores the inode.
fn new_inode(txn: &mut Txn, dir: &Attr, new: &NewFile) -> Result<Attr> {
    let mut file = txn.inodes_mut().allocate(dir.ino, new);
    if dir.mode & S_ISGID != 0 {
        file.gid = dir.gid;
        file.mode |= if file.is_dir() { S_ISGID } else { 0 };
    }

    if file.kind() == S_IFLNK {
        txn.inodes_mut().put_symlink_target(file.ino, new.target)?;
    } else {
        txn.xattrs_mut().inherit_acl(dir.ino, &mut file, new.umask)?;
    }
    Ok(file)
}
