//! An entry of the block table.

use std::ops::Range;

use super::keys::Prefix;
use crate::store::Address;
use crate::wire::{self, Put, Reader};

/// A run of block numbers, and the address of their bytes. Each byte has a number of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// The number of the first byte.
    pub start: u64,
    /// How many extents refer to these bytes.
    pub refs: u64,
    /// How many of those are in the history.
    pub saved_refs: u64,
    pub address: Address,
}

impl Block {
    pub fn end(&self) -> u64 {
        self.start + u64::from(self.address.len)
    }

    pub fn numbers(&self) -> Range<u64> {
        self.start..self.end()
    }

    /// How many extents of live files refer to it.
    pub fn live_refs(&self) -> u64 {
        self.refs - self.saved_refs
    }

    /// Its bytes, if only the history refers to them.
    pub fn held_bytes(&self) -> u64 {
        if self.refs > 0 && self.live_refs() == 0 { self.address.len.into() } else { 0 }
    }

    /// The part whose numbers are in a range.
    pub fn clip(&self, numbers: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(numbers.start), self.end().min(numbers.end));
        (start < end).then(|| Self {
            start,
            address: self.address.part(start - self.start, end - start),
            ..*self
        })
    }

    /// A block is keyed by its end, so the first key after a number finds the block that holds it.
    pub fn key(&self) -> Vec<u8> {
        Prefix::blocks().numbered(self.end())
    }

    /// Panics on a block that [`Block::decode`] would refuse.
    pub fn encode(&self) -> Vec<u8> {
        assert!(
            self.refs > 0 && self.saved_refs <= self.refs && self.address.len > 0,
            "storing an unused or empty block: {self:?}"
        );

        let mut value = Vec::with_capacity(Address::MOST_BYTES + 1);
        value.number(self.refs);
        self.address.put(&mut value);
        if self.saved_refs > 0 {
            value.number(self.saved_refs);
        }
        value
    }

    /// `end` is the number in the key.
    pub fn decode(end: u64, value: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(value, "block");
        let (refs, address) = (from.number()?, Address::get(from)?);
        let start = end.checked_sub(address.len.into()).ok_or(from.malformed())?;
        let saved_refs = if from.rest().is_empty() { 0 } else { from.number()? };
        from.require(refs > 0 && saved_refs <= refs)?;
        Ok(Self { start, refs, saved_refs, address })
    }
}
