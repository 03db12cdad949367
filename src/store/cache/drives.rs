//! The pool's cache drives, and reading blocks from them.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::drive::{CacheDrive, CacheHealth, Miss};
use super::pages::read_runs;
use crate::drive::{PoolId, Volume};
use crate::store::crypto::{Sealing, units};
use crate::store::error::Result;
use crate::store::format::Address;
use crate::store::members::Membership;
use crate::store::segments::SegmentTable;
use crate::store::tuning::Tuning;
use crate::sync::Mutex;

/// Invariant: a block is given only from pages that verify, and in an encrypted pool only once it has
/// been authenticated.
pub struct CacheDrives {
    pool: PoolId,
    tuning: Arc<Tuning>,
    members: Arc<Membership>,
    segments: Arc<SegmentTable>,
    sealing: Arc<Sealing>,
    drives: Mutex<Vec<Arc<CacheDrive>>>,
}

impl CacheDrives {
    pub fn new(
        pool: PoolId,
        tuning: Arc<Tuning>,
        (members, segments): (Arc<Membership>, Arc<SegmentTable>),
        sealing: Arc<Sealing>,
    ) -> Self {
        Self { pool, tuning, members, segments, sealing, drives: Mutex::default() }
    }

    pub fn all(&self) -> Vec<Arc<CacheDrive>> {
        self.drives.lock().clone()
    }

    /// Whether any is there to be read.
    pub fn is_any_there(&self) -> bool {
        self.all().iter().any(|cache| cache.drive().is_some_and(|drive| drive.is_readable()))
    }

    /// Uses the cache drive at a path whenever it is there. This never writes.
    pub fn open(&self, volume: Arc<dyn Volume>) {
        let cache = CacheDrive::new(volume, self.pool, &self.tuning);
        cache.attend();
        self.drives.lock().push(Arc::new(cache));
    }

    /// Makes a blank directory a cache drive, or takes one that is this pool's already.
    pub fn add(&self, volume: Arc<dyn Volume>) -> Result<()> {
        let cache = CacheDrive::new(volume, self.pool, &self.tuning);
        cache.claim()?;
        self.take(cache.path()).inspect(|earlier| drop(earlier.close(false)));
        self.drives.lock().push(Arc::new(cache));
        Ok(())
    }

    /// Stops using the cache drive at a path. Fails if it cannot also make that blank.
    pub fn remove(&self, path: &Path) -> std::io::Result<()> {
        self.take(path).map_or(Ok(()), |cache| cache.close(true))
    }

    fn take(&self, path: &Path) -> Option<Arc<CacheDrive>> {
        self.drives.lock().extract_if(.., |cache| cache.path() == path).next()
    }

    pub fn close(&self) {
        let drives = std::mem::take(&mut *self.drives.lock());
        drives.iter().for_each(|cache| drop(cache.close(false)));
    }

    /// `is_filled` says whether this process keeps them filled.
    pub fn health(&self, is_filled: bool) -> Vec<CacheHealth> {
        let version = is_filled.then(|| self.segments.view().version());
        self.all().iter().map(|cache| cache.health(version)).collect()
    }

    /// A block, if some cache drive has it. Those that lack it are told so.
    pub fn read(&self, block: &Address) -> Option<Bytes> {
        let caches = self.all();
        caches.first()?;
        let is_writable = !self.members.view().is_read_only();

        // A stripe that is not durable yet is in memory.
        let table = self.segments.view();
        let segment = table.get(block.segment).filter(|it| block.stripe.end() <= it.durable)?;
        // With so many columns behind, the members may be old copies. Upkeep finds that out from files
        // that cannot be read, and then moves nothing onto them. In a read-only pool nothing moves anyway.
        let behind = (0..segment.columns.len()).filter(|&column| segment.is_behind(column));
        if is_writable && behind.count() > segment.layout.code.tolerate() {
            return None;
        }
        let stored = self.sealing.as_stored(segment, block)?;
        let runs = Arc::new(segment.layout.plain_runs(block.stripe, stored.bytes())?);
        let (pool, file) = (self.pool, segment.file(0));
        drop(table);
        let cipher = self.sealing.cipher_to_open(block.segment).ok()?;

        caches.iter().find_map(|cache| {
            let runs = runs.clone();
            let read =
                cache.ask(stored.len as usize, move |it| read_runs(it, pool, file, &runs))?;
            let opened = read.ok_or(Miss::Absent).and_then(|mut bytes| {
                let Some(cipher) = &cipher else { return Ok(bytes) };
                let (place, mut plain) =
                    ((block.stripe.start, block.offset as usize), vec![0; block.len as usize]);
                units::open(cipher, place, &mut bytes, &mut plain)
                    .then_some(plain)
                    .ok_or(Miss::Forged)
            });
            opened.inspect_err(|&miss| cache.note_miss(*block, miss)).ok().map(Bytes::from)
        })
    }
}
