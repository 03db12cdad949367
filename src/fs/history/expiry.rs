//! Dropping the versions that only deleted snapshots needed.

use super::catalog::{Catalog, CatalogMut};
use super::versions::{Changed, History};
use crate::fs::blocks::{BlockTableMut, Holder};
use crate::fs::error::{Error, Result};
use crate::fs::format::{ChangeKey, Counters, Horizon, Prefix, VersionKey};
use crate::fs::scan;
use crate::store::Address;
use crate::tree::Tree;

/// How many changes one transaction goes through. Each may need nodes of its own.
const STEP: usize = 64;

/// How far the versions of a deleted snapshot have been gone through.
pub struct Expiry {
    deleted: u32,
    /// The snapshot before it, which may read some of them.
    reader: Option<Horizon>,
    from: Vec<u8>,
}

impl Expiry {
    /// `None` if no deleted snapshot is left to go through.
    pub fn begin(catalog: Catalog) -> Result<Option<Self>> {
        let begin = |deleted| {
            Ok(Self { deleted, reader: catalog.before(deleted)?, from: ChangeKey::first(deleted) })
        };
        catalog.first_deleted()?.map(begin).transpose()
    }
}

/// Drops versions within a transaction. The tree only shrinks by that, so it works on a full pool.
///
/// Invariant: a version that some snapshot reads, or may read for all that is known, stays.
pub struct HistoryMut<'a> {
    tree: &'a mut Tree,
    counters: &'a mut Counters,
    /// The addresses that the store is to free if the transaction succeeds.
    freed: &'a mut Vec<Address>,
}

impl<'a> HistoryMut<'a> {
    pub fn new(
        tree: &'a mut Tree,
        counters: &'a mut Counters,
        freed: &'a mut Vec<Address>,
    ) -> Self {
        Self { tree, counters, freed }
    }

    /// Goes through some more of the changes between a deleted snapshot and the next one that is left.
    /// Returns `None` once it has been through all, and those deleted snapshots are forgotten.
    pub fn expire(&mut self, Expiry { deleted, reader, from }: &Expiry) -> Result<Option<Expiry>> {
        let catalog = Catalog::new(self.tree, self.counters);
        let reader = match reader.map(|reader| catalog.get(reader.number)) {
            Some(Err(Error::SnapshotGone)) => catalog.before(*deleted)?,
            reader => reader.transpose()?.map(|reader| reader.horizon),
        };

        let end = catalog.after(*deleted)?;
        let changes = History::new(self.tree).changes(from, end, STEP)?.surviving()?;
        changes.iter().try_for_each(|changed| self.expire_one(changed, reader))?;

        let Some(last) = changes.get(STEP - 1) else {
            CatalogMut::new(self.tree, self.counters).forget_deleted(*deleted..end)?;
            return Ok(None);
        };
        Ok(Some(Expiry { deleted: *deleted, reader, from: last.next_key() }))
    }

    fn expire_one(&mut self, changed: &Changed, reader: Option<Horizon>) -> Result<()> {
        let (kept, unread) = match History::new(self.tree).sort_out(changed, reader) {
            Err(error) if error.is_lost() && reader.is_none() => (None, Vec::new()),
            Err(error) if error.is_lost() => return Ok(()),
            sorted => sorted?,
        };
        #[cfg(test)]
        let (kept, unread) = match crate::planted::Bug::ExpireEveryVersion.is_planted() {
            true => (None, kept.into_iter().chain(unread).collect()),
            false => (kept, unread),
        };

        for version in unread {
            self.tree.delete(version.key(&changed.key).encode());
            if let Some(extent) = version.extent(&changed.key)? {
                let mut blocks = BlockTableMut::new(self.tree, self.counters, self.freed);
                blocks.drop_reference(&extent.numbers(), Holder::History)?;
            }
        }
        if kept.is_none() {
            self.tree.delete(changed.change_key().encode());
        }
        Ok(())
    }

    /// Has all that is left of the history expire, also where the index of changes was lost. There
    /// must be no snapshot.
    pub fn expire_leftovers(&mut self) -> Result<()> {
        let keys = Prefix::versions().all();
        let changes = scan::collect_past_gaps(self.tree, keys, usize::MAX, |key, _| {
            Ok(Some(VersionKey::decode(key)?.change().encode()))
        })?;

        changes.items.into_iter().for_each(|key| self.tree.put(key, Vec::new()));
        if self.counters.snapshots().last_number > 0 {
            CatalogMut::new(self.tree, self.counters).add_deleted(0);
        }
        Ok(())
    }
}
