//! Reading many blocks ahead at once.
//!
//! A seek costs a disk as much as reading a megabyte or two. So the pages of all the blocks are joined
//! into runs, and each drive reads its runs in the order in which they were written.

use std::collections::BTreeMap;
use std::sync::Arc;

use rangemap::RangeSet;

use super::cache::{PageCache, cost};
use super::columns::{ColumnPages, ColumnReader};
use super::decode::DecodeRequest;
use super::pages::PagesAhead;
use crate::drive::PAGE;
use crate::store::format::{Address, SegmentId};

/// A block that has to be peeled is read with all of its stripe, if it is at least this part of that.
const PEELED_PART: usize = 16;

/// Keeps in memory the pages that a block is read from. Reads find them without being given it.
#[derive(Clone)]
pub struct Prefetched(Vec<Arc<PagesAhead>>);

impl Prefetched {
    /// The memory that it keeps, some of which other blocks may share.
    pub(super) fn bytes(&self) -> usize {
        self.0.iter().map(|run| cost(run.pages())).sum()
    }
}

/// Blocks that are to be read ahead together. Only one batch of a cache may be under way at a time.
pub(super) struct Batch<'a> {
    cache: &'a PageCache,
    /// `None` for a segment that does not exist.
    readers: BTreeMap<SegmentId, Option<ColumnReader>>,
    /// The pages that each block takes.
    blocks: Vec<(SegmentId, Vec<ColumnPages>)>,
    /// The pages to ask the drives for, by segment and column.
    unread: BTreeMap<(SegmentId, usize), RangeSet<u32>>,
    /// The runs that were in the cache already, which must not go before the handles are made.
    found: Vec<Arc<PagesAhead>>,
    cost: usize,
}

impl<'a> Batch<'a> {
    pub fn new(cache: &'a PageCache) -> Self {
        let (readers, unread) = (BTreeMap::new(), BTreeMap::new());
        Self { cache, readers, blocks: Vec::new(), unread, found: Vec::new(), cost: 0 }
    }

    /// About how much more memory the cache will take.
    pub fn cost(&self) -> usize {
        self.cost
    }

    /// A block that is not durable is in memory anyway, and takes no pages. Nor does one that cannot
    /// be read: the read that needs it reports that.
    pub fn add(&mut self, block: &Address, columns: impl FnOnce() -> Option<ColumnReader>) {
        let reader = self.readers.entry(block.segment).or_insert_with(columns).as_ref();
        let reader = reader.filter(|reader| {
            block.stripe.end() <= reader.segment().durable
                && block.bytes().end <= reader.layout().capacity(block.stripe)
        });
        let needed = reader.map_or_else(Vec::new, |reader| pages_for(reader, block));

        needed.iter().for_each(|wanted| self.want(block.segment, wanted));
        self.blocks.push((block.segment, needed));
    }

    fn want(&mut self, id: SegmentId, ColumnPages { column, pages }: &ColumnPages) {
        let found = self.cache.find(id, *column, pages);
        let cached: RangeSet<_> = found.iter().map(|run| run.pages().clone()).collect();
        self.found.extend(found);

        let unread = self.unread.entry((id, *column)).or_default();
        for gap in cached.gaps(pages) {
            let joins_a_run = unread.overlaps(&(gap.start.saturating_sub(1)..gap.end + 1));
            self.cost += match joins_a_run {
                true => unread.gaps(&gap).map(|new| new.len() * PAGE).sum(),
                false => cost(&gap),
            };
            unread.insert(gap);
        }
    }

    /// Queues the reads, and returns a handle for each block.
    pub fn start(&self) -> Vec<Prefetched> {
        let runs = self.unread.iter().flat_map(|(&(id, column), unread)| {
            unread.iter().map(move |pages| (id, ColumnPages { column, pages: pages.clone() }))
        });
        let mut runs: Vec<_> = runs.collect();
        runs.sort_by_key(|(id, run)| (*id, run.pages.start));

        let mut started = Vec::new();
        for (id, mut rest) in runs {
            while !rest.pages.is_empty()
                && let Some(run) = self.readers[&id].as_ref().and_then(|r| r.read_ahead(&rest))
            {
                rest.pages.start = run.pages().end;
                started.push((id, rest.column, Arc::new(run)));
            }
        }
        self.cache.insert(&started);

        self.blocks.iter().map(|(id, needed)| self.handle(*id, needed)).collect()
    }

    fn handle(&self, id: SegmentId, needed: &[ColumnPages]) -> Prefetched {
        let runs = needed.iter().flat_map(|want| self.cache.find(id, want.column, &want.pages));
        let mut runs: Vec<_> = runs.collect();
        runs.sort_unstable_by_key(Arc::as_ptr);
        runs.dedup_by(|a, b| Arc::ptr_eq(a, b));
        Prefetched(runs)
    }
}

/// Peeling a large block takes cells from all over its stripe. Reading the rest too costs a disk little,
/// and saves it going back for the block's neighbours.
fn pages_for(reader: &ColumnReader, block: &Address) -> Vec<ColumnPages> {
    let (layout, capacity) = (reader.layout(), reader.layout().capacity(block.stripe));
    let mut requests = DecodeRequest::for_bytes(layout, block.stripe, block.bytes());
    let has_neighbours = !reader.segment().grouped;
    if has_neighbours
        && block.len as usize >= capacity / PEELED_PART
        && requests.iter().any(|r| r.is_peeled(reader))
    {
        requests = DecodeRequest::for_bytes(layout, block.stripe, 0..capacity);
    }
    requests.iter().flat_map(|request| request.pages_needed(reader)).collect()
}
