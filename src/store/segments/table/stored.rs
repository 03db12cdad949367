//! How the table is stored: as a *base*, which is written to blocks now and then, plus the entries
//! that have changed since, which every commit record carries.
//!
//! Reading the base takes the entries of the segments that hold it. Writing the base changes just
//! those entries, so they are always among the changes in the record. Opening a pool therefore
//! reads the record, then the base, and never needs the base in order to read the base.

use std::collections::{BTreeMap, BTreeSet};

use super::Table;
use crate::clock;
use crate::store::format::{Address, Author, Entries, Record, ScrubHistory, SegmentId};
use crate::store::segments::changes::{NewBase, TableDraft};
use crate::store::segments::damage::KnownDamage;
use crate::store::segments::index::Index;
use crate::store::segments::totals::Totals;

/// The base is written again once this part of all entries has changed, if that is many.
const CHANGED_PART: usize = 64;

impl Table {
    /// The table as far as a record tells it, which is enough to read the base. `author` is the
    /// mount that will add to it.
    pub fn from_record(record: &Record, author: Author) -> Self {
        let mut table = Self {
            segments: BTreeMap::new(),
            empty: BTreeSet::new(),
            totals: Totals::default(),
            index: Index::default(),
            damage: KnownDamage::default(),
            scrub_position: None,
            scrub_history: ScrubHistory {
                unchecked_since: clock::seconds_since_1970(),
                last: None,
            },
            author,
            next_sequence: record.next_sequence,
            base: record.base.clone(),
            changed: record.changes.gone.iter().copied().collect(),
            carried: 0,
            base_must_move: false,
            version: 0,
            own_revision: 0,
            committed_revision: 0,
        };
        record.changes.present.iter().for_each(|segment| table.insert(segment.clone()));
        table
    }

    /// Adds the base's entries, except where the record had newer ones.
    pub fn load_base(&mut self, base: Entries) {
        for segment in base.present {
            if !self.changed.contains(&segment.id) {
                self.insert_unchanged(segment);
            }
        }
    }

    /// Has the next commit write the base anew, if part of it lies in this segment.
    pub fn move_base_out_of(&mut self, id: SegmentId) {
        if self.base.iter().any(|block| block.segment == id) {
            self.base_must_move = true;
            self.own_revision += 1;
        }
    }

    /// Whether the base should be written anew. A record carries at least `least_changes` first.
    pub fn is_new_base_due(&self, least_changes: usize) -> bool {
        let (changed, all) = (self.changed.len(), self.segments.len());
        // Where commits are frequent, carrying the same changes in each soon costs more than a base.
        let is_worth_it = changed > all / CHANGED_PART || self.carried > all;
        (changed > least_changes && is_worth_it) || self.base_must_move
    }

    /// Returns a new base, and counts changes from it on.
    pub fn begin_new_base(&mut self) -> NewBase {
        let (alive, mut encoded) = (Vec::from_iter(self.alive()), Vec::new());
        Entries::put_borrowed(alive.iter().copied(), &[], &mut encoded);

        // The synced lengths of these are not final yet, so the record has to carry them.
        let unsynced = alive.iter().filter(|segment| segment.durable < segment.len);
        let unsynced = unsynced.map(|segment| segment.id).collect();
        self.carried = 0;
        let changed_from_old = std::mem::replace(&mut self.changed, unsynced);
        NewBase { encoded: encoded.into(), changed_from_old }
    }

    /// Makes `blocks` the base, and frees the old one.
    pub fn finish_new_base(&mut self, blocks: Vec<Address>) {
        self.base_must_move = false;
        std::mem::replace(&mut self.base, blocks).into_iter().for_each(|old| self.free(old));
    }

    /// Goes back to the old base, and frees the `blocks` that were written of the new one.
    pub fn abandon_new_base(&mut self, mut new: NewBase, blocks: Vec<Address>) {
        self.changed.append(&mut new.changed_from_old);
        blocks.into_iter().for_each(|block| self.free(block));
    }

    pub fn draft(&self) -> TableDraft {
        let mut changes = Entries::default();
        for &id in &self.changed {
            match self.get(id).filter(|segment| !segment.dead) {
                Some(segment) => changes.present.push(segment.clone()),
                None => changes.gone.push(id),
            }
        }

        let dead = self.empty().filter(|segment| segment.dead).map(|segment| segment.id).collect();
        TableDraft { base: self.base.clone(), changes, dead, revision: self.revision() }
    }

    /// Brings drafted entries up to date with what has been learnt of their columns since. Their
    /// lengths and live bytes stay, since those must agree with the root that goes with them.
    pub fn refresh(&self, drafted: &mut Entries) {
        for drafted in &mut drafted.present {
            let (id, now) = (drafted.id, self.get(drafted.id));
            let Some(now) = now.filter(|now| now.durable >= drafted.len) else {
                panic!("a commit record would name stripes of segment {id} that are not durable");
            };
            drafted.columns.clone_from(&now.columns);
            drafted.damaged = now.damaged;
        }
    }

    /// Notes that the draft with this revision is in an acknowledged record.
    pub fn set_committed(&mut self, revision: u64) {
        self.committed_revision = revision;
        self.carried += self.changed.len();
    }
}
