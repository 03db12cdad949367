//! Changing the keys of live files, after saving what the latest snapshot still reads from them.

use super::files::Files;
use super::versions::{History, Version};
use crate::fs::blocks::{BlockTableMut, Holder};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Counters, FileKey, Horizon, Ino, Part, Prefix, VersionKey};
use crate::store::Address;
use crate::tree::Tree;

/// What a transaction may do, and has done, beyond the tree and the counters.
pub struct Effects {
    /// The addresses that the store is to free if the transaction succeeds.
    pub freed: Vec<Address>,
    /// Whether there is space for new versions. A deletion is admitted without any.
    pub may_save: bool,
}

/// Shows that an inode needs no saving any more, so that storing it cannot fail.
#[derive(Clone, Copy)]
pub struct SavedInode(Ino);

/// Changes the keys of live files within a transaction.
///
/// Invariants:
/// - No change alters what any snapshot reads. One whose old value cannot be read, and would have to
///   be saved, fails.
/// - A saved extent holds one reference to its block numbers, which it takes before the live extent
///   gives up its own.
/// - Each version has its entry in the index of changes.
pub struct FilesMut<'a> {
    tree: &'a mut Tree,
    counters: &'a mut Counters,
    effects: &'a mut Effects,
}

impl<'a> FilesMut<'a> {
    pub fn new(tree: &'a mut Tree, counters: &'a mut Counters, effects: &'a mut Effects) -> Self {
        Self { tree, counters, effects }
    }

    /// Another handle, for a table that is used in passing.
    pub fn reborrow(&mut self) -> FilesMut<'_> {
        FilesMut::new(self.tree, self.counters, self.effects)
    }

    pub fn read(&self) -> Files<'_> {
        Files::stored(self.tree, self.counters)
    }

    pub fn counters(&mut self) -> &mut Counters {
        self.counters
    }

    /// For the keys that belong to no file, of which snapshots know nothing.
    pub fn other_keys(&mut self) -> &mut Tree {
        self.tree
    }

    pub fn blocks(&mut self) -> BlockTableMut<'_> {
        BlockTableMut::new(self.tree, self.counters, &mut self.effects.freed)
    }

    pub fn put(&mut self, key: Vec<u8>, value: Vec<u8>) -> Result<()> {
        self.save(&key)?;
        self.tree.put(key, value);
        Ok(())
    }

    /// Like [`put_new`].
    pub fn put_new(&mut self, key: Vec<u8>, value: Vec<u8>) {
        put_new(self.tree, self.counters, key, value);
    }

    /// Does ahead of time what could fail in storing an inode.
    pub fn save_inode(&mut self, ino: Ino) -> Result<SavedInode> {
        self.save(&Prefix::file(ino, Part::Inode).key()).map(|()| SavedInode(ino))
    }

    pub fn put_inode(&mut self, SavedInode(ino): SavedInode, file: &Attr) {
        assert_eq!(ino, file.ino, "storing another inode than the one that was saved");
        self.tree.put(Prefix::file(ino, Part::Inode).key(), file.encode());
    }

    pub fn delete(&mut self, key: Vec<u8>) -> Result<()> {
        self.save_for_deletion(&key)?;
        self.tree.delete(key);
        Ok(())
    }

    /// Like [`Tree::discard`].
    pub fn discard(&mut self, key: Vec<u8>) -> Result<()> {
        self.save_for_deletion(&key)?;
        self.tree.discard(key);
        Ok(())
    }

    /// Fails if the version that [`put_new`] saves of this key would be stranded. To spare every write
    /// the lookups, a few are let through until some change is stranded. A `receive` gets none, since
    /// it could not be undone then.
    pub fn require_storable(&self, key: impl FnOnce() -> Vec<u8>) -> Result<()> {
        let is_careful =
            self.tree.stranded_size() > 0 || self.counters.snapshots().restoring.is_some();
        let key = is_careful.then(key).filter(|key| reader_of(self.counters, key).is_some());
        key.map_or(Ok(()), |key| self.require_leaves(absence(self.counters, &key)))
    }

    fn require_leaves(&self, version: VersionKey) -> Result<()> {
        self.tree.require_leaf(&version.encode())?;
        Ok(self.tree.require_leaf(&version.change().encode())?)
    }

    /// The first `limit` versions that the latest snapshot may read a key from. `None` if no
    /// snapshot can hold the key.
    fn begin_change(&mut self, key: &[u8], limit: usize) -> Result<Option<Vec<Version>>> {
        self.counters.snapshots_mut().is_unchanged = false;
        assert!(!FileKey::is_in_snapshot(key), "changing a key of a snapshot: {key:?}");

        let history = History::new(self.tree);
        let reader = reader_of(self.counters, key);
        Ok(reader.map(|it| history.versions(key, it.number..=u32::MAX, limit)).transpose()?)
    }

    fn save(&mut self, key: &[u8]) -> Result<()> {
        match self.begin_change(key, 1)?.as_deref() {
            Some([]) => self.add_version(key, self.tree.get(key)?.map(Vec::from)),
            _ => Ok(()),
        }
    }

    fn save_for_deletion(&mut self, key: &[u8]) -> Result<()> {
        match self.begin_change(key, 2)?.as_deref() {
            Some([]) => match self.tree.get(key)? {
                Some(value) => self.add_version(key, Some(value.into())),
                None => Ok(()),
            },
            // The key is absent again, so names that come and go leave nothing behind.
            Some([only @ Version { value: None, .. }]) => {
                self.tree.delete(only.key(key).encode());
                self.tree.discard(only.key(key).change().encode());
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn add_version(&mut self, key: &[u8], value: Option<Vec<u8>>) -> Result<()> {
        if !self.effects.may_save {
            return Err(Error::NoSpaceForHistory);
        }
        let version = Version { number: self.counters.snapshots().last_number, value };
        let version_key = version.key(key);
        self.require_leaves(version_key)?;

        #[cfg(test)]
        if crate::planted::Bug::ForgetOldValues.is_planted() && version.value.is_some() {
            return Ok(());
        }
        if let Some(extent) = version.extent(key)? {
            self.blocks().add_reference(&extent.numbers(), Holder::History)?;
        }
        put_version(self.tree, version_key, version.value.unwrap_or_default());
        Ok(())
    }
}

/// Stores a key that is absent now. This reads no node, and so cannot fail.
///
/// The absence is saved without a look at the key's other versions. If it has an earlier one, that
/// overrules the absence.
pub fn put_new(tree: &mut Tree, counters: &mut Counters, key: Vec<u8>, value: Vec<u8>) {
    counters.snapshots_mut().is_unchanged = false;
    if reader_of(counters, &key).is_some() {
        put_version(tree, absence(counters, &key), Vec::new());
    }
    tree.put(key, value);
}

fn absence<'a>(counters: &Counters, key: &'a [u8]) -> VersionKey<'a> {
    VersionKey { key, number: counters.snapshots().last_number, was_absent: true }
}

/// The latest snapshot, if it could hold this key. If it cannot, no earlier one can.
fn reader_of(counters: &Counters, key: &[u8]) -> Option<Horizon> {
    counters.snapshots().latest.filter(|latest| latest.covers(key))
}

fn put_version(tree: &mut Tree, version: VersionKey, value: Vec<u8>) {
    tree.put(version.encode(), value);
    tree.put(version.change().encode(), Vec::new());
}
