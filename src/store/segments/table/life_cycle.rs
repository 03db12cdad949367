//! The changes that take a segment from its beginning to its deletion.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::Table;
use crate::store::format::{Address, Column, ColumnFile, Segment, SegmentId, Stripe};
use crate::store::segments::changes::NewSegment;

impl Table {
    /// Enters an open segment with no stripes.
    pub fn begin(&mut self, new: NewSegment) -> &Segment {
        let NewSegment { class, layout, mut slots, narrow, grouped } = new;
        let (id, distinct) = (self.next_id(), slots.iter().collect::<BTreeSet<_>>().len());
        assert!(self.get(id).is_none(), "the id of segment {id} was given out twice");
        assert!(
            distinct == slots.len() && distinct == layout.width(),
            "segment {id} does not have a drive of its own for each column"
        );
        self.next_sequence = self.next_sequence.wrapping_add(1);

        // Columns differ in height and in how often they are read, so the drives take turns.
        if !grouped {
            slots.rotate_left(id.sequence as usize % layout.width());
        }
        self.insert(Segment {
            id,
            salt: self.author.salt,
            class,
            layout,
            columns: slots.into_iter().map(|slot| Column { slot, synced: 0 }).collect(),
            len: 0,
            live: 0,
            narrow,
            damaged: false,
            grouped,
            durable: 0,
            open: true,
            dead: false,
            last_lowered: 0,
        });
        &self.segments[&id]
    }

    /// Has the next segment begin a new folder.
    #[cfg(test)]
    pub fn skip_to_next_folder(&mut self) {
        let folder = crate::store::format::Folder::of(self.next_id());
        self.next_sequence = folder.ids(0).end().sequence + 1;
    }

    /// Adds a stripe that holds `live` bytes of blocks.
    pub fn append(&mut self, id: SegmentId, stripe: Stripe, live: u64) {
        let is_at_end = |segment: &Segment| segment.open && segment.len == stripe.start;
        assert!(
            stripe.is_valid() && !self.is_gone(id) && self.get(id).is_some_and(is_at_end),
            "a stripe was appended to segment {id} other than at its open end"
        );
        self.update(id, |segment| {
            segment.len = stripe.end();
            segment.live += live;
        });
    }

    /// Notes that no more stripes will be appended.
    pub fn close(&mut self, id: SegmentId) {
        self.update(id, |segment| segment.open = false);
    }

    /// Raises a column's synced length over `positions`, which have been written and synced.
    /// Returns false, and changes nothing, if the column lacks something before them.
    pub fn raise_synced(&mut self, file: ColumnFile, positions: &Range<u32>) -> bool {
        let (id, column) = (file.segment, file.column);
        let Some(segment) = self.get(id).filter(|s| s.columns[column].synced >= positions.start)
        else {
            return false;
        };
        assert!(positions.end <= segment.len, "segment {id} was synced past its end");

        // The first sync of a stripe is committed with the blocks in it. A rebuild has no such
        // commit to count on.
        let is_rebuild = !segment.dead && positions.start < segment.durable;
        self.own_revision += u64::from(is_rebuild);
        self.update(id, |segment| {
            let synced = &mut segment.columns[column].synced;
            *synced = positions.end.max(*synced);
        });
        true
    }

    /// Notes that the stripes before `end` need no longer be kept in memory.
    pub fn set_durable(&mut self, id: SegmentId, end: u32) {
        self.update(id, |segment| {
            assert!(
                end <= segment.len && segment.is_decodable_to(end),
                "stripes of segment {id} were dropped from memory before enough drives had them"
            );
            segment.durable = end.max(segment.durable);
        });
    }

    /// Notes that a block, or part of one, will not be read again after the next commit.
    pub fn free(&mut self, address: Address) {
        self.update(address.segment, |segment| {
            let (id, freed) = (segment.id, u64::from(address.len));
            assert!(freed <= segment.live, "more bytes were freed than segment {id} has live");
            segment.live -= freed;
        });
    }

    /// Frees all but the table's own blocks and `in_use`, which has each segment's bytes.
    pub fn free_all_but(&mut self, mut in_use: BTreeMap<SegmentId, u64>) {
        for block in &self.base {
            *in_use.entry(block.segment).or_default() += u64::from(block.len);
        }

        let excess = self.alive().filter_map(|segment| {
            let counted = in_use.get(&segment.id).copied().unwrap_or(0);
            (counted < segment.live).then_some((segment.id, counted))
        });
        for (id, counted) in excess.collect::<Vec<_>>() {
            self.update(id, |segment| segment.live = counted);
        }
    }

    /// Leaves a segment out of the next commit record. Its stripes no longer have to be synced.
    pub fn mark_dead(&mut self, id: SegmentId) {
        self.update(id, |segment| {
            assert!(
                segment.live == 0 && !segment.open,
                "segment {id} was marked dead while in use"
            );
            segment.dead = true;
            segment.durable = segment.len;
        });
    }

    /// Forgets a dead segment that an acknowledged record has left out, and returns its entry.
    pub fn delete(&mut self, id: SegmentId) -> Option<Segment> {
        self.damage.forget(id);
        self.remove(id).inspect(|segment| {
            assert!(segment.dead && segment.live == 0, "segment {id} was deleted while in use");
        })
    }
}
