//! Written bytes on their way to a stripe.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::Ino;
use super::inode::MOST_SIZE;
use crate::wire::{self, Put, Reader};

/// What a chunk costs beyond its bytes: here, and later as an extent and a block.
const CHUNK_OVERHEAD: usize = 128;

#[derive(Default)]
pub struct WriteBuffer {
    /// By file and offset. None is empty, and none overlaps another.
    chunks: BTreeMap<(Ino, u64), Bytes>,
    files: BTreeMap<Ino, usize>,
    bytes: usize,
    /// Bytes cut from chunks since the buffer was last empty. What is left of a chunk keeps all of
    /// its memory alive.
    pub overwritten: usize,
}

impl WriteBuffer {
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn bytes_of(&self, ino: Ino) -> usize {
        self.files.get(&ino).copied().unwrap_or(0)
    }

    pub fn weight(&self) -> usize {
        self.bytes + CHUNK_OVERHEAD * self.chunks.len()
    }

    /// The range must hold nothing yet.
    pub fn insert(&mut self, ino: Ino, offset: u64, bytes: Bytes) {
        if !bytes.is_empty() {
            self.bytes += bytes.len();
            *self.files.entry(ino).or_default() += bytes.len();
            self.chunks.insert((ino, offset), bytes);
        }
    }

    fn overlapping(&self, ino: Ino, range: &Range<u64>) -> impl Iterator<Item = (u64, &Bytes)> {
        let before = self.chunks.range((ino, 0)..(ino, range.start)).next_back();
        let before = before.filter(|((_, at), bytes)| at + bytes.len() as u64 > range.start);
        let inside = self.chunks.range((ino, range.start)..(ino, range.end.max(range.start)));
        let chunks = before.filter(|_| !range.is_empty()).into_iter().chain(inside);
        chunks.map(|(&(_, offset), bytes)| (offset, bytes))
    }

    /// The bytes within a range, with their offsets.
    pub fn within(&self, ino: Ino, range: &Range<u64>) -> impl Iterator<Item = (u64, Bytes)> {
        self.overlapping(ino, range).map(|(offset, bytes)| {
            let start = offset.max(range.start);
            let end = range.end.min(offset + bytes.len() as u64);
            (start, bytes.slice((start - offset) as usize..(end - offset) as usize))
        })
    }

    /// Drops the bytes within a range, and returns how many there were.
    pub fn remove(&mut self, ino: Ino, range: &Range<u64>) -> u64 {
        let offsets: Vec<_> = self.overlapping(ino, range).map(|(offset, _)| offset).collect();
        let before = self.bytes;
        for offset in offsets {
            let bytes = self.chunks.remove(&(ino, offset)).unwrap_or_default();
            self.bytes -= bytes.len();
            self.files.entry(ino).and_modify(|file| *file -= bytes.len());
            let clip = |at: u64| at.saturating_sub(offset).min(bytes.len() as u64) as usize;
            self.insert(ino, offset, bytes.slice(..clip(range.start)));
            self.insert(ino, range.end, bytes.slice(clip(range.end)..));
        }
        if self.bytes_of(ino) == 0 {
            self.files.remove(&ino);
        }
        if self.is_empty() {
            self.overwritten = 0;
        }
        (before - self.bytes) as u64
    }

    /// The first `len` bytes from a file on, in the order of files and offsets.
    pub fn front(&self, from: Ino, mut len: usize) -> Vec<(Ino, u64, Bytes)> {
        let chunks = self.chunks.range((from, 0)..).map_while(|(&(ino, offset), bytes)| {
            let taken = bytes.len().min(len);
            len -= taken;
            (taken > 0).then(|| (ino, offset, bytes.slice(..taken)))
        });
        chunks.collect()
    }

    pub fn save(&self, out: &mut Vec<u8>) {
        out.list(self.chunks.iter(), |out, (&(ino, offset), bytes)| {
            out.number(ino.0);
            out.number(offset);
            out.blob(bytes);
        });
    }

    pub fn load(from: &mut Reader) -> wire::Result<Self> {
        let (mut buffer, mut last) = (Self::default(), (Ino(0), 0));
        from.list(|from| {
            let (ino, offset, bytes) = (Ino(from.number()?), from.number()?, from.blob()?);
            from.require((ino, offset) >= last && offset <= MOST_SIZE - bytes.len() as u64)?;
            last = (ino, offset + bytes.len() as u64);
            buffer.insert(ino, offset, Bytes::copy_from_slice(bytes));
            Ok(())
        })?;
        Ok(buffer)
    }
}
