//! Addresses in, verified bytes out.

use std::sync::Arc;

use bytes::Bytes;

use super::batch::{Batch, Prefetched};
use super::cache::PageCache;
use super::columns::ColumnReader;
use super::fetch::Fetch;
use super::pages::{OnDamage, PageLoader};
use super::streaks::Streaks;
use crate::drive::{Buffer, PoolId};
use crate::store::cache::CacheDrives;
use crate::store::crypto::Sealing;
use crate::store::error::{Error, Result};
use crate::store::format::{Address, SegmentId};
use crate::store::members::{Discovery, Membership};
use crate::store::segments::SegmentTable;
use crate::store::tuning::Tuning;
use crate::store::write::UnsyncedStripes;
use crate::sync::{Mutex, Rank};
use crate::wire::Malformed;

/// The part of the read cache that is for the stripes of streaks. The rest is for [`Prefetched`]
/// blocks.
const STREAK_PART: usize = 6;
/// Readers that start together have all seen the same free memory. This is how far they may overdraw it.
const OVERDRAFT: usize = 16 << 20;

/// Invariant: every byte that it returns is either the one that was appended, still in memory, or
/// comes from pages whose checksums were right. In an encrypted pool it has been authenticated too,
/// unless it was asked for with [`StripeReader::read_base`].
pub struct StripeReader {
    pool: PoolId,
    members: Arc<Membership>,
    segments: Arc<SegmentTable>,
    discovery: Arc<Discovery>,
    unsynced: Arc<UnsyncedStripes>,
    sealing: Arc<Sealing>,
    caches: Arc<CacheDrives>,
    cache: Arc<PageCache>,
    streaks: Streaks,
    /// How much memory the callers of [`StripeReader::prefetch`] may hold between them.
    prefetch_capacity: usize,
    /// Held while a batch is planned and queued, so that no page is in two, and so that each drive
    /// reads one batch before it turns to the next. Nothing waits for a drive meanwhile.
    batching: Mutex<()>,
}

/// A read whose requests have been sent.
pub struct Reading<'a> {
    reader: &'a StripeReader,
    address: Address,
    /// Whether the block is one of the segment table's base, which is never sealed.
    is_base: bool,
    /// The membership generation when it began.
    generation: u64,
    progress: Progress,
}

enum Progress {
    Done(Bytes),
    Started(Fetch),
    NotStarted,
}

impl StripeReader {
    pub fn new(
        pool: PoolId,
        tuning: &Tuning,
        members: Arc<Membership>,
        segments: Arc<SegmentTable>,
        discovery: Arc<Discovery>,
        unsynced: Arc<UnsyncedStripes>,
        (sealing, caches): (Arc<Sealing>, Arc<CacheDrives>),
    ) -> Self {
        let for_streaks = tuning.read_cache / STREAK_PART;
        Self {
            pool,
            members,
            segments,
            discovery,
            unsynced,
            sealing,
            caches,
            cache: Arc::default(),
            streaks: Streaks::new(for_streaks),
            prefetch_capacity: tuning.read_cache - for_streaks,
            batching: Mutex::new(Rank::ReadAhead, ()),
        }
    }

