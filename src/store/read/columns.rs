//! Reading and verifying pages of one segment's columns, from many drives at once.
//!
//! A bad checksum, an I/O error, a missing file and a time-out all end the same way here: as pages
//! that are not there.

use std::ops::Range;
use std::sync::Arc;

use super::cache::PageCache;
use super::column_source::{ColumnSource, Reliability};
use super::pages::{PageLoader, PageStatus, PagesAhead};
use crate::drive::{Drive, PoolId};
use crate::store::format::{Layout, Segment};
use crate::store::members::Roster;

/// Reading this many unwanted pages costs less than a second request.
const MOST_GAP: u32 = 16;

/// Some pages of one column.
#[derive(Clone)]
pub struct ColumnPages {
    pub column: usize,
    pub pages: Range<u32>,
}

/// It works from a copy of the segment's entry, and with the drives that were attached when it was
/// made, so it holds no lock. A stale copy does no harm: a page that verifies is always right.
pub struct ColumnReader {
    loader: PageLoader,
    segment: Segment,
    columns: Vec<ColumnSource>,
    /// A repair has none, since it has to see what the drives hold now.
    cache: Option<Arc<PageCache>>,
    /// The pool is not read-only, so a drive may be tested with a write.
    may_write: bool,
    /// A column that is taken to be absent.
    shunned: Option<usize>,
}

impl ColumnReader {
    pub(super) fn new(loader: PageLoader, segment: Segment, roster: &Roster) -> Self {
        let columns = (0..segment.columns.len()).map(|c| ColumnSource::new(&segment, c, roster));
        let may_write = !roster.is_read_only();
        Self { loader, columns: columns.collect(), segment, cache: None, may_write, shunned: None }
    }

    /// Has it use the pages that have been read ahead.
    pub(super) fn with_cache(self, cache: &Arc<PageCache>) -> Self {
        Self { cache: Some(cache.clone()), ..self }
    }

    /// Has it do without this column, in place of any that it was to do without before.
    pub(super) fn shun(&mut self, column: usize) {
        self.shunned = Some(column);
    }

    pub fn pool(&self) -> PoolId {
        self.loader.pool()
    }

    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    pub fn layout(&self) -> &Arc<Layout> {
        &self.segment.layout
    }

    pub fn column(&self, column: usize) -> &ColumnSource {
        &self.columns[column]
    }

    /// How well a column would serve a stripe that ends at the position `end`.
    pub(super) fn reliability(&self, column: usize, end: u32) -> Reliability {
        if self.shunned == Some(column) {
            return Reliability::Absent;
        }
        self.columns[column].reliability(self.segment.columns[column].synced >= end)
    }

    /// Whether a column has a drive that can be read.
    pub fn is_present(&self, column: usize) -> bool {
        self.reliability(column, 0) != Reliability::Absent
    }

    /// Takes pages from the cache, and leaves in `wanted` those that it lacks.
    pub(super) fn borrow(&mut self, wanted: &mut Vec<ColumnPages>) {
        if let Some(cache) = &self.cache {
            wanted.retain(|wanted| !self.columns[wanted.column].borrow(cache, &wanted.pages));
        }
    }

    /// Begins to read the first of some pages ahead. `None` if the column has no drive to ask.
    pub(super) fn read_ahead(&self, wanted: &ColumnPages) -> Option<PagesAhead> {
        self.columns[wanted.column].read_ahead(&self.loader, &wanted.pages)
    }

    /// Begins to read the pages that have not been asked for yet, in few requests.
    pub fn request(&mut self, mut wanted: Vec<ColumnPages>) {
        self.borrow(&mut wanted);
        wanted.sort_unstable_by_key(|wanted| (wanted.column, wanted.pages.start));
        wanted.dedup_by(|next, before| {
            let joins =
                next.column == before.column && next.pages.start <= before.pages.end + MOST_GAP;
            if joins {
                before.pages.end = before.pages.end.max(next.pages.end);
            }
            joins
        });

        for ColumnPages { column, pages } in wanted {
            self.columns[column].request(&self.loader, pages);
        }
    }

    /// Begins to read pages of a column that is being read from front to back. On several threads,
    /// such requests would overtake each other, and a disk would seek for each that did.
    pub fn request_in_order(&mut self, column: usize, pages: Range<u32>) {
        self.columns[column].request(&self.loader.in_order(), pages);
    }

    /// Waits a short while for pages that have been asked for. Returns false if they are not all
    /// answered by then, so that the caller can look for another way.
    pub(super) fn poll(&mut self, wanted: &ColumnPages) -> bool {
        self.columns[wanted.column].poll(&self.loader, &wanted.pages)
    }

    /// Asks for pages, and waits until they are answered or their drive is dropped.
    pub fn load(&mut self, column: usize, pages: Range<u32>) {
        let source = &mut self.columns[column];
        loop {
            source.request(&self.loader, pages.clone());
            if source.poll(&self.loader, &pages) {
                return;
            }
        }
    }

    /// Reads pages from a drive anew, to see whether a repair has held.
    pub fn read_back(
        &self,
        drive: &Arc<Drive>,
        column: usize,
        pages: &Range<u32>,
    ) -> std::io::Result<Vec<PageStatus>> {
        let loaded = self.loader.request(drive, self.segment.file(column), pages, false).wait()?;
        Ok(loaded.statuses().to_vec())
    }

    /// Repeats an attempt that fails, for as long as some pages deserve another try: those that were
    /// left untried, and once those that gave I/O errors on a drive that works now. It may have been
    /// in the middle of a reset.
    pub fn with_retries(&mut self, mut attempt: impl FnMut(&mut Self) -> bool) -> bool {
        let mut has_retried_errors = false;
        while !attempt(self) {
            let deserves_retry = self.forget_untried()
                || (!std::mem::replace(&mut has_retried_errors, true) && self.forget_unreadable());
            if !deserves_retry {
                return false;
            }
        }
        true
    }

    /// Makes sure that every drive has given all that it has. Only then is what cannot be decoded
    /// lost, and not just out of reach.
    pub fn confirm_all_heard(&mut self) -> bool {
        #[cfg(test)]
        if crate::planted::Bug::GiveUpOnAbsentDrives.is_planted() {
            return true;
        }
        self.columns.iter_mut().for_each(|source| _ = source.clear_suspicion(self.may_write));
        self.columns.iter().all(ColumnSource::is_heard)
    }

    /// Whether some page that was asked for did not come.
    pub(super) fn has_holes(&self) -> bool {
        self.columns.iter().any(ColumnSource::has_holes)
    }

    /// Whether a read failed because this process ran short of something.
    pub fn ran_short(&self) -> bool {
        self.columns.iter().any(ColumnSource::ran_short)
    }

    /// Frees the pages that lie wholly before a position.
    pub fn forget_before(&mut self, position: u32) {
        for (column, source) in self.columns.iter_mut().enumerate() {
            source.forget_before(self.segment.layout.page_at(column, position));
        }
    }

    fn forget_untried(&mut self) -> bool {
        self.columns.iter_mut().fold(false, |any, source| source.forget_untried() | any)
    }

    fn forget_unreadable(&mut self) -> bool {
        let mut any = false;
        for source in &mut self.columns {
            if source.clear_suspicion(self.may_write) {
                source.forget_unreadable();
                any = true;
            }
        }
        any
    }
}
