//! Page-aligned buffers, recycled because the first touch of fresh memory costs more than a copy.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use memmap2::MmapMut;
use parking_lot::Mutex;

/// The unit of all drive I/O, and the alignment that `O_DIRECT` needs.
pub const PAGE: usize = 4096;

/// How much memory may wait to be reused.
const MOST_SPARE: usize = 96 << 20;

/// Below this size the allocator recycles better than whole pages can.
const WORTH_POOLING: usize = 64 << 10;

struct Spare {
    /// By the base-2 logarithm of their length.
    maps: [Vec<MmapMut>; usize::BITS as usize],
    bytes: usize,
}

static SPARE: Mutex<Spare> =
    Mutex::new(Spare { maps: [const { Vec::new() }; usize::BITS as usize], bytes: 0 });

/// Page-aligned memory whose first contents are arbitrary.
pub struct Buffer {
    map: Option<MmapMut>,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let size = len.max(PAGE).next_power_of_two();
        let mut spare = SPARE.lock();
        let used = spare.maps[size.ilog2() as usize].pop();
        spare.bytes -= used.as_ref().map_or(0, |map| map.len());
        drop(spare);
        let map = used.unwrap_or_else(|| MmapMut::map_anon(size).expect("out of memory"));
        Self { map: Some(map), len }
    }

    /// A copy of `bytes`, followed by zeros up to `len` and then up to a whole page.
    pub fn padded(bytes: &[u8], len: usize) -> Self {
        let mut buffer = Self::new(len.max(bytes.len()).next_multiple_of(PAGE));
        Self::fill(&mut buffer, &[bytes]);
        buffer
    }

    /// Writes the parts one after another, and then zeros.
    pub fn fill(mut out: &mut [u8], parts: &[impl AsRef<[u8]>]) {
        for part in parts {
            let (head, tail) = out.split_at_mut(part.as_ref().len());
            head.copy_from_slice(part.as_ref());
            out = tail;
        }
        out.fill(0);
    }

    /// Shared bytes that `fill` has written in full.
    pub fn build<E>(len: usize, fill: impl FnOnce(&mut [u8]) -> Result<(), E>) -> Result<Bytes, E> {
        if len < WORTH_POOLING {
            let mut bytes = vec![0; len];
            fill(&mut bytes)?;
            return Ok(bytes.into());
        }
        let mut buffer = Self::new(len);
        fill(&mut buffer)?;
        Ok(Bytes::from_owner(buffer))
    }

    /// The parts one after another, followed by zeros up to `len`.
    pub fn join(parts: &[impl AsRef<[u8]>], len: usize) -> Bytes {
        let Ok(bytes) = Self::build::<std::convert::Infallible>(len, |out| {
            Self::fill(out, parts);
            Ok(())
        });
        bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(map) = self.map.take() else { return };
        let mut spare = SPARE.lock();
        if spare.bytes + map.len() <= MOST_SPARE {
            spare.bytes += map.len();
            spare.maps[map.len().ilog2() as usize].push(map);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.map.as_ref().map_or(&[], |map| &map[..self.len])
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.map {
            Some(map) => &mut map[..self.len],
            None => &mut [],
        }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
