//! A file's extents: which of its bytes are stored, and under which block numbers.

use std::ops::Range;

use super::gaps::Partial;
use super::keys::{Part, Prefix};
use super::state::State;
use super::{Attr, Ino, Result};
use crate::store::Address;
use crate::wire::{self, Put, Reader};

/// How many extents one step of a long operation handles.
pub const BATCH: usize = 512;

#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub offset: u64,
    pub len: u64,
    /// The number of its first byte in the block table.
    pub block: u64,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + self.len
    }

    pub fn numbers(&self) -> Range<u64> {
        self.block..self.block + self.len
    }

    /// The part whose offsets are in a range.
    pub fn clip(&self, range: &Range<u64>) -> Option<Self> {
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
        (offset < end).then(|| Self {
            offset,
            len: end - offset,
            block: self.block + (offset - self.offset),
        })
    }

    fn decode(end: u64, value: &[u8]) -> wire::Result<Self> {
        let mut from = Reader::new(value, "extent");
        let (len, block): (u64, u64) = (from.number()?, from.number()?);
        from.require((1..=end).contains(&len) && block.checked_add(len).is_some())?;
        Ok(Self { offset: end - len, len, block })
    }
}

impl State {
    pub fn find_extents(
        &self,
        ino: Ino,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Partial<Extent>> {
        self.collect_runs(&Prefix::file(ino, Part::Extents), range, limit, |end, value| {
            Extent::decode(end, value).map(|extent| (extent.offset, extent))
        })
    }

    /// The first `limit` extents that overlap a range, whole.
    pub fn extents(&self, ino: Ino, range: &Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        self.find_extents(ino, range, limit)?.whole()
    }

    /// Fails if the tree has a gap where the extents of a range belong. New extents could not be
    /// stored there, and a new hole could not be told from lost data.
    pub fn require_storable_extents(&self, ino: Ino, range: &Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let prefix = Prefix::file(ino, Part::Extents);
        let goes_on = |key: &[u8], _: &[u8]| Ok(prefix.number_in(key)? < range.end);
        Ok(self.tree.scan(&prefix.numbered(range.start + 1), &prefix.end(), goes_on)?)
    }

    /// Where one step over a range has to end, so as to cover no more than a batch of extents.
    pub fn step_end(&self, ino: Ino, range: &Range<u64>) -> Result<u64> {
        let extents = self.extents(ino, range, BATCH)?;
        Ok(extents.get(BATCH - 1).map_or(range.end, |last| last.end().min(range.end)))
    }

    pub fn put_extent(&mut self, ino: Ino, extent: &Extent) {
        let mut value = Vec::with_capacity(12);
        value.number(extent.len);
        value.number(extent.block);
        self.tree.put(Prefix::file(ino, Part::Extents).numbered(extent.end()), value);
    }

    /// The stored bytes within a range: the offset and the address of each piece, in order.
    pub fn locate(&self, ino: Ino, range: &Range<u64>) -> Result<Vec<(u64, Address)>> {
        let extents = self.extents(ino, range, usize::MAX)?;
        let mut pieces = Vec::new();
        for extent in extents.iter().filter_map(|extent| extent.clip(range)) {
            let blocks = self.blocks_under(&extent.numbers())?.into_iter();
            let blocks = blocks.filter_map(|block| block.clip(&extent.numbers()));
            pieces.extend(blocks.map(|b| (extent.offset + (b.start - extent.block), b.address)));
        }
        Ok(pieces)
    }

    /// Makes a range a hole. It changes the buffer, so nothing that can fail may follow it.
    pub fn punch(&mut self, file: &mut Attr, range: &Range<u64>) -> Result<()> {
        let mut dropped = 0;
        for extent in self.extents(file.ino, range, usize::MAX)? {
            for outside in [0..range.start, range.end..u64::MAX] {
                extent.clip(&outside).inspect(|part| self.put_extent(file.ino, part));
            }
            if let Some(inside) = extent.clip(range) {
                self.tree.delete(Prefix::file(file.ino, Part::Extents).numbered(inside.end()));
                self.count_use(&inside.numbers(), -1)?;
                dropped += inside.len;
            }
        }
        let buffered = self.buffer.remove(file.ino, range);
        if !self.buffer.is_empty() {
            self.buffer.overwritten += buffered as usize;
        }
        file.stored = file.stored.saturating_sub(dropped + buffered);
        Ok(())
    }
}
