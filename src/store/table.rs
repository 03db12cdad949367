//! The segment table: one small entry per segment, all in memory.
//!
//! On the drives it is a snapshot, stored as blocks, plus the entries that changed since, stored in
//! the commit record. Writing the snapshot changes the entries of the segments that take it, so
//! those are always among the record's, and opening a pool has no loop to untie.

use std::collections::{BTreeMap, BTreeSet};

use super::address::{Address, SegmentId};
use super::flaws::Flaws;
use super::layout::{Layout, Layouts};
use super::ledger::Ledger;
use super::segment::Segment;
use crate::wire::{self, Put, Reader};

#[derive(Default)]
pub struct Table {
    segments: BTreeMap<SegmentId, Segment>,
    pub ledger: Ledger,
    pub flaws: Flaws,
    /// Rises with every change of an entry.
    pub version: u64,
    pub snapshot: Vec<Address>,
    /// Segments whose entries differ from the snapshot's, or that have gone.
    pub changed: BTreeSet<SegmentId>,
    /// Segments with no live bytes.
    pub empty: BTreeSet<SegmentId>,
    /// The snapshot lies in a segment that is being emptied.
    pub snapshot_must_move: bool,
    /// How many times a `good` mark has been lowered, and how many of those are committed.
    pub losses: u64,
    pub losses_saved: u64,
}

/// Entries as they are stored: a whole table, or changes to one.
#[derive(Clone, Default)]
pub struct Entries {
    pub present: Vec<Segment>,
    pub gone: Vec<SegmentId>,
}

impl Entries {
    pub fn put(&self, out: &mut Vec<u8>) {
        let mut layouts = Layouts::default();
        let mut entries = Vec::new();
        entries.list(self.present.iter(), |out, segment| segment.put(&mut layouts, out));
        out.list(layouts.0.iter(), |out, layout| out.blob(&layout.encoded));
        out.extend(entries);
        out.list(self.gone.iter(), |out, id| id.put(out));
    }

    pub fn get(from: &mut Reader) -> wire::Result<Self> {
        let layouts = Layouts(from.list(|from| Layout::decode(from.blob()?))?);
        Ok(Self {
            present: from.list(|from| Segment::get(&layouts, from))?,
            gone: from.list(SegmentId::get)?,
        })
    }
}

impl Table {
    /// The table as far as a record tells it: enough to read the snapshot.
    pub fn from_record(snapshot: Vec<Address>, changes: Entries) -> Self {
        let mut table =
            Self { snapshot, changed: changes.gone.into_iter().collect(), ..Self::default() };
        changes.present.into_iter().for_each(|s| table.insert(s));
        table
    }

    /// Adds the snapshot's entries, where the record had none newer.
    pub fn underlay(&mut self, snapshot: Entries) {
        for segment in snapshot.present {
            let id = segment.id;
            if !self.changed.contains(&id) {
                self.insert(segment);
                self.changed.remove(&id);
            }
        }
    }

    pub fn get(&self, id: SegmentId) -> Option<&Segment> {
        self.segments.get(&id)
    }

    pub fn len(&self) -> usize {
        self.segments.len()
    }

    /// Dead segments too, since their files are still there.
    pub fn all(&self) -> impl Iterator<Item = &Segment> {
        self.segments.values()
    }

    pub fn alive(&self) -> impl Iterator<Item = &Segment> {
        self.all().filter(|segment| !segment.dead)
    }

    pub fn insert(&mut self, segment: Segment) {
        let id = segment.id;
        self.remove(id);
        self.ledger.add(&segment);
        self.segments.insert(id, segment);
        self.update(id, |_| {});
    }

    /// Changes an entry, if it is there.
    pub fn update(&mut self, id: SegmentId, change: impl FnOnce(&mut Segment)) {
        let Some(segment) = self.segments.get_mut(&id) else {
            return;
        };
        self.ledger.subtract(segment);
        change(segment);
        self.ledger.add(segment);
        self.version += 1;
        self.changed.insert(id);
        if segment.live == 0 {
            self.empty.insert(id);
        } else {
            self.empty.remove(&id);
        }
    }

    pub fn remove(&mut self, id: SegmentId) -> Option<Segment> {
        self.version += 1;
        self.empty.remove(&id);
        self.segments.remove(&id).inspect(|segment| self.ledger.subtract(segment))
    }

    /// Notes that a column's file is not what its mark says. It will be rebuilt from the start,
    /// but only once this is committed: a half-rebuilt file must not meet the old mark.
    pub fn lose(&mut self, id: SegmentId, column: usize) {
        self.losses += 1;
        let loss = self.losses;
        self.update(id, |segment| {
            segment.columns[column].good = 0;
            segment.last_loss = loss;
        });
    }

    /// Whether a segment that holds live blocks has a stripe that no drive's return would mend.
    pub fn has_proven_damage(&self) -> bool {
        let is_damaged = |id| self.get(id).is_some_and(|s| s.damaged && s.live > 0);
        let unproven = self.flaws.iter().filter(|&(id, known)| known.unproven && is_damaged(id));
        self.ledger.damaged > unproven.count() as u64
    }

    /// The entries that differ from the snapshot's.
    pub fn changes(&self) -> Entries {
        let mut entries = Entries::default();
        for &id in &self.changed {
            match self.get(id).filter(|segment| !segment.dead) {
                Some(segment) => entries.present.push(segment.clone()),
                None => entries.gone.push(id),
            }
        }
        entries
    }
}
