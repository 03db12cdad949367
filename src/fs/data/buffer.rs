//! Written bytes on their way to a stripe.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use bytes::Bytes;

use super::writes::{Place, RecentWrites};
use crate::fs::format::{Ino, MAX_FILE_SIZE};
use crate::wire::{self, Put, Reader};

/// What a chunk costs beyond its bytes: in memory at first, and later as an extent and a block.
const CHUNK_OVERHEAD: usize = 128;

/// Consecutive bytes of a file.
#[derive(Clone)]
pub struct Chunk {
    pub offset: u64,
    pub bytes: Bytes,
}

impl Chunk {
    pub fn offsets(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes.len() as u64
    }
}

/// The buffered bytes of all files.
///
/// Changes to it cannot be undone, so a transaction makes them after everything that can fail.
///
/// Invariants:
/// - No chunk is empty, and none overlaps another.
/// - `bytes` and `bytes_by_file` are the lengths of the chunks, added up.
#[derive(Default)]
pub struct WriteBuffer {
    chunks: BTreeMap<Place, Bytes>,
    bytes_by_file: BTreeMap<Ino, usize>,
    bytes: usize,
    overwritten: usize,
    generation: u64,
    recent: RecentWrites,
    /// Where the bytes that were flushed last ended.
    flushed_to: Option<Place>,
    /// The store's backlog at the last flush.
    backlog: Option<usize>,
}

impl WriteBuffer {
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn bytes_of(&self, ino: Ino) -> usize {
        self.bytes_by_file.get(&ino).copied().unwrap_or(0)
    }

    /// The bytes, plus an allowance for keeping track of each chunk.
    pub fn cost(&self) -> usize {
        self.bytes + CHUNK_OVERHEAD * self.chunks.len()
    }

    /// How many buffered bytes have been overwritten since the buffer was last empty. They may still
    /// take memory, because what is left of a chunk keeps all of its allocation alive.
    pub fn overwritten(&self) -> usize {
        self.overwritten
    }

    /// A number that rises with every change to the buffer.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Whether any byte of a range is buffered.
    pub(super) fn overlaps(&self, ino: Ino, range: &Range<u64>) -> bool {
        let last = self.chunks.range((ino, 0)..(ino, range.end)).next_back();
        last.is_some_and(|((_, offset), bytes)| offset + bytes.len() as u64 > range.start)
    }

    /// The buffered parts of a range, in order.
    pub(super) fn within(&self, ino: Ino, range: &Range<u64>) -> impl Iterator<Item = Chunk> {
        self.overlapping(ino, range).map(|(offset, bytes)| {
            let start = offset.max(range.start);
            let end = range.end.min(offset + bytes.len() as u64);
            let bytes = bytes.slice((start - offset) as usize..(end - offset) as usize);
            Chunk { offset: start, bytes }
        })
    }

    pub(super) fn recent(&self) -> &RecentWrites {
        &self.recent
    }

    pub(super) fn flushed_to(&self) -> Option<Place> {
        self.flushed_to
    }

    pub(super) fn backlog(&self) -> Option<usize> {
        self.backlog
    }

    pub(super) fn set_backlog(&mut self, backlog: usize) {
        self.backlog = Some(backlog);
    }

    /// Whether a chunk begins at a place, and the `len` bytes from there on are all buffered.
    pub(super) fn holds(&self, (ino, start): Place, len: usize) -> bool {
        let end = start + len as u64;
        let has_no_gap = || {
            let mut chunks = self.chunks.range((ino, start)..(ino, end));
            let follows = |at, (&(_, offset), bytes): (&Place, &Bytes)| {
                (offset == at).then_some(at + bytes.len() as u64)
            };
            chunks.try_fold(start, follows).is_some()
        };
        // The cheaper tests come first, and mostly settle it.
        self.chunks.contains_key(&(ino, start))
            && self.overlaps(ino, &(end - 1..end))
            && has_no_gap()
    }

    /// Every chunk once, in order from where the last flush ended, and then from the beginning.
    pub(super) fn sweep(&self) -> impl Iterator<Item = (Place, &Bytes)> + Clone {
        // If the bytes before that place have been written again, they stay with those after it.
        let mut from = self.flushed_to.unwrap_or((Ino(0), 0));
        for (&(ino, offset), bytes) in self.chunks.range(..from).rev() {
            if ino != from.0 || offset + (bytes.len() as u64) < from.1 {
                break;
            }
            from = (ino, offset);
        }

        let chunks = self.chunks.range(from..).chain(self.chunks.range(..from));
        chunks.map(|(&place, bytes)| (place, bytes))
    }

