//! Where some bytes of a file are stored: as they are, or inside a compressed frame.

use std::ops::Range;

use crate::store::Address;
use crate::wire::{self, Put, Reader};

/// The most bytes that a frame may decompress to. It bounds what a damaged entry can have allocated.
const MOST_CONTENT: u32 = 64 << 10;

/// The place of some consecutive bytes. Any part of them has a place too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// Of the bytes themselves, or of the whole frame that holds them.
    pub address: Address,
    frame: Option<InFrame>,
}

/// A range of a frame's *content*, which is what the frame decompresses to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct InFrame {
    content: u32,
    /// How much of the content was live when the frame was compressed. The rest is filler.
    used: u32,
    skip: u32,
    len: u32,
}

impl Place {
    pub fn plain(address: Address) -> Self {
        Self { address, frame: None }
    }

    /// All of a frame's content, of which `used` bytes are not filler.
    pub fn of_frame(address: Address, content: u64, used: u64) -> Self {
        assert!(
            u64::from(address.len) < used && used <= content && content <= MOST_CONTENT.into(),
            "a frame at {address:?} cannot hold {used} of {content} bytes"
        );
        let (content, used) = (content as u32, used as u32);
        Self { address, frame: Some(InFrame { content, used, skip: 0, len: content }) }
    }

    pub fn is_frame(&self) -> bool {
        self.frame.is_some()
    }

    /// How many bytes of a file are here.
    pub fn len(&self) -> u64 {
        self.frame.map_or(self.address.len, |frame| frame.len).into()
    }

    /// `len` of the bytes, from `skip` bytes in.
    pub fn part(&self, skip: u64, len: u64) -> Self {
        let Some(frame) = self.frame else {
            return Self::plain(self.address.part(skip, len));
        };
        assert!(skip + len <= self.len(), "a part reaches past the end of its block");
        let part = InFrame { skip: frame.skip + skip as u32, len: len as u32, ..frame };
        Self { frame: Some(part), ..*self }
    }

    /// The place of all that the address gives.
    pub fn whole(&self) -> Self {
        let frame = self.frame.map(|frame| InFrame { skip: 0, len: frame.content, ..frame });
        Self { frame, ..*self }
    }

    /// Where the bytes are within [`Place::whole`].
    pub fn within_whole(&self) -> Range<usize> {
        let skip = self.frame.map_or(0, |frame| frame.skip as usize);
        skip..skip + self.len() as usize
    }

    /// How many bytes of [`Place::whole`] were live when they were written.
    pub fn used(&self) -> u64 {
        self.frame.map_or(self.address.len, |frame| frame.used).into()
    }

    /// Whether no other bytes at this address can be live.
    pub fn is_alone(&self) -> bool {
        self.len() >= self.used()
    }

    /// The part of the stored bytes that is owed to `live` bytes of the content.
    pub fn share(&self, live: u64) -> u64 {
        u64::from(self.address.len) * live.min(self.used()) / self.used()
    }

    /// How many bytes count as live in the store while `live` bytes of the content are. A move never
    /// writes more: it either copies the frame, or writes those bytes as they are.
    pub fn charge(&self, live: u64) -> u64 {
        live.min(self.address.len.into())
    }

    /// Whether this is a frame that is worth compressing again once only `live` bytes of it are left.
    pub fn is_sparse(&self, live: u64) -> bool {
        self.is_frame() && (self.charge(live) == live || live <= self.used() - self.used() / 8)
    }

    /// Writes what follows the address, which is nothing for plain bytes.
    pub(super) fn put_frame(&self, out: &mut Vec<u8>) {
        if let Some(InFrame { content, used, skip, len }) = self.frame {
            [content, used, skip, len].into_iter().for_each(|number| out.number(number));
        }
    }

    pub(super) fn get_frame(address: Address, from: &mut Reader) -> wire::Result<Self> {
        if from.rest().is_empty() {
            return Ok(Self::plain(address));
        }

        let (content, used): (u32, u32) = (from.number()?, from.number()?);
        let (skip, len): (u32, u32) = (from.number()?, from.number()?);
        from.require(address.len < used && used <= content && content <= MOST_CONTENT)?;
        from.require((1..=used).contains(&len) && skip <= content - len)?;
        Ok(Self { address, frame: Some(InFrame { content, used, skip, len }) })
    }
}
