//! Making the live files those of a snapshot again. It serves a rollback, and undoes a `receive`.
//!
//! Each key that has changed since the snapshot is put back, as an ordinary change that later
//! snapshots save the old value of. That takes many transactions. From the first to the last, the
//! counters name the snapshot, it is read in place of the live keys, and no other change is accepted.
//! So to users it happens at one instant, and after a crash it simply begins again.

use std::ops::Range;

use bytes::Bytes;
use tracing::debug_span;

use crate::fs::blocks::Holder;
use crate::fs::error::Result;
use crate::fs::format::{Attr, Extent, FileKey, Horizon, Kind, Part, Prefix, ROOT, VersionKey};
use crate::fs::history::{ChangedKeys, Files};
use crate::fs::names::Inodes;
use crate::fs::scan::{self, after};
use crate::fs::txn::{Demand, State, Transactions, Txn};

/// How many keys one transaction puts back. Each may need nodes of its own.
const STEP: usize = 64;
/// About what a key's two entries in the history take, beyond the key and its value.
const VERSION_OVERHEAD: usize = 32;

/// A key whose live value is not the snapshot's.
struct Mismatch<'a> {
    key: &'a [u8],
    live: Option<Bytes>,
    wanted: Option<Bytes>,
}

/// Calls `step` with each batch of the keys that may differ from the snapshot's.
fn for_each_batch(
    transactions: &Transactions,
    target: Horizon,
    mut step: impl FnMut(&[Vec<u8>]) -> Result<()>,
) -> Result<()> {
    let end = transactions.peek().counters().snapshots().last_number + 1;
    let mut changed = ChangedKeys::new(target, end);
    while let keys @ [_, ..] = &transactions.read(|state| changed.next(state.history(), STEP))?[..]
    {
        step(keys)?;
    }

    // Files that were made since have no history, so all their keys are gone through.
    let mut newer = target.first_newer_key()..Prefix::files().end();
    let next = |keys: &Range<Vec<u8>>| {
        transactions.read(|state| {
            scan::collect(state.tree(), keys.clone(), STEP, |key, _| Ok(key.to_vec()))
        })
    };
    while let keys @ [.., last] = &next(&newer)?[..] {
        step(keys)?;
        newer.start = after(last);
    }
    Ok(())
}

/// Reads the keys and the entries of the block table that restoring a snapshot would, and so fails
/// now if any is unreadable. Returns about how many bytes of the tree it would write.
pub fn rehearse(transactions: &Transactions, target: Horizon) -> Result<u64> {
    let mut bytes = 0;
    for_each_batch(transactions, target, |keys| {
        bytes += transactions.read(|state| {
            mismatches(state, target, keys)?
                .iter()
                .map(|it| rehearse_one(state, it))
                .sum::<Result<usize>>()
        })?;
        Ok(())
    })?;
    Ok(bytes as u64)
}

fn rehearse_one(state: &State, Mismatch { key, live, wanted }: &Mismatch) -> Result<usize> {
    // This is where the live value will be saved.
    let number = state.counters().snapshots().last_number + 1;
    let version = VersionKey { key, number, was_absent: false };
    state.tree().require_leaf(&version.encode())?;
    state.tree().require_leaf(&version.change().encode())?;

    let mut bytes = 2 * key.len() + VERSION_OVERHEAD;
    for value in [live, wanted] {
        bytes += value.as_ref().map_or(0, Bytes::len);
        if let Some(extent) = Extent::of_key(key, value.as_deref())? {
            state.blocks().covering(&extent.numbers())?;
        }
    }
    Ok(bytes)
}

/// Restores the snapshot that the counters name. Nothing else may be changing the live keys.
pub fn finish(transactions: &Transactions, target: Horizon) -> Result<()> {
    let _span = debug_span!("restore", snapshot = target.number).entered();
    let run = |change: &mut dyn FnMut(&mut Txn) -> Result<()>| {
        transactions.run_even_if_restoring(Demand::Shrink, change)
    };

    run(&mut |txn| {
        txn.drop_buffered_bytes();
        Ok(())
    })?;
    for_each_batch(transactions, target, |keys| {
        run(&mut |txn| {
            mismatches(txn, target, keys)?.into_iter().try_for_each(|it| put_back(txn, it))
        })
    })?;
    run(&mut |txn| end(txn, target))
}

/// Shows the live keys again. A snapshot that served only to be restored is deleted.
pub fn end(txn: &mut Txn, target: Horizon) -> Result<()> {
    let snapshot = txn.catalog().get(target.number)?;
    txn.catalog_mut().set_restoring(None);
    if snapshot.kind == Kind::Undo { txn.catalog_mut().remove(&[snapshot]) } else { Ok(()) }
}

fn mismatches<'a>(
    state: &State,
    target: Horizon,
    keys: &'a [Vec<u8>],
) -> Result<Vec<Mismatch<'a>>> {
    let view = state.files().view_of(ROOT.in_snapshot(target.number))?;
    let mut mismatches = Vec::new();
    for key in keys {
        let (live, wanted) = (state.tree().get(key)?, view.get(key)?);
        mismatches.extend((live != wanted).then_some(Mismatch { key, live, wanted }));
    }
    Ok(mismatches)
}

fn put_back(txn: &mut Txn, Mismatch { key, live, wanted }: Mismatch) -> Result<()> {
    let old_extent = Extent::of_key(key, live.as_deref())?;
    let new_extent = Extent::of_key(key, wanted.as_deref())?;
    let FileKey { ino, part, .. } = FileKey::parse(key)?;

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
        Some(value) => files.put(key.to_vec(), value.into())?,
        None => files.delete(key.to_vec())?,
    }
    old_extent
        .map_or(Ok(()), |extent| files.blocks().drop_reference(&extent.numbers(), Holder::LiveFile))
}
