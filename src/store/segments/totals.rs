//! Running totals over the segment table, so that asking for them never takes a scan.

use std::collections::BTreeMap;

use crate::store::format::{Class, MemberSlot, Segment};

/// The bytes of one member's column files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SlotUsage {
    /// The bytes that it has, or that are on their way to it.
    pub stored: u64,
    /// The bytes that have to be rebuilt on it.
    pub behind: u64,
}

impl SlotUsage {
    /// What its files take once they are complete.
    pub fn total(&self) -> u64 {
        self.stored + self.behind
    }
}

#[derive(Default)]
pub(super) struct Totals {
    slots: BTreeMap<MemberSlot, SlotUsage>,
    damaged: u64,
    file_data: u64,
    largest: u64,
}

impl Totals {
    pub fn of(&self, slot: MemberSlot) -> SlotUsage {
        self.slots.get(&slot).copied().unwrap_or_default()
    }

    /// How many segments hold live blocks and are damaged.
    pub fn damaged(&self) -> u64 {
        self.damaged
    }

    /// The live bytes of the segments that hold file data.
    pub fn file_data(&self) -> u64 {
        self.file_data
    }

    /// The most live bytes that any segment has held since the pool was opened.
    pub fn largest(&self) -> u64 {
        self.largest
    }

    pub fn add(&mut self, segment: &Segment) {
        self.largest = self.largest.max(segment.live);
        self.apply(segment, |total, part| *total += part);
    }

    pub fn subtract(&mut self, segment: &Segment) {
        self.apply(segment, |total, part| *total -= part);
    }

    fn apply(&mut self, segment: &Segment, change: impl Fn(&mut u64, u64)) {
        change(&mut self.damaged, (segment.damaged && segment.live > 0).into());
        change(&mut self.file_data, if segment.class == Class::Data { segment.live } else { 0 });

        for (index, column) in segment.columns.iter().enumerate() {
            let durable = segment.layout.file_len(index, segment.durable);
            let behind = durable.saturating_sub(segment.synced_bytes(index));
            let usage = self.slots.entry(column.slot).or_default();
            change(&mut usage.stored, segment.full_bytes(index) - behind);
            change(&mut usage.behind, if segment.dead { 0 } else { behind });
        }
    }
}
