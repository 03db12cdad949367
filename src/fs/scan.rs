//! Reading ranges of keys from a tree that may have nodes that cannot be read.
//!
//! Such a node leaves a *gap*: a range of keys of which nothing is known, apart from the changes
//! that are still pending. The filesystem gives an answer only if nothing in a gap could alter it.

use std::ops::Range;

use super::error::{Error, Result};
use super::format::Prefix;
use crate::tree::{self, Found, Tree};
use crate::{store, wire};

/// How many entries one step of a long operation handles, so that it never holds the lock for long.
pub const BATCH: usize = 512;

/// Keys that can be scanned: the tree itself, or the files of one snapshot.
pub trait Source {
    /// See [`Tree::scan_past_gaps`].
    fn scan_past_gaps(
        &self,
        start: &[u8],
        end: &[u8],
        visit: impl FnMut(Found) -> store::Result<bool>,
    ) -> Result<(), tree::Error>;
}

impl Source for Tree {
    fn scan_past_gaps(
        &self,
        start: &[u8],
        end: &[u8],
        visit: impl FnMut(Found) -> store::Result<bool>,
    ) -> Result<(), tree::Error> {
        Tree::scan_past_gaps(self, start, end, visit)
    }
}

/// The first possible key after this one, from which a scan that has reached it goes on.
pub fn after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// The items that a scan could read.
pub struct Partial<T> {
    pub items: Vec<T>,
    /// Why items may be missing, if any may be.
    pub gap: Option<Error>,
}

impl<T> Partial<T> {
    fn new() -> Self {
        Self { items: Vec::new(), gap: None }
    }

    /// Records a gap. One that is out of reach is reported in preference to one that is lost, so
    /// that nobody gives up on items that may come back.
    pub fn add_gap(&mut self, error: Error) {
        if self.gap.as_ref().is_none_or(Error::is_lost) {
            self.gap = Some(error);
        }
    }

    /// The items. Fails if any may be missing.
    pub fn whole(self) -> Result<Vec<T>> {
        self.gap.map_or(Ok(self.items), Err)
    }

    /// The items. Fails if a missing one may come back, but not if the missing ones are lost. This
    /// lets a damaged file be deleted.
    pub fn surviving(self) -> Result<Vec<T>> {
        self.gap.filter(|error| !error.is_lost()).map_or(Ok(self.items), Err)
    }
}

/// Parses up to `limit` entries in a range of keys. Fails at the first gap.
pub fn collect<T>(
    tree: &impl Source,
    keys: Range<Vec<u8>>,
    limit: usize,
    mut parse: impl FnMut(&[u8], &[u8]) -> store::Result<T>,
) -> Result<Vec<T>> {
    let mut items = Vec::new();
    tree.scan_past_gaps(&keys.start, &keys.end, |found| {
        match found {
            Found::Entry(key, value) => items.push(parse(key, value)?),
            Found::Gap(error) => return Err(error.clone()),
        }
        Ok(items.len() < limit)
    })?;
    Ok(items)
}

/// Like [`collect`], but goes on past gaps. `parse` returns `None` to skip an entry.
pub fn collect_past_gaps<T>(
    tree: &impl Source,
    keys: Range<Vec<u8>>,
    limit: usize,
    mut parse: impl FnMut(&[u8], &[u8]) -> store::Result<Option<T>>,
) -> Result<Partial<T>> {
    let mut partial = Partial::new();
    tree.scan_past_gaps(&keys.start, &keys.end, |found| {
        match found {
            Found::Entry(key, value) => partial.items.extend(parse(key, value)?),
            Found::Gap(error) => partial.add_gap(error.clone().into()),
        }
        Ok(partial.items.len() < limit)
    })?;
    Ok(partial)
}

/// Why a range of keys cannot be read whole, or `None` if it can.
pub fn gap_in(tree: &impl Source, keys: Range<Vec<u8>>) -> Result<Option<Error>> {
    Ok(collect_past_gaps(tree, keys, usize::MAX, |_, _| Ok(None::<()>))?.gap)
}

/// The first `limit` runs that overlap a range. A *run* is an extent or a block: an interval that
/// is keyed by its end. `decode` is given that end and the value, and returns the start and the run.
///
/// The runs of a family never overlap. So a gap between two runs that touch can hide nothing, and
/// is not reported.
pub fn collect_runs<T>(
    tree: &impl Source,
    family: &Prefix,
    range: &Range<u64>,
    limit: usize,
    decode: impl Fn(u64, &[u8]) -> wire::Result<(u64, T)>,
) -> Result<Partial<T>> {
    let mut partial = Partial::new();
    if range.is_empty() {
        return Ok(partial);
    }

    let mut last_end = range.start;
    let mut since_last_run = Partial::<T>::new();
    tree.scan_past_gaps(&family.numbered(range.start + 1), &family.end(), |found| {
        let (end, value) = match found {
            Found::Entry(key, value) => (family.number_in(key)?, value),
            Found::Gap(error) => {
                since_last_run.add_gap(error.clone().into());
                return Ok(true);
            }
        };

        let (start, run) = decode(end, value)?;
        if let Some(error) = since_last_run.gap.take().filter(|_| start > last_end) {
            partial.add_gap(error);
        }
        partial.items.extend((start < range.end).then_some(run));
        last_end = end;
        Ok(end < range.end && partial.items.len() < limit)
    })?;

    since_last_run.gap.into_iter().for_each(|error| partial.add_gap(error));
    Ok(partial)
}

/// The keys of a family, but for those in lost nodes.
pub fn surviving_keys(tree: &Tree, family: &Prefix) -> Result<Vec<Vec<u8>>> {
    collect_past_gaps(tree, family.all(), usize::MAX, |key, _| Ok(Some(key.to_vec())))?.surviving()
}

/// Deletes a family of keys that belong to no file, and that nothing refers to any more. Keys in lost
/// nodes are left there.
pub fn discard_all(tree: &mut Tree, family: &Prefix) -> Result<()> {
    surviving_keys(tree, family)?.into_iter().for_each(|key| tree.discard(key));
    Ok(())
}
