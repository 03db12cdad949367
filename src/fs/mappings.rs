//! Holes that may have been filled through `mmap` without our knowing.
//!
//! The kernel does not write dirty pages back before it asks for a file's holes or attributes, and
//! it does not tell of mappings. But a page can be dirty only if it is cached and the file is open
//! for both reading and writing. So we note which pages with holes the kernel may have cached, and
//! take them for data while the file is open in that way.

use std::collections::HashMap;
use std::ops::Range;

use rangemap::RangeSet;

use super::{Attr, Fs, Ino};

/// Past this many, a file's ranges are joined into one.
const MOST_RANGES: usize = 256;

#[derive(Default)]
pub(super) struct Mappings {
    /// For each file, the whole pages with holes that the kernel may have cached.
    cached: HashMap<Ino, RangeSet<u64>>,
}

fn page_size() -> u64 {
    rustix::param::page_size() as u64
}

impl Mappings {
    /// The kernel has dropped the file, and its pages with it.
    pub fn forget(&mut self, ino: Ino) {
        self.cached.remove(&ino);
    }

    /// Notes that the kernel may have the pages of a hole.
    pub fn note_hole(&mut self, ino: Ino, hole: Range<u64>) {
        let (page, cached) = (page_size(), self.cached.entry(ino).or_default());
        cached.insert(hole.start / page * page..hole.end.next_multiple_of(page));

        if cached.len() > MOST_RANGES
            && let (Some(first), Some(last)) = (cached.first(), cached.last())
        {
            cached.insert(first.start..last.end);
        }
    }

    /// Notes where a new hole begins or ends. The kernel drops the pages that are wholly within it,
    /// but keeps one that the edge cuts through.
    pub fn note_edge(&mut self, ino: Ino, offset: u64) {
        if !offset.is_multiple_of(page_size()) {
            self.note_hole(ino, offset..offset + 1);
        }
    }
}

impl Fs {
    /// The pages that count as data although they have holes. They have to be asked for before the
    /// extents, since they stop counting once they have been written back.
    pub(super) fn maybe_dirty(&self, ino: Ino) -> RangeSet<u64> {
        if !self.is_mappable(ino) {
            return RangeSet::new();
        }
        self.mappings.lock().cached.get(&ino).cloned().unwrap_or_default()
    }

    /// Whether a hole in this file may have been filled through a mapping.
    pub fn may_hide_data(&self, ino: Ino) -> bool {
        !self.maybe_dirty(ino).is_empty()
    }

    /// How many of a file's bytes are in pages with holes that may have been filled.
    pub fn maybe_dirty_bytes(&self, file: &Attr) -> u64 {
        let ranges = self.maybe_dirty(file.ino).into_iter();
        ranges.map(|range| range.end.min(file.size).saturating_sub(range.start)).sum()
    }
}