    /// Sends a block's requests, so that several blocks can be under way at once.
    pub fn begin_read(&self, address: Address) -> Reading<'_> {
        self.begin(address, false)
    }

    /// The same, but asks the cache drives first. Whatever they lack, they are to be given.
    pub fn begin_cached_read(&self, address: Address) -> Reading<'_> {
        match self.caches.read(&address) {
            Some(bytes) => {
                let progress = Progress::Done(bytes);
                Reading { reader: self, address, is_base: false, generation: 0, progress }
            }
            None => self.begin_read(address),
        }
    }

    /// Reads a block of the segment table's base.
    pub fn read_base(&self, address: Address) -> Result<Bytes> {
        self.begin(address, true).finish()
    }

    fn begin(&self, address: Address, is_base: bool) -> Reading<'_> {
        let generation = self.members.view().generation();
        let progress = match self.unsynced.read(&address) {
            Some(bytes) => Progress::Done(bytes),
            None => self.fetch(address, is_base).map_or(Progress::NotStarted, Progress::Started),
        };
        Reading { reader: self, address, is_base, generation, progress }
    }

    /// Begins to read blocks that will be asked for soon, in the order that suits each disk.
    ///
    /// It takes blocks from the front of the list until they need `most_bytes` of memory, and returns
    /// a handle for each that it took. A block stays in memory for as long as its handle is kept.
    pub fn prefetch(&self, blocks: &[Address], most_bytes: usize) -> Vec<Prefetched> {
        if !self.sealing.is_encrypted() {
            return self.prefetch_stored(blocks, most_bytes);
        }
        let table = self.segments.view();
        let stored = blocks.iter().map(|block| {
            let stored = table.get(block.segment).and_then(|it| self.sealing.as_stored(it, block));
            stored.unwrap_or(*block)
        });
        let stored: Vec<_> = stored.collect();
        drop(table);
        self.prefetch_stored(&stored, most_bytes)
    }

    /// The same for ranges of the bytes that the drives hold.
    fn prefetch_stored(&self, blocks: &[Address], most_bytes: usize) -> Vec<Prefetched> {
        if blocks.is_empty() {
            return Vec::new();
        }

        let mut batch = Batch::new(&self.cache);
        let _turn = self.batching.lock();
        let left = (self.prefetch_capacity + OVERDRAFT).saturating_sub(self.prefetched_bytes());
        let most_bytes = most_bytes.min(left);
        for block in blocks {
            if batch.cost() >= most_bytes {
                break;
            }
            batch.add(block, || self.columns(block.segment, OnDamage::ScheduleRepair));
        }
        batch.start()
    }

    pub fn prefetch_capacity(&self) -> usize {
        self.prefetch_capacity
    }

    /// How much of [`StripeReader::prefetch_capacity`] is not in use.
    pub fn prefetch_room(&self) -> usize {
        self.prefetch_capacity.saturating_sub(self.prefetched_bytes())
    }

    fn prefetched_bytes(&self) -> usize {
        self.cache.bytes().saturating_sub(self.streaks.bytes())
    }

    /// A reader of a segment's columns, if the segment exists.
    pub fn columns(&self, id: SegmentId, on_damage: OnDamage) -> Option<ColumnReader> {
        let roster = self.members.view();
        let segment = self.segments.view().get(id)?.clone();
        let loader = PageLoader::new(self.pool, &self.members, &self.segments, on_damage);
        Some(ColumnReader::new(loader, segment, &roster))
    }

    fn fetch(&self, block: Address, is_base: bool) -> Result<Fetch> {
        let Address { segment, stripe, .. } = block;
        let columns = self.columns(segment, OnDamage::ScheduleRepair);
        let columns = columns.ok_or(Error::Unreadable { segment })?.with_cache(&self.cache);
        let capacity = columns.layout().capacity(stripe);
        let cipher = if is_base { None } else { self.sealing.cipher_to_open(segment)? };
        let stored =
            if is_base { Some(block) } else { self.sealing.as_stored(columns.segment(), &block) };
        let address = stored
            .filter(|it| stripe.end() <= columns.segment().len && it.bytes().end <= capacity)
            .ok_or(Malformed("block address"))?;

        // In a grouped stripe the neighbours are those in the same lane. The rest would wake other disks.
        let lane = columns.segment().lane_of(&address);
        let near = lane.map_or(0..capacity, |column| columns.layout().lane(column, stripe));

        let mut fetch = Fetch::new(columns, &address, cipher.map(|cipher| (cipher, block)));
        if self.streaks.note_read(&address, fetch.is_cached()) && self.streaks.fits(near.len()) {
            let whole = Address { offset: near.start as u32, len: near.len() as u32, ..address };
            if let Some(stripe) = self.prefetch_stored(&[whole], capacity).pop() {
                self.streaks.keep(whole, stripe);
            }
        }
        fetch.start();
        Ok(fetch)
    }
}

impl Reading<'_> {
    /// Waits for the block's bytes.
    pub fn finish(self) -> Result<Bytes> {
        match self.progress {
            Progress::Done(bytes) => Ok(bytes),
            _ => Buffer::build(self.address.len as usize, |out| self.finish_into(out)),
        }
    }

    /// Waits for the block's bytes, and puts them in `out`, which has their length.
    pub fn finish_into(self, out: &mut [u8]) -> Result<()> {
        let reader = self.reader;
        let from_the_start = |out: &mut [u8]| reader.fetch(self.address, self.is_base)?.finish(out);
        let first = match self.progress {
            Progress::Done(bytes) => {
                out.copy_from_slice(&bytes);
                return Ok(());
            }
            Progress::Started(fetch) => fetch.finish(out),
            Progress::NotStarted => from_the_start(out),
        };

        // A drive may have returned without having been noticed yet.
        first.or_else(|error| {
            reader.discovery.probe_urgently();
            let has_joined = reader.members.view().generation() != self.generation;
            if has_joined { from_the_start(out) } else { Err(error) }
        })
    }
}
