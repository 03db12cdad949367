//! A stretch of a file that is stored under consecutive block numbers.

use std::ops::Range;

use super::attr::Ino;
use super::keys::{FileKey, Part, Prefix};
use crate::wire::{self, Put, Reader};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Where it begins in its file.
    pub offset: u64,
    pub len: u64,
    /// The block number of its first byte.
    pub block: u64,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + self.len
    }

    pub fn offsets(&self) -> Range<u64> {
        self.offset..self.end()
    }

    /// The block numbers of its bytes.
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

    /// Extents are keyed by their ends, so the first key after an offset finds the one that holds it.
    pub fn key(&self, ino: Ino) -> Vec<u8> {
        Prefix::file(ino, Part::Extents).numbered(self.end())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut value = Vec::with_capacity(12);
        value.number(self.len);
        value.number(self.block);
        value
    }

    /// The extent that any key of a file stands for, if it is an extent's and has a value.
    pub fn of_key(key: &[u8], value: Option<&[u8]>) -> wire::Result<Option<Self>> {
        let key = FileKey::parse(key)?;
        let value = value.filter(|_| key.part == Part::Extents);
        value.map(|value| Self::decode(key.number()?, value)).transpose()
    }

    /// `end` is the number in the key.
    pub fn decode(end: u64, value: &[u8]) -> wire::Result<Self> {
        let mut from = Reader::new(value, "extent");
        let (len, block): (u64, u64) = (from.number()?, from.number()?);
        from.require((1..=end).contains(&len) && block.checked_add(len).is_some())?;
        Ok(Self { offset: end - len, len, block })
    }
}
