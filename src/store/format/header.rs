//! The fixed-size header of a commit record. It has a checksum of its own, so that even a record
//! that is torn, or of a later format, still says who wrote it.

use std::hash::Hasher;

use twox_hash::XxHash3_64;

use super::notes::Notes;
use super::version::{FORMAT, Features};
use crate::drive::{Buffer, PAGE, PoolId};
use crate::wire::{self, Reader};

const MAGIC: &[u8; 8] = b"PEELFSCR";
pub const HEADER_BYTES: usize = 64;
pub const MOST_RECORD_BYTES: usize = 16 << 20;

/// The mount that wrote a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Author {
    /// The mount's number. A later mount that sees it takes a higher one.
    pub epoch: u32,
    /// A random number, which tells apart two mounts that took the same epoch on different drives.
    pub salt: u32,
}

pub struct Header {
    pub author: Author,
    body_len: usize,
    format: u32,
    pub(super) features: Features,
    body_checksum: u64,
}

impl Header {
    /// Returns `None` unless the bytes begin with a whole header of this pool.
    pub fn decode(pool: PoolId, bytes: &[u8]) -> Option<Self> {
        let (fields, checksum) = bytes.get(..HEADER_BYTES)?.split_at(HEADER_BYTES - 8);
        let mut from = Reader::new(fields, "commit record");
        let is_whole = XxHash3_64::oneshot(fields).to_le_bytes() == checksum;
        if !is_whole || from.array() != Ok(*MAGIC) || from.array() != Ok(pool.0) {
            return None;
        }

        let mut word = || from.array().ok().map(u32::from_le_bytes);
        let (format, epoch, salt, body_len) = (word()?, word()?, word()?, word()? as usize);
        let mut long = || from.array().ok().map(u64::from_le_bytes);
        let header = Self {
            author: Author { epoch, salt },
            body_len,
            format,
            features: Features(long()?),
            body_checksum: long()?,
        };
        (body_len <= MOST_RECORD_BYTES || header.unsupported().is_some()).then_some(header)
    }

    /// The length of the record with this header, but without the notes that follow it.
    pub fn record_len(&self) -> usize {
        HEADER_BYTES + self.body_len
    }

    /// The record's body, if its checksum is right. `bytes` begin with the header.
    pub(super) fn body<'a>(&self, bytes: &'a [u8]) -> wire::Result<&'a [u8]> {
        let mut from = Reader::new(bytes, "commit record");
        from.take(HEADER_BYTES)?;
        let body = from.take(self.body_len)?;
        from.require(XxHash3_64::oneshot(body) == self.body_checksum)?;
        Ok(body)
    }

    /// The notes that follow the record, if there are any. `bytes` begin with the header.
    pub fn notes(&self, bytes: &[u8]) -> Option<Notes> {
        Notes::decode(self.body_checksum, bytes.get(self.record_len()..)?).ok()
    }

    /// The reason why this build must leave the pool alone, if there is one.
    pub fn unsupported(&self) -> Option<String> {
        let unknown = self.features.0 & !Features::all().0;
        let what = match (self.format, unknown) {
            (FORMAT, 0) => return None,
            (FORMAT, _) => format!("features ({unknown:#x})"),
            (format, _) => format!("a format (version {format})"),
        };
        Some(format!("the pool uses {what} unknown to this peelfs; install a newer one"))
    }
}

/// Puts a header in front of a body that is given in parts. The notes follow the body, and then
/// zeros up to a whole page.
pub fn frame(
    (pool, author, features): (PoolId, Author, Features),
    body: &[&[u8]],
    notes: Option<&Notes>,
) -> Buffer {
    let mut hasher = XxHash3_64::new();
    body.iter().for_each(|part| hasher.write(part));
    let (len, checksum) = (body.iter().map(|part| part.len()).sum::<usize>(), hasher.finish());
    let notes = notes.map(|notes| notes.encode(checksum)).unwrap_or_default();
    let mut out = Buffer::new((HEADER_BYTES + len + notes.len()).next_multiple_of(PAGE));
    Buffer::fill(&mut out[HEADER_BYTES..], &[body, &[&notes]].concat());

    let mut header = [&MAGIC[..], &pool.0].concat();
    for word in [FORMAT, author.epoch, author.salt, len as u32] {
        header.extend(word.to_le_bytes());
    }
    header.extend(features.0.to_le_bytes());
    header.extend(checksum.to_le_bytes());
    header.extend(XxHash3_64::oneshot(&header).to_le_bytes());
    out[..HEADER_BYTES].copy_from_slice(&header);
    out
}
