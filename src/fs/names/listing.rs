//! Reading a directory in several calls.

use super::entries::Entries;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Counters, Entry, Ino};

/// One pass over a directory, in the order of cookies. So it misses and repeats nothing while the
/// directory changes, and it meets files in the order that their data was written.
///
/// Invariant: a pass that may have missed entries ends with an error, never as if it were complete.
#[derive(Clone)]
pub struct Listing {
    dir: Ino,
    /// Names with this cookie or a higher one were made after the pass began, and are left out.
    end: u64,
    /// Whether this pass has read from the start, and so has met every gap up to its position.
    is_from_start: bool,
    /// Why entries may have been missed so far.
    gap: Option<Error>,
}

impl Listing {
    pub(in crate::fs) fn new(dir: Ino, counters: &Counters) -> Self {
        let end = if dir.is_folder() { u64::MAX } else { counters.next_cookie() };
        Self { dir, end, is_from_start: false, gap: None }
    }

    /// Up to `limit` entries after a cookie, or none at the end. A damaged directory gives all the
    /// entries that can be read, and then fails instead of ending.
    pub(in crate::fs) fn read(
        &mut self,
        entries: Entries,
        after: u64,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let mut found = entries.list(self.dir, after.saturating_add(1)..self.end, limit)?;

        // A file server may open the directory anew for each read. An earlier pass may then have
        // met a gap that this one knows nothing of, so the whole directory is checked at the end.
        self.is_from_start |= after == 0;
        if found.items.is_empty() && !self.is_from_start {
            entries
                .gap_in_both_indexes(self.dir)?
                .into_iter()
                .for_each(|error| found.add_gap(error));
        }

        self.gap.take().into_iter().for_each(|earlier| found.add_gap(earlier));
        self.gap = found.gap.clone();
        if found.items.is_empty() { found.whole() } else { Ok(found.items) }
    }
}
