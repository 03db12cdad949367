//! A segment that is being appended to.

use std::sync::Arc;

use super::column_writer::ColumnWriter;
use super::stripe::{Outgoing, UnsyncedStripe};
use super::syncs::PendingSync;
use crate::drive::{PAGE, PoolId};
use crate::store::format::{Class, Layout, MemberSlot, Segment, SegmentId, Stripe};
use crate::store::members::Roster;

/// Tree segments stay small, since what dies in an open segment cannot be given back.
const MOST_TREE_COLUMN: u64 = 8 << 20;

/// Each stream has an open segment of its own, so that blocks which tend to die together lie
/// together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// Data that users have just written.
    Fresh,
    /// Data that has outlived a segment.
    Moved,
    /// Data that is moved into the lanes of its files' drives.
    Grouped,
    Tree,
}

impl Stream {
    pub(super) fn class(self) -> Class {
        match self {
            Self::Fresh | Self::Moved | Self::Grouped => Class::Data,
            Self::Tree => Class::Tree,
        }
    }
}

pub(super) struct OpenSegment {
    id: SegmentId,
    layout: Arc<Layout>,
    slots: Vec<MemberSlot>,
    /// One for each column whose drive was present when the segment was begun.
    writers: Vec<ColumnWriter>,
    /// How many drives were present a moment earlier, when the segment was placed.
    planned_writers: usize,
    /// The membership generation at that time.
    generation: u64,
    /// The position after the last stripe.
    len: u32,
    /// The position at which the segment is full.
    limit: u32,
    /// The position up to which a sync has been started, and the bytes that were appended since.
    sync_started: u32,
    bytes_since_sync: usize,
}

impl OpenSegment {
    /// For a segment that has just been entered in the table.
    pub fn new(
        segment: &Segment,
        column_bytes: u64,
        absent_columns: usize,
        roster: &Roster,
    ) -> Self {
        let writers = segment.columns.iter().enumerate().filter_map(|(index, column)| {
            Some(ColumnWriter::new(roster.writable(column.slot)?, segment.file(index)))
        });
        let most = if segment.class == Class::Tree { MOST_TREE_COLUMN } else { u64::MAX };
        Self {
            id: segment.id,
            layout: segment.layout.clone(),
            slots: segment.columns.iter().map(|column| column.slot).collect(),
            writers: writers.collect(),
            planned_writers: segment.columns.len() - absent_columns,
            generation: roster.generation(),
            len: 0,
            limit: (column_bytes.min(most) / PAGE as u64) as u32,
            sync_started: 0,
            bytes_since_sync: 0,
        }
    }

    pub fn id(&self) -> SegmentId {
        self.id
    }

    pub fn layout(&self) -> &Arc<Layout> {
        &self.layout
    }

    /// The member of each column.
    pub fn slots(&self) -> &[MemberSlot] {
        &self.slots
    }

    pub fn is_full(&self) -> bool {
        self.len >= self.limit
    }

    pub fn bytes_since_sync(&self) -> usize {
        self.bytes_since_sync
    }

    /// Whether it may take another stripe. If the drives have changed, a new segment is better.
    pub fn may_grow(&self, generation: u64, slots_with_space: &[MemberSlot]) -> bool {
        self.generation == generation
            && self.writers.len() >= self.planned_writers
            && self.writers.iter().all(ColumnWriter::is_working)
            && self.slots.iter().all(|slot| slots_with_space.contains(slot))
    }

    /// Where a stripe of `len` bytes would go.
    pub fn next_stripe(&self, len: usize) -> Stripe {
        self.layout.stripe_for(self.len, len)
    }

    /// Queues a stripe's columns on their drives.
    pub fn send(&mut self, pool: PoolId, stripe: &Arc<UnsyncedStripe>) {
        let outgoing = Outgoing::new(stripe);
        self.writers.iter().for_each(|writer| writer.send(pool, &self.layout, &outgoing));
        self.len = stripe.stripe().end();
        self.bytes_since_sync += stripe.capacity();
    }

    /// Starts a sync of what has been sent since the last one, if anything has.
    pub fn start_sync(&mut self) -> Option<PendingSync> {
        let positions = self.sync_started..self.len;
        (self.sync_started, self.bytes_since_sync) = (self.len, 0);
        (!positions.is_empty()).then(|| PendingSync::start(self.id, positions, &self.writers))
    }
}
