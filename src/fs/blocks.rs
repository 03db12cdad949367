//! The block table: where stored bytes are, and how many extents use them.
//!
//! Each stored byte has a number that it keeps for life. Extents name these numbers, so moving
//! bytes touches only this table. An entry is split when part of it is overwritten or shared, so
//! what is live is known to the byte.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::Result;
use super::gaps::Partial;
use super::keys::Prefix;
use super::state::State;
use crate::store::{Address, SegmentId};
use crate::wire::{self, Malformed, Put, Reader};

/// The most runs in one manifest entry.
const MANIFEST_RUNS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// The number of its first byte.
    pub start: u64,
    pub refs: u64,
    pub address: Address,
}

/// A manifest entry's key, and the runs of block numbers that it lists.
pub type Manifest = (Vec<u8>, Vec<Range<u64>>);

impl Block {
    pub fn end(&self) -> u64 {
        self.start + u64::from(self.address.len)
    }

    /// The part whose numbers are in a range.
    pub fn clip(&self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| Self {
            start,
            refs: self.refs,
            address: self.address.part(start - self.start, end - start),
        })
    }

    pub fn decode(end: u64, value: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(value, "block");
        let (refs, address) = (from.number()?, Address::get(from)?);
        let start = end.checked_sub(address.len.into()).ok_or(from.malformed())?;
        from.require(refs > 0)?;
        Ok(Self { start, refs, address })
    }
}

impl State {
    fn find_blocks(&self, range: &Range<u64>) -> Result<Partial<Block>> {
        self.collect_runs(&Prefix::blocks(), range, usize::MAX, |end, value| {
            Block::decode(end, value).map(|block| (block.start, block))
        })
    }

    /// The entries that overlap a range of numbers, whole.
    pub fn blocks(&self, range: &Range<u64>) -> Result<Vec<Block>> {
        self.find_blocks(range)?.whole()
    }

    /// The entries under an extent, which leave no gap.
    pub fn blocks_under(&self, range: &Range<u64>) -> Result<Vec<Block>> {
        let blocks = self.blocks(range)?;
        let mut clipped = blocks.iter().filter_map(|block| block.clip(range));
        let end = clipped.try_fold(range.start, |at, b| (at == b.start).then(|| b.end()));
        if end != Some(range.end) {
            return Err(Malformed("block table").into());
        }
        Ok(blocks)
    }

    pub fn put_block(&mut self, block: &Block) {
        let mut value = Vec::with_capacity(Address::MOST_BYTES + 1);
        value.number(block.refs);
        block.address.put(&mut value);
        self.tree.put(Prefix::blocks().numbered(block.end()), value);
    }

    /// Keeps the parts of an entry that are outside a range as entries of their own.
    pub fn split_around(&mut self, block: &Block, range: &Range<u64>) {
        for outside in [0..range.start, range.end..u64::MAX] {
            block.clip(&outside).inspect(|part| self.put_block(part));
        }
    }

    /// Counts one more or one fewer user of a range of numbers. Entries that are lost for good do
    /// not keep a file from letting go of the others.
    pub fn count_use(&mut self, range: &Range<u64>, change: i64) -> Result<()> {
        let blocks = match change {
            ..0 => self.find_blocks(range)?.surviving()?,
            _ => self.blocks_under(range)?,
        };
        for block in blocks {
            self.split_around(&block, range);
            let Some(mut inside) = block.clip(range) else {
                continue;
            };
            inside.refs = inside.refs.saturating_add_signed(change);
            if inside.refs > 0 {
                self.put_block(&inside);
            } else {
                self.tree.delete(Prefix::blocks().numbered(inside.end()));
                self.freed.push(inside.address);
            }
        }
        Ok(())
    }

    /// Records which numbers went into a stripe, so that its live blocks can be found from its
    /// segment. A manifest is never updated: the block table tells which of them are still there.
    pub fn put_manifest(&mut self, stripe: Address, mut runs: Vec<Range<u64>>) {
        runs.dedup_by(|next, run| {
            let joins = run.end == next.start;
            run.end = if joins { next.end } else { run.end };
            joins
        });
        let prefix = Prefix::manifest(stripe.segment, stripe.stripe.start);
        for (index, runs) in runs.chunks(MANIFEST_RUNS).enumerate() {
            let (key, mut value) = (prefix.numbered(index as u64), Vec::new());
            value.list(runs.iter(), |out, run| {
                out.number(run.start);
                out.number(run.end - run.start);
            });
            self.tree.put(key, value);
        }
    }

    /// Makes the manifests that lie in gaps anew, from the block table.
    pub fn restore_manifests(&mut self) -> Result<()> {
        let mut stripes = BTreeMap::<_, (Address, Vec<_>)>::new();
        let mut has_gap = HashMap::new();
        let keys = |address: &Address| Prefix::manifest(address.segment, address.stripe.start);

        let blocks = Prefix::blocks();
        self.collect_past_gaps(blocks.all(), usize::MAX, |key, value| {
            let block = Block::decode(blocks.number_in(key)?, value)?;
            let stripe = (block.address.segment, block.address.stripe);
            let is_lost = *has_gap.entry(stripe).or_insert_with(|| {
                let keys = keys(&block.address).all();
                self.tree.scan(&keys.start, &keys.end, |_, _| Ok(true)).is_err()
            });
            if is_lost {
                let (_, runs) = stripes.entry(stripe).or_insert((block.address, Vec::new()));
                runs.push(block.start..block.end());
            }
            Ok(None::<()>)
        })?;

        for (address, runs) in stripes.into_values() {
            self.delete_all(&keys(&address))?;
            self.put_manifest(address, runs);
        }
        Ok(())
    }

    /// The first manifest entry of a segment after a key.
    pub fn next_manifest(
        &self,
        segment: SegmentId,
        after: Option<&[u8]>,
    ) -> Result<Option<Manifest>> {
        let prefix = Prefix::manifests(segment);
        let from = after.map_or(prefix.named(b""), |key| [key, &[0]].concat());
        let mut found = self.collect((&prefix, &from), 1, |key, value| {
            let runs = Reader::new(value, "manifest").list(|from| {
                let start: u64 = from.number()?;
                let end = start.checked_add(from.number()?).filter(|&end| end > start);
                Ok(start..end.ok_or(from.malformed())?)
            });
            Ok((key.to_vec(), runs?))
        })?;
        Ok(found.pop())
    }
}
