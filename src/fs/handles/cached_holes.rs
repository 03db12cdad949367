//! Holes that may have been filled through `mmap` without our knowing.
//!
//! The kernel does not write dirty pages back before it asks for a file's holes or attributes, and
//! it does not report mappings. But a page can be dirty only if it is cached and the file is open
//! for both reading and writing. So we record which pages with holes the kernel may have cached, and
//! report them as data while the file is open in that way.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use super::open_files::OpenFiles;
use crate::fs::format::{Attr, Ino};
use crate::sync::Mutex;

/// A file with more ranges than this has them joined into one.
const MAX_RANGES: usize = 256;

/// The pages with holes that the kernel may have cached.
///
/// Invariant: it may list too many pages, but never too few. Data that was reported as a hole would
/// be left out by programs that copy sparse files.
pub struct CachedHoles {
    open_files: Arc<OpenFiles>,
    /// For each file, ranges of offsets that begin and end on page boundaries.
    pages: Mutex<HashMap<Ino, RangeSet<u64>>>,
}

fn page_size() -> u64 {
    rustix::param::page_size() as u64
}

impl CachedHoles {
    pub fn new(open_files: Arc<OpenFiles>) -> Self {
        Self { open_files, pages: Mutex::default() }
    }

    /// Records that the kernel may have the pages of a hole.
    pub fn add(&self, ino: Ino, hole: Range<u64>) {
        let mut files = self.pages.lock();
        let (page, cached) = (page_size(), files.entry(ino).or_default());
        cached.insert(hole.start / page * page..hole.end.next_multiple_of(page));

        if cached.len() > MAX_RANGES
            && let (Some(first), Some(last)) = (cached.first(), cached.last())
        {
            cached.insert(first.start..last.end);
        }
    }

    /// Records where a new hole begins or ends. The kernel drops the pages that lie wholly within
    /// the hole, but keeps a page that its edge cuts through.
    pub fn add_edge(&self, ino: Ino, offset: u64) {
        if !offset.is_multiple_of(page_size()) {
            self.add(ino, offset..offset + 1);
        }
    }

    /// Records that the kernel has dropped a file, and its pages with it.
    pub(super) fn forget(&self, ino: Ino) {
        self.pages.lock().remove(&ino);
    }

    /// The pages that count as data although they have holes.
    ///
    /// Call this before reading the extents. In the other order, a page could be written back and
    /// its file closed in between, and then neither would show the data.
    pub fn maybe_dirty(&self, ino: Ino) -> RangeSet<u64> {
        if !self.open_files.is_mappable(ino) {
            return RangeSet::new();
        }
        self.pages.lock().get(&ino).cloned().unwrap_or_default()
    }

    /// How many of a file's bytes are in the pages of [`CachedHoles::maybe_dirty`].
    pub fn maybe_dirty_bytes(&self, file: &Attr) -> u64 {
        let ranges = self.maybe_dirty(file.ino).into_iter();
        ranges.map(|range| range.end.min(file.size).saturating_sub(range.start)).sum()
    }
}
