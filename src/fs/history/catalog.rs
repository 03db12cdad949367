//! The list of snapshots, by number and by name, and of the deleted ones whose history is still there.

use std::ops::Range;

use crate::fs::error::{Error, Result};
use crate::fs::format::{
    Counters, Horizon, Ino, Kind, Listed, Prefix, ROOT, Snapshot, SnapshotCounters, SnapshotId,
    Time,
};
use crate::fs::scan;
use crate::tree::Tree;
use crate::wire::{Put, Reader};

fn key_by_number(number: u32) -> Vec<u8> {
    Prefix::snapshots(Listed::ByNumber).numbered(number.into())
}

fn key_by_name(name: &[u8]) -> Vec<u8> {
    Prefix::snapshots(Listed::ByName).named(name)
}

fn key_of_deleted(number: u32) -> Vec<u8> {
    Prefix::snapshots(Listed::Deleted).numbered(number.into())
}

/// Reads the list. While the counters say that there is no snapshot, it needs no node.
#[derive(Clone, Copy)]
pub struct Catalog<'a> {
    tree: &'a Tree,
    counters: &'a SnapshotCounters,
}

impl<'a> Catalog<'a> {
    pub fn new(tree: &'a Tree, counters: &'a Counters) -> Self {
        Self { tree, counters: counters.snapshots() }
    }

    pub fn counters(self) -> &'a SnapshotCounters {
        self.counters
    }

    /// Fails with [`Error::SnapshotGone`] if it has been deleted.
    pub fn get(self, number: u32) -> Result<Snapshot> {
        self.counters
            .latest
            .filter(|_| number > self.counters.cleared_up_to)
            .ok_or(Error::SnapshotGone)?;
        let bytes = self.tree.get(&key_by_number(number))?.ok_or(Error::SnapshotGone)?;
        Ok(Snapshot::decode(&bytes)?)
    }

    pub fn named(self, name: &[u8]) -> Result<Option<Snapshot>> {
        let value = self.counters.latest.map(|_| self.tree.get(&key_by_name(name))).transpose()?;
        let number = value.flatten().map(|value| Reader::new(&value, "snapshot").number());
        let number = number.transpose()?.filter(|&number| number > self.counters.cleared_up_to);
        number.map(|number| self.get(number)).transpose()
    }

    /// The first `limit` snapshots with names, from a number on.
    pub fn list(self, first: u32, limit: usize) -> Result<Vec<Snapshot>> {
        self.scan(first, limit, |snapshot| snapshot.kind != Kind::Undo)
    }

    /// Every snapshot, oldest first, with or without a name.
    pub fn all(self) -> Result<Vec<Snapshot>> {
        self.scan(0, usize::MAX, |_| true)
    }

    /// The nearest snapshot below a number. This reads the list from its start.
    pub fn before(self, number: u32) -> Result<Option<Horizon>> {
        Ok(self.all()?.iter().rfind(|snapshot| snapshot.number() < number).map(|it| it.horizon))
    }

    /// The number of the nearest snapshot above a number, or else the next unused number.
    pub fn after(self, number: u32) -> Result<u32> {
        let next = self.scan(number + 1, 1, |_| true)?.pop();
        Ok(next.map_or(self.counters.last_number + 1, |next| next.number()))
    }

    /// The number of a deleted snapshot whose versions have not been gone through yet.
    pub fn first_deleted(self) -> Result<Option<u32>> {
        let family = Prefix::snapshots(Listed::Deleted);
        let found = scan::collect_past_gaps(self.tree, family.all(), 1, |key, _| {
            Ok(u32::try_from(family.number_in(key)?).ok())
        });
        Ok(found?.surviving()?.pop())
    }

    fn scan(
        self,
        first: u32,
        limit: usize,
        wanted: fn(&Snapshot) -> bool,
    ) -> Result<Vec<Snapshot>> {
        if self.counters.latest.is_none() {
            return Ok(Vec::new());
        }
        let first = first.max(self.counters.cleared_up_to + 1);
        let keys = key_by_number(first)..Prefix::snapshots(Listed::ByNumber).end();
        let parse = |_: &[u8], value: &[u8]| Ok(Some(Snapshot::decode(value)?).filter(wanted));
        scan::collect_past_gaps(self.tree, keys, limit, parse)?.whole()
    }
}

/// What a new snapshot is to be like.
#[derive(Clone)]
pub struct NewSnapshot {
    pub name: String,
    pub id: SnapshotId,
    pub kind: Kind,
    pub created: Time,
}

/// Changes the list within a transaction.
///
/// Invariant: the counters agree with the list.
pub struct CatalogMut<'a> {
    tree: &'a mut Tree,
    counters: &'a mut Counters,
}

impl<'a> CatalogMut<'a> {
    pub fn new(tree: &'a mut Tree, counters: &'a mut Counters) -> Self {
        Self { tree, counters }
    }

