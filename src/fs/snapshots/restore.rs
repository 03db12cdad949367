//! Making the live files those of a snapshot again. It serves a rollback, and undoes a `receive`.
//!
//! Each key that has changed since the snapshot is put back, as an ordinary change that later
//! snapshots save the old value of. That takes many transactions. From the first to the last, the
//! counters name the snapshot, it is read in place of the live keys, and no other change is accepted.
//! So to users it happens at one instant, and after a crash it simply begins again.

use bytes::Bytes;
use tracing::debug_span;

use crate::fs::blocks::Holder;
use crate::fs::error::Result;
use crate::fs::format::{Attr, Extent, FileKey, Horizon, Kind, Part, Prefix, ROOT};
use crate::fs::history::Files;
use crate::fs::names::Inodes;
use crate::fs::scan::{self, after};
use crate::fs::txn::{Demand, State, Transactions, Txn};
use crate::store::TREE_COST;

/// How many keys one transaction puts back. Each may need nodes of its own.
const STEP: usize = 64;
/// About what a key's two entries in the history take, beyond the key and its value.
const VERSION_OVERHEAD: usize = 32;

/// A key whose live value is not the snapshot's.
struct Mismatch {
    key: Vec<u8>,
    live: Option<Bytes>,
    wanted: Option<Bytes>,
}

impl Mismatch {
    fn extent(&self, value: &Option<Bytes>) -> Result<Option<Extent>> {
        let key = FileKey::parse(&self.key)?;
        let value = value.as_ref().filter(|_| key.part == Part::Extents);
        Ok(value.map(|value| Extent::decode(key.number()?, value)).transpose()?)
    }
}

/// Reads all that restoring a snapshot would read, and so fails now if that would fail halfway.
/// Returns about how much free space it would take.
pub fn rehearse(transactions: &Transactions, target: Horizon) -> Result<u64> {
    let (mut bytes, mut next) = (0, Some(Prefix::files().key()));
    while let Some(from) = next {
        let step_bytes;
        (step_bytes, next) = transactions.read(|state| {
            let (mismatches, next) = next_mismatches(state, target, &from)?;
            let sizes = mismatches.iter().map(|mismatch| rehearse_one(state, mismatch));
            Ok((sizes.sum::<Result<usize>>()?, next))
        })?;
        bytes += step_bytes as u64;
    }
    Ok(bytes * TREE_COST)
}

fn rehearse_one(state: &State, mismatch: &Mismatch) -> Result<usize> {
    let mut bytes = 2 * mismatch.key.len() + VERSION_OVERHEAD;
    for value in [&mismatch.live, &mismatch.wanted] {
        bytes += value.as_ref().map_or(0, Bytes::len);
        if let Some(extent) = mismatch.extent(value)? {
            state.blocks().covering(&extent.numbers())?;
        }
    }
    Ok(bytes)
}

/// Restores the snapshot that the counters name. Nothing else may be changing the live keys.
pub fn finish(transactions: &Transactions, target: Horizon) -> Result<()> {
    let _span = debug_span!("restore", snapshot = target.number).entered();
    transactions.run_even_if_restoring(Demand::Shrink, |txn| {
        txn.drop_buffered_bytes();
        Ok(())
    })?;

    let mut next = Some(Prefix::files().key());
    while let Some(from) = next {
        next = transactions.run_even_if_restoring(Demand::Shrink, |txn| {
            let (mismatches, next) = next_mismatches(txn, target, &from)?;
            mismatches.into_iter().try_for_each(|mismatch| put_back(txn, mismatch))?;
            Ok(next)
        })?;
    }
    transactions.run_even_if_restoring(Demand::Shrink, |txn| end(txn, target))
}

/// Shows the live keys again. A snapshot that served only to be restored is deleted.
pub fn end(txn: &mut Txn, target: Horizon) -> Result<()> {
    let snapshot = txn.catalog().get(target.number)?;
    txn.catalog_mut().set_restoring(None);
    if snapshot.kind == Kind::Undo { txn.catalog_mut().remove(&[snapshot]) } else { Ok(()) }
}

/// Compares some keys from `from` on. Also returns the key to go on from, if more may follow.
fn next_mismatches(
    state: &State,
    target: Horizon,
    from: &[u8],
) -> Result<(Vec<Mismatch>, Option<Vec<u8>>)> {
    // Files that were made since have no history, so all their keys are gone through.
    let first_newer = target.first_newer_key();
    let numbers = target.number..state.counters().snapshots().last_number + 1;
    let mut keys = state.history().changed_keys(numbers, from..&first_newer, STEP)?;
    if keys.is_empty() {
        let newer = from.max(&first_newer).to_vec()..Prefix::files().end();
        keys = scan::collect(state.tree(), newer, STEP, |key, _| Ok(key.to_vec()))?;
    }
    let next = keys.last().map(|last| after(last));

    let view = state.files().view_of(ROOT.in_snapshot(target.number))?;
    let mut mismatches = Vec::new();
    for key in keys {
        let (live, wanted) = (state.tree().get(&key)?, view.get(&key)?);
        mismatches.extend((live != wanted).then_some(Mismatch { key, live, wanted }));
    }
    Ok((mismatches, next))
}

fn put_back(txn: &mut Txn, mismatch: Mismatch) -> Result<()> {
    let (old_extent, new_extent) =
        (mismatch.extent(&mismatch.live)?, mismatch.extent(&mismatch.wanted)?);
    let Mismatch { key, live, wanted } = mismatch;
    let FileKey { ino, part, .. } = FileKey::parse(&key)?;

    // The list of orphans is not in the snapshot, but follows from the inodes that are.
    if part == Part::Inode {
        let file = wanted.as_ref().map(|bytes| Attr::decode(ino, bytes)).transpose()?;
        txn.orphans_mut().set(ino, file.is_some_and(|file| file.is_orphan()));
    } else if wanted.is_some() {
        let target = Files::visible(txn.tree(), txn.counters());
        if Inodes::new(target).get_if_linked(ino)?.is_none() {
            txn.orphans_mut().set(ino, true);
        }
    }

    let mut files = txn.files_mut();
    match (part, &live, &wanted) {
        (Part::Inode, None, _) => files.counters().count_file(),
        (Part::Inode, _, None) => files.counters().remove_file(),
        _ => {}
    }

    if let Some(extent) = new_extent {
        files.blocks().add_reference(&extent.numbers(), Holder::LiveFile)?;
    }
    match wanted {
        Some(value) => files.put(key, value.into())?,
        None => files.delete(key)?,
    }
    old_extent
        .map_or(Ok(()), |extent| files.blocks().drop_reference(&extent.numbers(), Holder::LiveFile))
}
