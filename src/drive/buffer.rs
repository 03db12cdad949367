//! Page-aligned buffers, recycled because the first touch of fresh memory costs more than a copy.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use memmap2::MmapMut;
use parking_lot::Mutex;

/// The unit of all drive I/O, and the alignment that `O_DIRECT` needs.
pub const PAGE: usize = 4096;

/// How much memory may wait to be reused.
const MOST_SPARE: usize = 96 << 20;
/// Beyond this much spare memory, a new buffer takes the place of spare ones of other sizes.
const MOST_UNSUITED: usize = 24 << 20;

/// Below this size the allocator recycles better than whole pages can.
const WORTH_POOLING: usize = 64 << 10;

struct Spare {
    /// By their length.
    maps: BTreeMap<usize, Vec<MmapMut>>,
    bytes: usize,
}

static SPARE: Mutex<Spare> = Mutex::new(Spare { maps: BTreeMap::new(), bytes: 0 });

impl Spare {
    /// The map that was last given back, among the smallest that suit this size.
    fn take(&mut self, size: usize) -> Option<MmapMut> {
        let map = self.maps.range_mut(size..=size + size / 4).find_map(|(_, maps)| maps.pop())?;
        self.bytes -= map.len();
        Some(map)
    }

    /// Gives up about `size` bytes if many are spare, from the size that has the most.
    fn make_way(&mut self, size: usize) -> Vec<MmapMut> {
        let most = self.maps.iter_mut().max_by_key(|(len, maps)| *len * maps.len());
        let Some((len, maps)) = most.filter(|_| self.bytes > MOST_UNSUITED) else {
            return Vec::new();
        };
        let unwanted = maps.split_off(maps.len().saturating_sub(size.div_ceil(*len)));
        self.bytes -= len * unwanted.len();
        unwanted
    }
}

/// Page-aligned memory whose first contents are arbitrary.
pub struct Buffer {
    map: Option<MmapMut>,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        // There are eight sizes to each doubling, so that little memory goes unused.
        let step = (len.next_power_of_two() / 16).max(PAGE);
        let size = len.max(PAGE).next_multiple_of(step);

        let used = SPARE.lock().take(size);
        let map = used.unwrap_or_else(|| {
            let unwanted = SPARE.lock().make_way(size);
            drop(unwanted);
            MmapMut::map_anon(size).expect("out of memory")
        });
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
            spare.maps.entry(map.len()).or_default().push(map);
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