    /// Makes a snapshot of the live keys. The write buffer has to be empty, and the name unused.
    pub fn add(&mut self, new: NewSnapshot) -> Result<Snapshot> {
        let number = self.counters.snapshots().last_number + 1;
        let horizon = Horizon { number, next_ino: self.next_horizon()? };
        if number > Ino::MAX_SNAPSHOTS || horizon.next_ino > Ino::END_IN_SNAPSHOTS {
            return Err(Error::Refused(format!(
                "a pool can take {} snapshots in its life, and only until it has made {} files",
                Ino::MAX_SNAPSHOTS,
                Ino::END_IN_SNAPSHOTS.0
            )));
        }

        let NewSnapshot { name, id, kind, created } = new;
        let snapshot = Snapshot { horizon, id, kind, created, name };
        self.tree.put(key_by_number(number), snapshot.encode());
        if kind != Kind::Undo {
            let mut value = Vec::new();
            value.number(number);
            self.tree.put(key_by_name(snapshot.name.as_bytes()), value);
        }

        let counters = self.counters.snapshots_mut();
        (counters.last_number, counters.latest) = (number, Some(horizon));
        counters.count += u32::from(kind != Kind::Undo);
        // The schedule still has to take one of its own, since a person may delete theirs at any time.
        counters.is_unchanged |= kind != Kind::Manual;
        Ok(snapshot)
    }

    /// The horizon stays where it was if no file lies beyond it. The files of a stream that is
    /// received again after a failure then need no history.
    fn next_horizon(&self) -> Result<Ino> {
        let latest = self.counters.snapshots().latest;
        let last = latest.map_or(Ino(ROOT.0 + 1), |latest| latest.next_ino);

        let newer = Prefix::whole_file(last).key()..Prefix::files().end();
        let found = scan::collect_past_gaps(self.tree, newer, 1, |_, _| Ok(Some(())))?;
        let has_newer = !found.items.is_empty() || found.gap.is_some();
        Ok(if has_newer { self.counters.next_ino() } else { last })
    }

    /// Takes snapshots out of the list. Their versions are left to be dropped later.
    pub fn remove(&mut self, snapshots: &[Snapshot]) -> Result<()> {
        for snapshot in snapshots {
            let target = self.counters.snapshots().restoring;
            assert_ne!(
                target,
                Some(snapshot.horizon),
                "deleting the snapshot that is being restored"
            );

            self.tree.delete(key_by_number(snapshot.number()));
            self.tree.delete(key_by_name(snapshot.name.as_bytes()));
            self.add_deleted(snapshot.number());
        }

        let left = Catalog::new(self.tree, self.counters).all()?;
        self.recount(&left);
        Ok(())
    }

    /// Takes every snapshot out of the list, even if parts of the list are lost.
    pub fn remove_all(&mut self) -> Result<()> {
        assert_eq!(self.counters.snapshots().restoring, None, "deleting what is being restored");
        scan::discard_all(self.tree, &Prefix::snapshots(Listed::ByNumber))?;
        scan::discard_all(self.tree, &Prefix::snapshots(Listed::ByName))?;

        let counters = self.counters.snapshots_mut();
        counters.cleared_up_to = counters.last_number;
        self.add_deleted(0);
        self.recount(&[]);
        Ok(())
    }

    /// Has the versions from this number up to the next snapshot's gone through.
    pub(super) fn add_deleted(&mut self, number: u32) {
        self.tree.put(key_of_deleted(number), Vec::new());
        self.counters.snapshots_mut().has_deleted = true;
    }

    /// Records that the versions with these numbers have been gone through.
    pub fn forget_deleted(&mut self, numbers: Range<u32>) -> Result<()> {
        let keys = key_of_deleted(numbers.start)..key_of_deleted(numbers.end);
        let found =
            scan::collect_past_gaps(self.tree, keys, usize::MAX, |key, _| Ok(Some(key.to_vec())))?;
        found.surviving()?.into_iter().for_each(|key| self.tree.discard(key));

        let left = Catalog::new(self.tree, self.counters).first_deleted()?;
        self.counters.snapshots_mut().has_deleted = left.is_some();
        Ok(())
    }

    /// Begins or ends the time in which a snapshot is read in place of the live keys.
    pub fn set_restoring(&mut self, target: Option<Horizon>) {
        self.counters.snapshots_mut().restoring = target;
    }

    fn recount(&mut self, left: &[Snapshot]) {
        let counters = self.counters.snapshots_mut();
        let latest = left.last().map(|latest| latest.horizon);
        counters.is_unchanged &= latest == counters.latest;
        counters.latest = latest;
        counters.count = left.iter().filter(|snapshot| snapshot.kind != Kind::Undo).count() as u32;
    }
}
