//! Reading a list of blocks that is known in advance.

use std::collections::VecDeque;

use bytes::Bytes;

use super::batch::Prefetched;
use super::reader::StripeReader;
use crate::store::error::Result;
use crate::store::format::Address;

/// The least that one batch may take, however full the read cache is.
const LEAST_BATCH: usize = 8 << 20;
/// The most blocks in one batch, since other batches wait while it is planned.
const MOST_BLOCKS: usize = 2048;

/// Gives each block's bytes in turn, and reads the later ones ahead in large batches. The list may be
/// of any length and in any order. The longer it is, the less the disks seek.
pub struct Sequence<'a> {
    reader: &'a StripeReader,
    blocks: Vec<Address>,
    /// The index of the block to give next.
    next: usize,
    /// The handles of that block and of those that follow it.
    ahead: VecDeque<Prefetched>,
    /// The next batch begins when only this many handles are left.
    low_mark: usize,
}

impl<'a> Sequence<'a> {
    pub fn new(reader: &'a StripeReader, blocks: Vec<Address>) -> Self {
        Self { reader, blocks, next: 0, ahead: VecDeque::new(), low_mark: 0 }
    }

    fn start_batch(&mut self) {
        let rest = &self.blocks[self.next + self.ahead.len()..];
        if !rest.is_empty() {
            let bytes = (self.reader.prefetch_room() / 3).max(LEAST_BATCH);
            let batch = self.reader.prefetch(&rest[..rest.len().min(MOST_BLOCKS)], bytes);
            self.low_mark = batch.len() / 2;
            self.ahead.extend(batch);
        }
    }
}

impl Iterator for Sequence<'_> {
    type Item = Result<Bytes>;

    fn next(&mut self) -> Option<Result<Bytes>> {
        let block = *self.blocks.get(self.next)?;
        if self.ahead.len() <= self.low_mark {
            self.start_batch();
        }

        let _prefetched = self.ahead.pop_front();
        self.next += 1;
        Some(self.reader.begin_read(block).finish())
    }
}
