//! Finding the pages that have been read ahead.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use super::pages::PagesAhead;
use crate::drive::PAGE;
use crate::store::format::SegmentId;
use crate::sync::Mutex;

/// No run counts for less memory than this. That also keeps the drives' queues short.
const LEAST_COST: usize = 32 << 10;

/// An index of the runs that are being read ahead, or have been. It keeps none of them alive and
/// evicts none: a run lasts for as long as somebody holds it.
///
/// A page only ever has one content, so nothing here is ever out of date.
///
/// Invariant: the runs do not overlap.
#[derive(Default)]
pub(super) struct PageCache {
    runs: Mutex<BTreeMap<Key, Entry>>,
}

/// A segment, a column, and the page at which a run ends.
type Key = (SegmentId, usize, u32);

struct Entry {
    first_page: u32,
    run: Weak<PagesAhead>,
}

/// The memory that a run of pages counts for.
pub(super) fn cost(pages: &Range<u32>) -> usize {
    (pages.len() * PAGE).max(LEAST_COST)
}

impl PageCache {
    /// The runs that hold any of these pages, in order.
    pub fn find(&self, id: SegmentId, column: usize, pages: &Range<u32>) -> Vec<Arc<PagesAhead>> {
        let runs = self.runs.lock();
        let later = runs.range((id, column, pages.start + 1)..=(id, column, u32::MAX));
        let overlapping = later.take_while(|(_, entry)| entry.first_page < pages.end);
        overlapping.filter_map(|(_, entry)| entry.run.upgrade()).collect()
    }

    /// Adds runs, each with its segment and column. None may overlap a run that is still held.
    pub fn insert(&self, new: &[(SegmentId, usize, Arc<PagesAhead>)]) {
        if new.is_empty() {
            return;
        }

        let mut runs = self.runs.lock();
        runs.retain(|_, entry| entry.run.strong_count() > 0);
        for (id, column, run) in new {
            let entry = Entry { first_page: run.pages().start, run: Arc::downgrade(run) };
            runs.insert((*id, *column, run.pages().end), entry);
        }
    }

    /// The memory of the runs that are held, whether their pages have arrived or not.
    pub fn bytes(&self) -> usize {
        let runs = self.runs.lock();
        let held = runs.iter().filter(|(_, entry)| entry.run.strong_count() > 0);
        held.map(|(&(_, _, end), entry)| cost(&(entry.first_page..end))).sum()
    }
}
