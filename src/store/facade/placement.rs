//! What the layers above ask of the store about where blocks lie: in lanes, and on cache drives.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use super::Store;
use crate::drive::PAGE;
use crate::store::cache::{CacheDrive, CacheDrives};
use crate::store::error::Result;
use crate::store::format::{Address, Class, FileLayout, MemberSlot, Segment, SegmentId};
use crate::store::read::Reading;
use crate::store::repair::CacheFiller;
use crate::store::segments::DueSegment;
use crate::store::space::{Homes, LanePlacer};
use crate::store::status::Outlook;
use crate::store::write::{Lane, Waiting};

/// Lanes.
impl Store {
    pub fn file_layout(&self) -> FileLayout {
        self.members.view().settings().file_layout
    }

    /// The drive in whose lane a block is, if its segment is grouped.
    pub fn home_of(&self, block: &Address) -> Option<MemberSlot> {
        let table = self.segments.view();
        let segment = table.get(block.segment).filter(|segment| segment.grouped)?;
        let column = segment.lane_of(&self.sealing.as_stored(segment, block)?)?;
        Some(segment.columns[column].slot)
    }

    /// The data segments in use, each with about how many more bytes of blocks its stripes could hold.
    pub fn data_segments(&self) -> Vec<DueSegment> {
        let with_dead_bytes = |segment: &Segment| {
            let held = f64::from(segment.len) * PAGE as f64 * segment.layout.columns_of_data();
            DueSegment::new(segment, (held as u64).saturating_sub(segment.live))
        };
        let table = self.segments.view();
        table.in_use().filter(|segment| segment.class == Class::Data).map(with_dead_bytes).collect()
    }

    /// The data segments in use that have a column on a member.
    pub fn data_segments_on(&self, slot: MemberSlot) -> Vec<DueSegment> {
        let table = self.segments.view();
        let segments = table
            .in_groups(|it| it.class == Class::Data && it.live > 0 && it.column_on(slot).is_some());
        segments.into_iter().map(|segment| DueSegment::new(segment, segment.live)).collect()
    }

    /// Whether a member has space for another stripe of data. One that is away may have.
    pub fn has_space_on(&self, slot: MemberSlot) -> bool {
        self.allocator.with_map(|map| map.slots_with_space(Class::Data).contains(&slot))
    }

    /// The bytes that are free on a member.
    pub fn free_on(&self, slot: MemberSlot) -> u64 {
        self.allocator.with_map(|map| map.free_on(slot))
    }

    /// Every segment so far has a lower id than this.
    pub fn next_segment(&self) -> SegmentId {
        self.segments.view().next_id()
    }

    pub fn homes(&self, leaving: &BTreeMap<SegmentId, u64>) -> Option<Homes> {
        self.allocator.with_map(|map| LanePlacer::new(map).homes(leaving))
    }

    pub fn append_grouped(
        &self,
        queues: &BTreeMap<MemberSlot, Waiting>,
        fill: impl FnOnce(&[Lane]) -> Vec<Vec<Bytes>>,
    ) -> Result<()> {
        self.log.append_grouped(queues, fill)
    }

    /// The pool as it would be without the members that have these paths or ids.
    pub fn outlook(&self, without: &[PathBuf]) -> Result<Outlook<'_>> {
        Outlook::new((&self.members, &self.segments), &self.sealing, without)
    }
}

/// Cache drives.
impl Store {
    pub fn caches(&self) -> &CacheDrives {
        &self.caches
    }

    pub fn begin_cached_read(&self, address: Address) -> Reading<'_> {
        self.reader.begin_cached_read(address)
    }

    pub fn cache_filler(&self, cache: &Arc<CacheDrive>) -> Option<CacheFiller> {
        let reading = (self.reader.clone(), self.sealing.clone());
        CacheFiller::new((self.pool, self.segments.clone()), reading, cache)
    }
}
