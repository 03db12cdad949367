//! Where a block is: its segment, its stripe, and its bytes in the stripe.

use std::fmt;

use crate::wire::{self, Put, Reader};

/// The epoch of the mount that began a segment, and the segment's number in the whole pool. An id is
/// never used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SegmentId {
    pub epoch: u32,
    pub sequence: u32,
}

impl SegmentId {
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.number(self.epoch);
        out.number(self.sequence);
    }

    pub(super) fn get(from: &mut Reader) -> wire::Result<Self> {
        Ok(Self { epoch: from.number()?, sequence: from.number()? })
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:08x}{:08x}", self.epoch, self.sequence)
    }
}

/// Where a stripe lies in its segment. Both numbers count pages of the tallest column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Stripe {
    pub start: u32,
    pub span: u32,
}

impl Stripe {
    /// The last position of any segment. It keeps a column file under 2 GiB.
    pub const MOST_END: u32 = 1 << 18;
    pub const MOST_SPAN: u32 = 1 << 12;

    pub fn end(&self) -> u32 {
        self.start + self.span
    }

    pub fn is_valid(&self) -> bool {
        (1..=Self::MOST_SPAN).contains(&self.span) && self.start <= Self::MOST_END - self.span
    }
}

/// Where a block is. Any part of a block is a block too, since checksums cover pages rather than blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    pub segment: SegmentId,
    pub stripe: Stripe,
    pub offset: u32,
    pub len: u32,
}

/// The only transform so far: the bytes as they are.
const PLAIN: u8 = 0;

impl Address {
    /// The most bytes that [`Address::put`] writes.
    pub const MOST_BYTES: usize = 26;

    /// `len` bytes of this block, from `skip` bytes in.
    pub fn part(&self, skip: u64, len: u64) -> Self {
        assert!(skip + len <= self.len.into(), "a part reaches past the end of its block");
        Self { offset: self.offset + skip as u32, len: len as u32, ..*self }
    }

    /// Where the block lies among the bytes of its stripe.
    pub fn bytes(&self) -> std::ops::Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        self.segment.put(out);
        for number in [self.stripe.start, self.stripe.span, self.offset, self.len] {
            out.number(number);
        }
        out.push(PLAIN);
    }

    pub fn get(from: &mut Reader) -> wire::Result<Self> {
        let address = Self {
            segment: SegmentId::get(from)?,
            stripe: Stripe { start: from.number()?, span: from.number()? },
            offset: from.number()?,
            len: from.number()?,
        };
        let plain = from.array()? == [PLAIN];
        let fits = address.len > 0 && address.offset.checked_add(address.len).is_some();
        from.require(plain && fits && address.stripe.is_valid())?;
        Ok(address)
    }
}
