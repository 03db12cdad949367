//! The bytes of a modelled disk, kept in memory only where they have been written.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use memmap2::MmapMut;
use parking_lot::Mutex;

use crate::machine::{MIB, touched_memory};

/// One huge page. Most requests fit in one chunk, and are answered from it without a copy.
const CHUNK: usize = 2 * MIB;

/// Chunks that no disk is using. They are never given back to the kernel, because a virtual machine
/// pays dearly for its first touch of free memory.
#[derive(Default)]
pub struct SpareChunks(Mutex<Vec<MmapMut>>);

impl SpareChunks {
    /// Makes sure that so many MiB can be written without asking the kernel for memory.
    pub fn stock(&self, mib: usize) {
        let mut chunks = self.0.lock();
        let count = chunks.len().max(mib * MIB / CHUNK);
        chunks.resize_with(count, || touched_memory(CHUNK));
    }

    fn take(&self) -> MmapMut {
        let spare = self.0.lock().pop();
        spare.unwrap_or_else(|| touched_memory(CHUNK))
    }
}

/// A sparse array of bytes. What was never written reads as zeros.
pub struct Platter {
    chunks: HashMap<usize, MmapMut>,
    spare: Arc<SpareChunks>,
    /// Where a read of several chunks is put together.
    gathered: Vec<u8>,
}

/// The number of each chunk that a request touches, and the range within it.
fn pieces(offset: usize, len: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    let end = offset + len;
    (offset / CHUNK..end.div_ceil(CHUNK)).map(move |number| {
        let start = number * CHUNK;
        (number, offset.saturating_sub(start)..CHUNK.min(end - start))
    })
}

impl Platter {
    pub fn new(spare: Arc<SpareChunks>) -> Self {
        Self { chunks: HashMap::new(), spare, gathered: Vec::new() }
    }

    pub fn read(&mut self, offset: usize, len: usize) -> &[u8] {
        let first = self.chunks.get(&(offset / CHUNK));
        if let Some(bytes) = first.and_then(|chunk| chunk[offset % CHUNK..].get(..len)) {
            return bytes;
        }

        self.gathered.clear();
        for (number, range) in pieces(offset, len) {
            match self.chunks.get(&number) {
                Some(chunk) => self.gathered.extend_from_slice(&chunk[range]),
                None => self.gathered.resize(self.gathered.len() + range.len(), 0),
            }
        }
        &self.gathered
    }

    pub fn write(&mut self, offset: usize, mut bytes: &[u8]) {
        for (number, range) in pieces(offset, bytes.len()) {
            let (piece, rest) = bytes.split_at(range.len());
            let chunk = self.chunks.entry(number).or_insert_with(|| self.spare.take());
            chunk[range].copy_from_slice(piece);
            bytes = rest;
        }
    }

    pub fn wipe(&mut self) {
        self.chunks.values_mut().for_each(|chunk| chunk.fill(0));
        self.spare.0.lock().extend(self.chunks.drain().map(|(_, chunk)| chunk));
    }
}
