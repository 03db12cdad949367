//! Reading around nodes of the tree that cannot be read.
//!
//! Such a node leaves a *gap*: a range of keys of which nothing is known, but for the changes that
//! were accepted before. An answer is given only if nothing in a gap could alter it.

use std::ops::Range;

use super::keys::Prefix;
use super::state::State;
use super::{Error, Fs, Result};
use crate::tree::Found;
use crate::{store, wire};

/// The most bytes of changes that may wait in gaps: half of what a commit record can hold.
const MOST_STRANDED: usize = 8 << 20;

/// The entries that could be read.
pub struct Partial<T> {
    pub items: Vec<T>,
    /// Why there may be more.
    pub gap: Option<Error>,
}

impl<T> Partial<T> {
    pub fn new() -> Self {
        Self { items: Vec::new(), gap: None }
    }

    /// Notes a gap. One that may yet be read outweighs one that is lost.
    pub fn note(&mut self, error: Error) {
        if self.gap.as_ref().is_none_or(Error::is_lost) {
            self.gap = Some(error);
        }
    }

    /// The entries, if they are all there are.
    pub fn whole(self) -> Result<Vec<T>> {
        self.gap.map_or(Ok(self.items), Err)
    }

    /// The entries, if all others are lost for good. This is what deleting works with.
    pub fn surviving(self) -> Result<Vec<T>> {
        self.gap.filter(|error| !error.is_lost()).map_or(Ok(self.items), Err)
    }
}

impl State {
    /// Up to `limit` of the things that `parse` makes of the entries in a range of keys.
    pub fn collect_past_gaps<T>(
        &self,
        keys: Range<Vec<u8>>,
        limit: usize,
        mut parse: impl FnMut(&[u8], &[u8]) -> store::Result<Option<T>>,
    ) -> Result<Partial<T>> {
        let mut partial = Partial::new();
        self.tree.scan_past_gaps(&keys.start, &keys.end, |found| {
            match found {
                Found::Entry(key, value) => partial.items.extend(parse(key, value)?),
                Found::Gap(error) => partial.note(error.clone().into()),
            }
            Ok(partial.items.len() < limit)
        })?;
        Ok(partial)
    }

    /// Why a range of keys cannot be read whole, if it cannot.
    pub fn gap_in(&self, keys: Range<Vec<u8>>) -> Result<Option<Error>> {
        Ok(self.collect_past_gaps(keys, usize::MAX, |_, _| Ok(None::<()>))?.gap)
    }

    /// The first `limit` runs that overlap a range, from a family of runs that are keyed by their
    /// ends, as extents and blocks are. `decode` gives a run's start too. Runs never overlap each
    /// other, so a gap hides nothing where the known runs leave no room.
    pub fn collect_runs<T>(
        &self,
        prefix: &Prefix,
        range: &Range<u64>,
        limit: usize,
        decode: impl Fn(u64, &[u8]) -> wire::Result<(u64, T)>,
    ) -> Result<Partial<T>> {
        let mut partial = Partial::new();
        if range.is_empty() {
            return Ok(partial);
        }

        let (mut covered, mut since_last) = (range.start, Partial::<T>::new());
        self.tree.scan_past_gaps(&prefix.numbered(range.start + 1), &prefix.end(), |found| {
            let (end, value) = match found {
                Found::Entry(key, value) => (prefix.number_in(key)?, value),
                Found::Gap(error) => {
                    since_last.note(error.clone().into());
                    return Ok(true);
                }
            };
            let (start, run) = decode(end, value)?;
            if let Some(error) = since_last.gap.take().filter(|_| start > covered) {
                partial.note(error);
            }
            partial.items.extend((start < range.end).then_some(run));
            covered = end;
            Ok(end < range.end && partial.items.len() < limit)
        })?;

        since_last.gap.into_iter().for_each(|error| partial.note(error));
        Ok(partial)
    }

    /// Fails if there is a gap where the blocks and the manifest of a new stripe would be entered.
    pub fn require_storable_stripe(&self) -> Result<()> {
        self.tree.require_leaf(&Prefix::blocks().numbered(self.counters.next_block + 1))?;
        Ok(self.tree.require_leaf(&Prefix::after_manifests())?)
    }
}

impl Fs {
    /// Fails if the running operation has put an entry into a gap, where it could not be stored.
    /// Deletions are let through, and so are orphan entries, which deleting needs. They wait in the
    /// commit record, so they too are refused before that could outgrow a drive that others fill.
    pub(super) fn require_storable(&self, state: &State) -> Result<()> {
        let stranded = state.tree.stranded_size();
        let has_room = stranded < self.store.tuning().record_file_bytes / 4
            || stranded < MOST_STRANDED.min(self.store.free_space().record_backlog as usize);

        let orphans = Prefix::orphans().key();
        for (key, is_put) in state.tree.new_changes() {
            if !has_room || (is_put && !key.starts_with(&orphans)) {
                state.tree.require_leaf(key)?;
            }
        }
        Ok(())
    }
}
