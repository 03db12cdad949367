//! What the tree and the filesystem ask of the store: blocks, commits and space. Each method is
//! documented at the part that it delegates to.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::Store;
use crate::drive::Drive;
use crate::store::commit::Draft;
use crate::store::crypto::units;
use crate::store::error::Result;
use crate::store::format::{Address, SegmentId};
use crate::store::read::{Prefetched, Reading, Sequence};
use crate::store::segments::DueSegment;
use crate::store::space::{Compaction, FreeSpace, Usage};
use crate::store::write::{AppendTurn, Stream};

/// Reading and writing blocks.
impl Store {
    #[cfg(test)]
    pub fn read(&self, address: Address) -> Result<Bytes> {
        self.reader.begin_read(address).finish()
    }

    pub fn begin_read(&self, address: Address) -> Reading<'_> {
        self.reader.begin_read(address)
    }

    /// Reads a list of blocks as fast as the drives can stream them. See [`Sequence`].
    pub fn read_all(&self, blocks: impl IntoIterator<Item = Address>) -> Sequence<'_> {
        Sequence::new(&self.reader, blocks.into_iter().collect())
    }

    pub fn prefetch(&self, blocks: &[Address], most_bytes: usize) -> Vec<Prefetched> {
        self.reader.prefetch(blocks, most_bytes)
    }

    pub fn prefetch_capacity(&self) -> usize {
        self.reader.prefetch_capacity()
    }

    pub fn prefetch_room(&self) -> usize {
        self.reader.prefetch_room()
    }

    pub fn stripe_capacity(&self, stream: Stream) -> usize {
        self.log.stripe_capacity(stream)
    }

    pub fn take_turn(&self) -> Result<AppendTurn<'_>> {
        self.log.take_turn()
    }

    pub fn try_take_turn(&self) -> Option<Result<AppendTurn<'_>>> {
        self.log.try_take_turn()
    }

    pub fn append(
        &self,
        stream: Stream,
        (least, wanted): (usize, usize),
        fill: impl FnOnce(Address) -> Vec<Bytes>,
    ) -> Result<()> {
        self.log.append(stream, (least, wanted), fill)
    }

    pub fn throttle(&self) -> Result<()> {
        self.log.throttle()
    }

    pub fn wake(&self) {
        self.log.wake();
    }

    pub fn follows(&self, block: &Address, next: &Address) -> bool {
        let as_stored = |block: &Address| {
            if !self.sealing.is_encrypted() {
                return *block;
            }
            let [start, end] = [block.bytes().start, block.bytes().end].map(units::stored_len);
            Address { offset: start as u32, len: (end - start) as u32, ..*block }
        };
        let (block, next) = (as_stored(block), as_stored(next));
        self.segments.view().get(block.segment).is_some_and(|s| s.is_followed_by(&block, &next))
    }

    /// Whether a segment has live blocks.
    pub fn is_in_use(&self, id: SegmentId) -> bool {
        self.segments.view().get(id).is_some_and(|segment| segment.live > 0)
    }

    /// How many columns a segment has, if it exists.
    pub fn width_of(&self, id: SegmentId) -> Option<usize> {
        self.segments.view().get(id).map(|segment| segment.columns.len())
    }

    pub fn close_segments(&self, wanted: impl Fn(SegmentId) -> bool) {
        self.log.close_segments(wanted);
    }

    pub fn close_if_narrower(&self, stream: Stream, width: usize) {
        self.log.close_if_narrower(stream, width);
    }

    pub fn free(&self, address: Address) {
        self.segments.edit().free(address);
    }

    /// No block may be appended or freed while `in_use` is counted, or during this call.
    pub fn free_all_but(&self, in_use: BTreeMap<SegmentId, u64>) {
        self.segments.edit().free_all_but(in_use);
    }

    /// Closes a segment that is to be emptied, and has the next commit move the store's own blocks
    /// out of it.
    pub fn vacate(&self, id: SegmentId) {
        self.log.close_segments(|open| open == id);
        self.segments.edit().move_base_out_of(id);
    }

    /// Panics unless `blocks` are exactly what the segment table counts as live.
    #[cfg(test)]
    pub fn audit(&self, blocks: Vec<Address>) {
        crate::store::segments::audit(&self.segments.view(), blocks);
    }
}

/// Commits.
impl Store {
    pub fn wants_commit(&self) -> bool {
        self.committer.wants_commit()
    }

    pub fn is_record_stale(&self) -> bool {
        self.committer.is_record_stale()
    }

    pub fn emptied_segments(&self) -> Vec<SegmentId> {
        self.log.emptied_segments()
    }

    pub fn mark_dead(&self) -> Vec<SegmentId> {
        self.log.mark_dead()
    }

    pub fn prepare(&self) -> Result<Draft> {
        self.committer.prepare()
    }

    pub fn commit(&self, draft: Draft, root: Vec<u8>) -> Result<()> {
        let root = self.sealing.root_to_store(root, |epoch| self.segments.view().has_epoch(epoch));
        self.committer.commit(draft, root)
    }

    pub fn wait_for_deletions(&self) {
        self.committer.wait_for_deletions();
    }
}

/// Space.
impl Store {
    pub fn free_space(&self) -> FreeSpace {
        self.allocator.free_space()
    }

    pub fn usage(&self) -> Usage {
        self.allocator.usage()
    }

    /// The bytes that file data takes, before parity.
    pub fn file_data_bytes(&self) -> u64 {
        self.segments.view().file_data()
    }

    pub fn measure(&self) {
        self.log.measure();
    }

    /// Asks again, without waiting, the drives that have yet to report space which was freed.
    pub fn recheck_freed_space(&self) {
        self.log.start_measuring(Drive::is_slow_to_free_space);
    }

    pub fn explain_refusal(&self, own_reason: Option<String>) {
        self.allocator.explain_refusal(own_reason);
    }

    pub fn to_compact(&self, worth: f64, even_open: bool) -> Vec<DueSegment> {
        self.allocator.to_compact(worth, even_open)
    }

    pub fn is_safe_to_move(&self, victim: &DueSegment) -> bool {
        self.allocator.with_map(|map| Compaction::new(map).is_safe_to_move(victim))
    }

    /// Whether data written now would get every column of its code.
    pub fn writes_whole_stripes(&self) -> bool {
        self.allocator.with_map(|map| map.absent_columns() == 0)
    }

    pub fn whole_width(&self) -> Option<usize> {
        self.allocator.with_map(|map| map.whole_width())
    }

    pub fn would_widen_after_commit(&self) -> bool {
        self.allocator.with_map(|map| map.would_widen_after_commit())
    }
}
