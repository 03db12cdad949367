//! An entry of the block table.

use std::ops::Range;

use super::keys::Prefix;
use super::place::Place;
use crate::store::Address;
use crate::wire::{self, Put, Reader};

/// A run of block numbers, and the place of their bytes. Each byte has a number of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// The number of the first byte.
    pub start: u64,
    /// How many extents refer to these bytes.
    pub refs: u64,
    /// How many of those are in the history.
    pub saved_refs: u64,
    pub place: Place,
}

impl Block {
    /// One that a single extent of a live file refers to.
    pub fn new(start: u64, place: Place) -> Self {
        Self { start, refs: 1, saved_refs: 0, place }
    }

    pub fn len(&self) -> u64 {
        self.place.len()
    }

    pub fn end(&self) -> u64 {
        self.start + self.len()
    }

    pub fn numbers(&self) -> Range<u64> {
        self.start..self.end()
    }

    /// How many extents of live files refer to it.
    pub fn live_refs(&self) -> u64 {
        self.refs - self.saved_refs
    }

    /// Its share of the stored bytes, if only the history refers to it.
    pub fn held_bytes(&self) -> u64 {
        if self.refs > 0 && self.live_refs() == 0 { self.place.share(self.len()) } else { 0 }
    }

    /// The part whose numbers are in a range.
    pub fn clip(&self, numbers: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(numbers.start), self.end().min(numbers.end));
        (start < end).then(|| Self {
            start,
            place: self.place.part(start - self.start, end - start),
            ..*self
        })
    }

    /// All that its address gives, live or not. The bytes of a frame have consecutive numbers, so
    /// every other block in the same frame lies within this.
    pub fn whole(&self) -> Self {
        let start = self.start - self.place.within_whole().start as u64;
        Self { start, place: self.place.whole(), ..*self }
    }

    /// A block is keyed by its end, so the first key after a number finds the block that holds it.
    pub fn key(&self) -> Vec<u8> {
        Prefix::blocks().numbered(self.end())
    }

    /// Panics on a block that [`Block::decode`] would refuse.
    pub fn encode(&self) -> Vec<u8> {
        assert!(
            self.refs > 0
                && self.saved_refs <= self.refs
                && (1..=self.place.used()).contains(&self.len()),
            "storing an unused or empty block: {self:?}"
        );

        let mut value = Vec::with_capacity(Address::MOST_BYTES + 14);
        value.number(self.refs);
        self.place.address.put(&mut value);
        if self.saved_refs > 0 || self.place.is_frame() {
            value.number(self.saved_refs);
        }
        self.place.put_frame(&mut value);
        value
    }

    /// `end` is the number in the key.
    pub fn decode(end: u64, value: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(value, "block");
        let (refs, address) = (from.number()?, Address::get(from)?);
        let saved_refs = if from.rest().is_empty() { 0 } else { from.number()? };
        let place = Place::get_frame(address, from)?;

        // The numbers of the whole frame have to exist too.
        let within = place.within_whole();
        let first = end.checked_sub(within.end as u64).ok_or(from.malformed())?;
        from.require(first.checked_add(place.whole().len()).is_some())?;
        from.require(refs > 0 && saved_refs <= refs)?;
        Ok(Self { start: first + within.start as u64, refs, saved_refs, place })
    }
}

#[test]
fn damaged_entries_of_frames_are_refused_or_safe_to_use() {
    let mut address = Address { len: 900, ..Address::default() };
    address.stripe.span = 1;
    let sample = Block::new(70_000, Place::of_frame(address, 65_536, 40_000).part(300, 5000));
    assert_eq!(Block::decode(sample.end(), &sample.encode()), Ok(sample));

    crate::sim::fuzz::fuzz(&sample.encode(), |bytes| {
        let check = |block: &Block| {
            let whole = block.whole();
            assert!(!block.place.is_frame() || whole.len() <= 65_536);
            assert_eq!(whole.clip(&block.numbers()), Some(*block));
            assert_eq!(Block::decode(block.end(), &block.encode()).as_ref(), Ok(block));
        };
        Block::decode(sample.end(), bytes).inspect(check).is_ok()
    });
}