    /// Drops a range whose bytes are in a stripe now. Panics unless all of them were buffered.
    pub(super) fn remove_flushed(&mut self, ino: Ino, range: &Range<u64>) {
        let removed = self.remove(ino, range);
        assert!(removed == range.end - range.start, "bytes {range:?} of {ino:?} are not buffered");

        self.flushed_to = Some((ino, range.end));
        self.recent.record_flush(ino);
    }

    /// Panics if any of the chunk's range is buffered already.
    pub(super) fn insert(&mut self, ino: Ino, chunk: Chunk) {
        let range = chunk.offsets();
        assert!(!self.overlaps(ino, &range), "bytes {range:?} of {ino:?} would be buffered twice");

        self.generation += 1;
        self.recent.record((ino, chunk.offset), chunk.bytes.len());
        self.put(ino, chunk.offset, chunk.bytes);
    }

    /// Drops the bytes within a range, and returns how many there were.
    pub(super) fn remove(&mut self, ino: Ino, range: &Range<u64>) -> u64 {
        self.generation += 1;
        if !self.overlaps(ino, range) {
            return 0;
        }
        let before = self.bytes;

        let offsets: Vec<_> = self.overlapping(ino, range).map(|(offset, _)| offset).collect();
        for offset in offsets {
            let bytes = self.take(ino, offset);

            // The parts of the chunk before and after the range are put back.
            let index = |at: u64| at.saturating_sub(offset).min(bytes.len() as u64) as usize;
            self.put(ino, offset, bytes.slice(..index(range.start)));
            self.put(ino, range.end, bytes.slice(index(range.end)..));
        }

        self.reset_if_empty();
        (before - self.bytes) as u64
    }

    /// Like [`WriteBuffer::remove`], and counts the bytes as [overwritten](WriteBuffer::overwritten).
    pub(super) fn punch(&mut self, ino: Ino, range: &Range<u64>) -> u64 {
        let removed = self.remove(ino, range);
        if !self.is_empty() {
            self.overwritten += removed as usize;
        }
        removed
    }

    /// Drops the bytes of all files.
    pub fn clear(&mut self) {
        *self = Self { generation: self.generation + 1, ..Self::default() };
    }

    fn reset_if_empty(&mut self) {
        if self.is_empty() {
            self.overwritten = 0;
        }
    }

    /// Removes the chunk that begins at an offset. The result is empty if there is none.
    fn take(&mut self, ino: Ino, offset: u64) -> Bytes {
        let bytes = self.chunks.remove(&(ino, offset)).unwrap_or_default();
        self.bytes -= bytes.len();
        if let Entry::Occupied(mut total) = self.bytes_by_file.entry(ino) {
            *total.get_mut() -= bytes.len();
            if *total.get() == 0 {
                total.remove();
            }
        }
        bytes
    }

    fn put(&mut self, ino: Ino, offset: u64, bytes: Bytes) {
        if !bytes.is_empty() {
            self.bytes += bytes.len();
            *self.bytes_by_file.entry(ino).or_default() += bytes.len();
            self.chunks.insert((ino, offset), bytes);
        }
    }

    /// The offsets and bytes of the whole chunks that overlap a range.
    fn overlapping(&self, ino: Ino, range: &Range<u64>) -> impl Iterator<Item = (u64, &Bytes)> {
        let before = self.chunks.range((ino, 0)..(ino, range.start)).next_back();
        let before = before.filter(|((_, at), bytes)| at + bytes.len() as u64 > range.start);
        let inside = self.chunks.range((ino, range.start)..(ino, range.end.max(range.start)));

        let chunks = before.filter(|_| !range.is_empty()).into_iter().chain(inside);
        chunks.map(|(&(_, offset), bytes)| (offset, bytes))
    }

    /// Encodes the buffer for a commit record.
    pub fn save(&self, out: &mut Vec<u8>) {
        out.list(self.chunks.iter(), |out, (&(ino, offset), bytes)| {
            out.number(ino.0);
            out.number(offset);
            out.blob(bytes);
        });
    }

    pub fn load(from: &mut Reader) -> wire::Result<Self> {
        let (mut buffer, mut last_end) = (Self::default(), (Ino(0), 0));
        from.list(|from| {
            let (ino, offset, bytes) = (Ino(from.number()?), from.number()?, from.blob()?);
            from.require(
                (ino, offset) >= last_end && offset <= MAX_FILE_SIZE - bytes.len() as u64,
            )?;

            last_end = (ino, offset + bytes.len() as u64);
            buffer.put(ino, offset, Bytes::copy_from_slice(bytes));
            Ok(())
        })?;
        Ok(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "bytes 19..29 of Ino(2) would be buffered twice")]
    fn chunks_may_touch_but_not_overlap() {
        let mut buffer = WriteBuffer::default();
        for (ino, offset) in [(2, 10), (2, 0), (3, 10), (1, 10), (2, 19)] {
            buffer.insert(Ino(ino), Chunk { offset, bytes: vec![0; 10].into() });
        }
    }
}
