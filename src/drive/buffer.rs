//! Page-aligned buffers, recycled because the first touch of fresh memory costs more than a copy.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut, RangeInclusive};

use bytes::Bytes;
use parking_lot::Mutex;

use super::region::{CUT, Region};

/// The unit of all drive I/O, and the alignment that `O_DIRECT` needs.
pub const PAGE: usize = 4096;

/// How much memory may wait to be reused.
const MOST_SPARE: usize = 96 << 20;
/// Beyond this much spare memory, a new buffer takes the place of spare ones of other sizes.
const MOST_UNSUITED: usize = 24 << 20;

/// Buffers of these sizes are cut from slabs, so that several share each huge page.
const SLAB_SIZES: RangeInclusive<usize> = 256 << 10..=4 << 20;
const SLAB: usize = 16 << 20;

/// Below this size the allocator recycles better than whole pages can.
const WORTH_POOLING: usize = 64 << 10;

struct Spare {
    /// By their length.
    regions: BTreeMap<usize, Vec<Region>>,
    bytes: usize,
    /// What is left of the latest slab.
    slab: Option<Region>,
}

static SPARE: Mutex<Spare> = Mutex::new(Spare { regions: BTreeMap::new(), bytes: 0, slab: None });

impl Spare {
    /// The region that was last given back, among the smallest that suit this size.
    fn take(&mut self, size: usize) -> Option<Region> {
        let region = self
            .regions
            .range_mut(size..=size + size / 4)
            .find_map(|(_, regions)| regions.pop())?;
        self.bytes -= region.len();
        Some(region)
    }

    /// Gives up about `size` bytes if many are spare, from the size that has the most.
    fn make_way(&mut self, size: usize) -> Vec<Region> {
        let most = self.regions.iter_mut().max_by_key(|(len, regions)| *len * regions.len());
        let Some((len, regions)) = most.filter(|_| self.bytes > MOST_UNSUITED) else {
            return Vec::new();
        };
        let unwanted = regions.split_off(regions.len().saturating_sub(size.div_ceil(*len)));
        self.bytes -= len * unwanted.len();
        unwanted
    }
}

/// Nothing is mapped or unmapped while the spare memory is locked.
fn fresh_region(size: usize) -> Region {
    let unwanted = SPARE.lock().make_way(size);
    drop(unwanted);
    if !SLAB_SIZES.contains(&size) {
        return Region::new(size);
    }

    loop {
        if let Some(piece) = SPARE.lock().slab.as_mut().and_then(|slab| slab.cut_front(size)) {
            return piece;
        }
        let slab = Region::new(SLAB);
        let remnant = SPARE.lock().slab.replace(slab);
        drop(remnant);
    }
}

/// Page-aligned memory whose first contents are arbitrary.
pub struct Buffer {
    region: Option<Region>,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        // There are about eight sizes to each doubling, so that little memory goes unused.
        let unit = if len > SLAB_SIZES.start() - CUT { CUT } else { PAGE };
        let size = len.max(1).next_multiple_of((len.next_power_of_two() / 16).max(unit));

        let used = SPARE.lock().take(size);
        Self { region: Some(used.unwrap_or_else(|| fresh_region(size))), len }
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
        let Some(region) = self.region.take() else { return };
        let mut spare = SPARE.lock();
        if spare.bytes + region.len() <= MOST_SPARE {
            spare.bytes += region.len();
            spare.regions.entry(region.len()).or_default().push(region);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.region.as_ref().map_or(&[], |region| &region[..self.len])
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.region {
            Some(region) => &mut region[..self.len],
            None => &mut [],
        }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
