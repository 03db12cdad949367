//! Addresses in, verified bytes out.

use std::sync::Arc;

use bytes::Bytes;

use super::cache::StripeCache;
use super::columns::ColumnReader;
use super::fetch::Fetch;
use super::pages::{OnDamage, PageLoader};
use crate::drive::PoolId;
use crate::store::error::{Error, Result};
use crate::store::format::{Address, SegmentId};
use crate::store::members::{Discovery, Membership};
use crate::store::segments::SegmentTable;
use crate::store::tuning::Tuning;
use crate::store::write::UnsyncedStripes;
use crate::wire::Malformed;

/// Invariant: every byte that it returns is either the one that was appended, still in memory, or
/// comes from pages whose checksums were right.
pub struct StripeReader {
    pool: PoolId,
    members: Arc<Membership>,
    segments: Arc<SegmentTable>,
    discovery: Arc<Discovery>,
    unsynced: Arc<UnsyncedStripes>,
    cache: StripeCache,
}

/// A read whose requests have been sent.
pub struct Reading<'a> {
    reader: &'a StripeReader,
    address: Address,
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
    ) -> Self {
        let cache = StripeCache::new(tuning.read_cache);
        Self { pool, members, segments, discovery, unsynced, cache }
    }

    /// Sends a block's requests, so that several blocks can be under way at once.
    pub fn begin_read(&self, address: Address) -> Reading<'_> {
        let generation = self.members.view().generation();
        let in_memory = self.unsynced.read(&address);
        let progress =
            match in_memory.or_else(|| self.cache.read(&address, || self.prefetch(address))) {
                Some(bytes) => Progress::Done(bytes),
                None => self.fetch(address).map_or(Progress::NotStarted, Progress::Started),
            };
        Reading { reader: self, address, generation, progress }
    }

    /// Begins to read the whole stripe that holds a block, unless that is in memory.
    pub fn prefetch(&self, address: Address) {
        let table = self.segments.view();
        let on_drives = table.get(address.segment).filter(|s| s.durable >= address.stripe.end());
        let len = on_drives.map(|segment| segment.layout.capacity(address.stripe));
        drop(table);

        if let Some(len) = len.filter(|&len| address.bytes().end <= len) {
            let whole = Address { offset: 0, len: len as u32, ..address };
            self.cache.prefetch(&address, len, || self.fetch(whole).ok());
        }
    }

    /// A reader of a segment's columns, if the segment exists.
    pub fn columns(&self, id: SegmentId, on_damage: OnDamage) -> Option<ColumnReader> {
        let roster = self.members.view();
        let segment = self.segments.view().get(id)?.clone();
        let loader = PageLoader::new(self.pool, &self.members, &self.segments, on_damage);
        Some(ColumnReader::new(loader, segment, &roster))
    }

    fn fetch(&self, address: Address) -> Result<Fetch> {
        let Address { segment, stripe, .. } = address;
        let columns = self.columns(segment, OnDamage::ScheduleRepair);
        let columns = columns.ok_or(Error::Unreadable { segment })?;
        if stripe.end() > columns.segment().len
            || address.bytes().end > columns.layout().capacity(stripe)
        {
            return Err(Malformed("block address").into());
        }
        Ok(Fetch::start(columns, stripe, address.bytes()))
    }
}

impl Reading<'_> {
    /// Waits for the block's bytes.
    pub fn finish(self) -> Result<Bytes> {
        let reader = self.reader;
        let from_the_start = || reader.fetch(self.address)?.finish();
        let first = match self.progress {
            Progress::Done(bytes) => return Ok(bytes),
            Progress::Started(fetch) => fetch.finish(),
            Progress::NotStarted => from_the_start(),
        };

        // A drive may have returned without having been noticed yet.
        first.or_else(|error| {
            reader.discovery.probe_urgently();
            let has_joined = reader.members.view().generation() != self.generation;
            if has_joined { from_the_start() } else { Err(error) }
        })
    }
}
