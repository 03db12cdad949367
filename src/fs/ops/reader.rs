//! Reading a file's bytes, and finding its holes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::fs::data::{FileMap, Located, ReadAhead, first_data};
use crate::fs::error::Result;
use crate::fs::format::Ino;
use crate::fs::handles::CachedHoles;
use crate::fs::txn::SharedState;
use crate::store::Store;

/// Reads the contents of files. The state is locked to find the bytes, but not to fetch them.
pub struct FileReader {
    store: Arc<Store>,
    state: Arc<SharedState>,
    cached_holes: Arc<CachedHoles>,
    read_ahead: ReadAhead,
}

impl FileReader {
    pub fn new(store: Arc<Store>, state: Arc<SharedState>, cached_holes: Arc<CachedHoles>) -> Self {
        Self { read_ahead: ReadAhead::new(store.clone()), store, state, cached_holes }
    }

    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.read_from(self.store.caches().is_any_there(), ino, offset, len)
    }

    /// Reads as if there were no cache drives, to see what the pool itself still has.
    pub fn read_from_members(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.read_from(false, ino, offset, len)
    }

    fn read_from(&self, has_cache: bool, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.state.count_read();
        let (mut map, size) = self.map(ino, offset, len)?;

        // Reading ahead would wake the disks that a cache drive is there to spare.
        let is_cached = has_cache && size <= self.store.tuning().small_file_bytes;
        let follow = || self.read_ahead.follow(ino, &map, |ahead| self.locate(ino, ahead).ok());
        let _prefetched = (!is_cached).then(follow);
        let begin_read = if is_cached { Store::begin_cached_read } else { Store::begin_read };

        loop {
            map.holes().into_iter().for_each(|hole| self.cached_holes.add(ino, hole));
            let error = match map.fetch(|address| begin_read(&self.store, address)) {
                Ok(bytes) => return Ok(bytes),
                Err(error) => error,
            };

            // The blocks may have been moved or overwritten meanwhile, and their segment deleted.
            let (current, _) = self.map(ino, offset, len)?;
            if current.has_same_addresses(&map) {
                return Err(error);
            }
            map = current;
        }
    }

    /// Also returns the file's size.
    fn map(&self, ino: Ino, offset: u64, len: usize) -> Result<(FileMap, u64)> {
        self.state.read(|state| {
            let size = state.inodes().get(ino)?.require_file()?.size;
            let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
            Ok((FileMap::new(state.extents(ino), state.buffer(), range)?, size))
        })
    }

    /// Finds the front of a range that is to be read ahead.
    fn locate(&self, ino: Ino, range: &Range<u64>) -> Result<Located> {
        self.state.read(|state| {
            let (extents, size) = (state.extents(ino), state.inodes().get(ino)?.size);
            let offsets = range.start..extents.batch_end(range)?;
            Ok(Located { pieces: extents.locate(&offsets)?, is_last: offsets.end >= size, offsets })
        })
    }

    pub fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        let maybe_dirty = self.cached_holes.maybe_dirty(ino);
        let (size, written) = self.state.read(|state| {
            let size = state.inodes().get(ino)?.require_file()?.size;
            Ok((size, first_data(state.extents(ino), state.buffer(), &(offset..size))?))
        })?;

        let mapped = maybe_dirty.into_iter().find(|pages| pages.end > offset);
        let starts = written.into_iter().chain(mapped).map(|data| data.start.max(offset));
        Ok(starts.min().filter(|&start| start < size))
    }

    pub fn seek_hole(&self, ino: Ino, mut offset: u64) -> Result<Option<u64>> {
        let maybe_dirty = self.cached_holes.maybe_dirty(ino);
        let file = self.state.read(|state| state.inodes().get(ino))?.require_file()?;
        if offset >= file.size {
            return Ok(None);
        }
        if file.stored == file.size && !file.truncating {
            return Ok(Some(file.size));
        }

        loop {
            offset = maybe_dirty.get(&offset).map_or(offset, |pages| pages.end.min(file.size));
            let rest = offset..file.size;
            match self.state.read(|state| first_data(state.extents(ino), state.buffer(), &rest))? {
                Some(data) if data.start == offset => offset = data.end,
                _ => return Ok(Some(offset)),
            }
        }
    }
}
