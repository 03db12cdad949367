//! Finding the live blocks of a segment.
//!
//! A stripe's *manifest* lists the block numbers that were written to it. It is never updated: the
//! block table tells which of those numbers are still live, and still there. A long manifest takes
//! several entries in the tree.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::table::BlockTable;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Block, Prefix};
use crate::fs::scan;
use crate::store::{Address, SegmentId};
use crate::tree::Tree;
use crate::wire::{self, Put, Reader};

/// The most runs of block numbers in one entry.
const MAX_RUNS: usize = 256;

/// A position among the manifests of one segment. It stays valid while the tree changes.
pub struct Cursor {
    segment: SegmentId,
    /// The key of the entry that was read last.
    last_key: Option<Vec<u8>>,
}

impl Cursor {
    pub fn new(segment: SegmentId) -> Self {
        Self { segment, last_key: None }
    }

    /// The blocks of the next entry that are still in the segment, or `None` after the last entry.
    pub fn next_live_blocks(&mut self, tree: &Tree) -> Result<Option<Vec<Block>>> {
        let family = Prefix::manifests(self.segment);
        let mut keys = family.all();
        if let Some(last_key) = &self.last_key {
            keys.start = scan::after(last_key);
        }

        let mut found =
            scan::collect(tree, keys, 1, |key, value| Ok((key.to_vec(), decode(value)?)))?;
        let Some((key, runs)) = found.pop() else {
            return Ok(None);
        };

        let mut live = Vec::new();
        for run in &runs {
            let blocks = BlockTable::new(tree).overlapping(run)?;
            live.extend(
                blocks.into_iter().filter(|block| block.place.address.segment == self.segment),
            );
        }

        // After a failure the same entry is read again.
        self.last_key = Some(key);
        Ok(Some(live))
    }
}

/// The keys of the manifest of the stripe that an address lies in.
fn family_of(address: &Address) -> Prefix {
    Prefix::manifest(address.segment, address.stripe.start)
}

fn decode(value: &[u8]) -> wire::Result<Vec<Range<u64>>> {
    Reader::new(value, "manifest").list(|from| {
        let start: u64 = from.number()?;
        let end = start.checked_add(from.number()?).filter(|&end| end > start);
        Ok(start..end.ok_or(from.malformed())?)
    })
}

/// Stores the manifest of the stripe that an address lies in.
pub(super) fn put(tree: &mut Tree, stripe: Address, mut runs: Vec<Range<u64>>) {
    // Runs that touch are joined.
    runs.dedup_by(|next, run| {
        let touches = run.end == next.start;
        run.end = if touches { next.end } else { run.end };
        touches
    });

    let family = family_of(&stripe);
    for (index, runs) in runs.chunks(MAX_RUNS).enumerate() {
        let mut value = Vec::new();
        value.list(runs.iter(), |out, run| {
            out.number(run.start);
            out.number(run.end - run.start);
        });
        tree.put(family.numbered(index as u64), value);
    }
}

/// Deletes the manifests of a segment that has no live blocks left.
pub fn delete(tree: &mut Tree, segment: SegmentId) -> Result<()> {
    match scan::discard_all(tree, &Prefix::manifests(segment)) {
        // A manifest that cannot be read only wastes a few bytes by staying.
        Err(Error::Store(_)) => Ok(()),
        deleted => deleted,
    }
}

/// Rebuilds, from the block table, every manifest that cannot be read whole.
pub fn rebuild_unreadable(tree: &mut Tree) -> Result<()> {
    let mut is_unreadable = HashMap::new();
    let mut rebuilt = BTreeMap::<_, (Address, Vec<_>)>::new();

    BlockTable::new(tree).for_each(|block| {
        let stripe = (block.place.address.segment, block.place.address.stripe);
        let scan_fails = || {
            let keys = family_of(&block.place.address).all();
            tree.scan(&keys.start, &keys.end, |_, _| Ok(true)).is_err()
        };
        if *is_unreadable.entry(stripe).or_insert_with(scan_fails) {
            let (_, runs) = rebuilt.entry(stripe).or_insert((block.place.address, Vec::new()));
            runs.push(block.numbers());
        }
    })?;

    for (address, runs) in rebuilt.into_values() {
        scan::discard_all(tree, &family_of(&address))?;
        put(tree, address, runs);
    }
    Ok(())
}
