//! Finding the bytes of part of a file, and fetching them.

use std::ops::Range;

use bytes::Bytes;
use rangemap::RangeSet;
use tracing::debug_span;

use super::buffer::{Chunk, WriteBuffer};
use super::extents::{Extents, Piece};
use crate::drive::Buffer;
use crate::fs::error::Result;
use crate::fs::frames;
use crate::fs::scan::BATCH;
use crate::store::{Address, Reading};
use crate::wire::Malformed;

/// How many pieces of one read are requested from the drives at once.
const MAX_IN_FLIGHT: usize = 64;

/// Where the bytes of a range of a file were at one moment. It is made under the lock and fetched
/// without it.
///
/// An address only ever has one content. So if the file changes in between, a fetch gives the old
/// bytes, or fails because their segment has been deleted. It never gives other bytes.
pub struct FileMap {
    range: Range<u64>,
    stored: Vec<Piece>,
    buffered: Vec<Chunk>,
}

impl FileMap {
    /// The range has to lie within the file.
    pub fn new(extents: Extents, buffer: &WriteBuffer, range: Range<u64>) -> Result<Self> {
        let buffered: Vec<_> = buffer.within(extents.ino(), &range).collect();

        // Buffered bytes can be read even if the tree has a gap where their extents will go. So
        // after a failure, only the parts that are not buffered are looked up.
        let stored = extents.locate(&range).or_else(|_| {
            let unbuffered = uncovered(&range, buffered.iter().map(Chunk::offsets));
            let parts: Result<Vec<_>> =
                unbuffered.iter().map(|part| extents.locate(part)).collect();
            parts.map(|parts| parts.concat())
        })?;
        Ok(Self { range, stored, buffered })
    }

    pub fn range(&self) -> &Range<u64> {
        &self.range
    }

    pub fn addresses(&self) -> Vec<Address> {
        self.stored.iter().map(|piece| piece.place.address).collect()
    }

    /// Whether both maps need the same bytes from the store.
    pub fn has_same_addresses(&self, other: &Self) -> bool {
        self.stored == other.stored
    }

    pub fn holes(&self) -> Vec<Range<u64>> {
        let data =
            self.stored.iter().map(Piece::offsets).chain(self.buffered.iter().map(Chunk::offsets));

        let filled: u64 = data.clone().map(|part| part.end - part.start).sum();
        let is_full = filled == self.range.end - self.range.start;
        if is_full { Vec::new() } else { uncovered(&self.range, data) }
    }

    /// Reads the stored pieces, and joins them with the buffered bytes and with zeros for holes.
    /// `begin_read` asks the store for one block.
    pub fn fetch<'a>(&self, begin_read: impl Fn(Address) -> Reading<'a>) -> Result<Bytes> {
        // A buffered chunk that covers the whole range needs no copying.
        let len = (self.range.end - self.range.start) as usize;
        if let Some(whole) = self.buffered.first().filter(|chunk| chunk.bytes.len() == len) {
            return Ok(whole.bytes.clone());
        }

        let within = |offsets: Range<u64>| {
            (offsets.start - self.range.start) as usize..(offsets.end - self.range.start) as usize
        };

        // The pieces of one frame need only one read.
        let mut pieces = self.stored.clone();
        pieces.sort_by_key(|piece| piece.place.address);
        let groups: Vec<_> = pieces.chunk_by(|a, b| a.place.address == b.place.address).collect();

        Buffer::build(len, |out| {
            self.holes().into_iter().for_each(|hole| out[within(hole)].fill(0));
            for chunk in &self.buffered {
                out[within(chunk.offsets())].copy_from_slice(&chunk.bytes);
            }

            for groups in groups.chunks(MAX_IN_FLIGHT) {
                let _span = debug_span!("read_blocks", blocks = groups.len()).entered();
                let reads = groups.iter().map(|pieces| begin_read(pieces[0].place.address));
                for (pieces, read) in groups.iter().zip(reads.collect::<Vec<_>>()) {
                    match pieces {
                        [piece] if !piece.place.is_frame() => {
                            read.finish_into(&mut out[within(piece.offsets())])?;
                        }
                        [piece] if piece.place == piece.place.whole() => {
                            frames::decompress(&read.finish()?, &mut out[within(piece.offsets())])?;
                        }
                        _ => {
                            let content = frames::unpack(&pieces[0].place, read.finish()?)?;
                            for piece in *pieces {
                                let bytes = content.get(piece.place.within_whole());
                                let bytes = bytes.ok_or(Malformed("block table"))?;
                                out[within(piece.offsets())].copy_from_slice(bytes);
                            }
                        }
                    }
                }
            }
            Ok(())
        })
    }
}

/// The parts of a range that are in none of the `covered` ones.
fn uncovered(range: &Range<u64>, covered: impl Iterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    covered.collect::<RangeSet<_>>().gaps(range).collect()
}

/// The first stretch of a range that is stored or buffered. More data may follow it directly.
pub fn first_data(
    extents: Extents,
    buffer: &WriteBuffer,
    range: &Range<u64>,
) -> Result<Option<Range<u64>>> {
    let (ino, extents) = (extents.ino(), extents.overlapping(range, BATCH)?);
    let stored = extents.chunk_by(|a, b| a.end() == b.offset).next();
    let stored = stored.map(|run| run[0].offset..run[run.len() - 1].end());
    let buffered = buffer.within(ino, range).next().map(|chunk| chunk.offsets());

    let first = stored.into_iter().chain(buffered).min_by_key(|data| data.start);
    Ok(first.map(|data| data.start.max(range.start)..data.end.min(range.end)))
}
