//! Taking lost nodes out of the tree, once no file needs them.
//!
//! A lost node has to stay while any file may have keys in it. Otherwise those keys would read as
//! absent instead of failing. Once the damaged files have been deleted, the node can go. Its range
//! of keys can then be used again, and its segment can be deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tracing::debug_span;

use super::reachable::Reachable;
use crate::fs::blocks::Occupancy;
use crate::fs::error::Result;
use crate::fs::format::{Ino, Place, Prefix, ROOT};
use crate::fs::handles::LookupCounts;
use crate::fs::history::History;
use crate::fs::reclaim::{Expirer, Reaper};
use crate::fs::scan;
use crate::fs::txn::{Checkpointer, State, Transactions, Txn};
use crate::store::{self, SegmentId, Store};
use crate::tree::LostNode;

/// Prunes lost nodes, in a single transaction that walks the whole tree.
///
/// Invariant: a node is pruned only if every file that has a name or is held can be read without it.
/// While there are snapshots, that is known only of nodes that held nothing but manifests and orphans.
pub struct Pruner {
    store: Arc<Store>,
    transactions: Arc<Transactions>,
    checkpointer: Arc<Checkpointer>,
    lookups: Arc<LookupCounts>,
    reaper: Reaper,
    expirer: Expirer,
}

impl Pruner {
    pub fn new(
        store: Arc<Store>,
        transactions: Arc<Transactions>,
        checkpointer: Arc<Checkpointer>,
        lookups: Arc<LookupCounts>,
        reaper: Reaper,
        expirer: Expirer,
    ) -> Self {
        Self { store, transactions, checkpointer, lookups, reaper, expirer }
    }

    pub fn has_lost_nodes(&self, segments: &BTreeSet<SegmentId>) -> bool {
        let stored = self.transactions.peek().tree().stored();
        !stored.lost_in(segments).is_empty()
    }

    /// Prunes the lost nodes in these segments, if that is safe. Returns whether it did.
    pub fn prune(&self, segments: &BTreeSet<SegmentId>) -> Result<bool> {
        if !self.has_lost_nodes(segments) {
            return Ok(false);
        }
        let _span = debug_span!("prune_lost_nodes", segments = segments.len()).entered();

        let pruned = self.transactions.run_alone(|txn| {
            let orphans = remove_lost_nodes(txn, segments, &self.lookups.held())?;

            // Some blocks and nodes were known only to the lost nodes, so nothing could ever free
            // them one by one. The live bytes are counted afresh instead, for the same commit. That
            // fails if other nodes are lost too, and is then left to the pruning of those.
            if let Ok(Census { live, held_bytes, bytes_saved }) = Census::take(txn) {
                let mut files = txn.files_mut();
                let counters = files.counters();
                counters.snapshots_mut().held_bytes = held_bytes;
                counters.change_bytes_saved(counters.bytes_saved(), bytes_saved);
                self.store.free_all_but(live);
            }
            Ok(orphans)
        });
        let orphans = match pruned {
            Err(error) if error.is_lost() || error.is_unavailable() => return Ok(false),
            orphans => orphans?,
        };

        for ino in orphans {
            self.reaper.reap(ino);
        }
        self.reaper.reap_all();
        self.expirer.expire_all()?;
        self.checkpointer.checkpoint_and_delete()?;
        Ok(true)
    }
}

/// Fails if a file may still need one of the nodes. Returns the files that have become orphans.
fn remove_lost_nodes(
    txn: &mut Txn,
    segments: &BTreeSet<SegmentId>,
    held: &[Ino],
) -> Result<BTreeSet<Ino>> {
    let recoveries = txn.tree().recoveries();
    let lost = txn.tree().stored().lost_in(segments);
    if lost.is_empty() {
        return Ok(BTreeSet::new());
    }

    // A node that is only out of reach may hold a file that needs the lost ones.
    if let Some(error) =
        scan::gap_in(txn.tree(), Prefix::all_keys())?.filter(|error| !error.is_lost())
    {
        return Err(error);
    }

    if txn.counters().snapshots().latest.is_some() {
        for keys in History::keys_of_snapshots() {
            scan::gap_in(txn.tree(), keys)?.map_or(Ok(()), Err)?;
        }
        txn.rebuild_unreadable_manifests()?;
        return remove_unless_recovered(txn, &lost, recoveries).map(|()| BTreeSet::new());
    }

    let has_lost_inode = |ino| txn.inodes().get_linked(ino).is_err_and(|error| error.is_lost());
    let live = held.iter().copied().filter(|ino| ino.snapshot().is_none());
    let roots = live.filter(|&ino| !has_lost_inode(ino)).chain([ROOT]);
    let reachable = Reachable::walk(txn, roots.collect())?;

    // What the lost nodes held only a second copy of is written again.
    for (dir, entry) in reachable.singly_indexed() {
        txn.entries_mut().put(*dir, entry)?;
    }
    txn.rebuild_unreadable_manifests()?;
    txn.history_mut().expire_leftovers()?;

    // A file may have lost some of its names, and a directory some of its subdirectories.
    for file in reachable.with_corrected_links(txn)? {
        txn.orphans_mut().put_inode(&file)?;
    }

    let unreachable = reachable.other_files(txn)?;
    unreachable.iter().try_for_each(|&ino| txn.orphans_mut().abandon(ino))?;
    txn.inodes_mut().set_count(reachable.count());
    remove_unless_recovered(txn, &lost, recoveries).map(|()| unreachable)
}

/// `recoveries` is what the tree counted before the nodes were found to be lost.
fn remove_unless_recovered(txn: &mut Txn, lost: &[LostNode], recoveries: u64) -> Result<()> {
    // A sector can fail once and be read the next time. The walk may then have relied on a node that
    // is about to be removed.
    if txn.tree().recoveries() != recoveries {
        return Err(store::Error::OutOfReach { segment: lost[0].segment() }.into());
    }
    txn.remove_lost_nodes(lost)
}

/// What the tree and the block table refer to.
#[derive(Default)]
struct Census {
    live: BTreeMap<SegmentId, u64>,
    /// The bytes that only the history refers to.
    held_bytes: u64,
    bytes_saved: u64,
}

impl Census {
    /// Fails if the tree has a gap.
    fn take(state: &State) -> Result<Self> {
        let mut census = Self::default();
        for node in state.tree().stored().addresses()? {
            *census.live.entry(node.segment).or_default() += u64::from(node.len);
        }

        let mut occupancy = Occupancy::new(|place: Place, live| {
            *census.live.entry(place.address.segment).or_default() += place.charge(live);
            census.bytes_saved += live - place.charge(live);
        });
        let gap = state.blocks().for_each(|block| {
            census.held_bytes += block.held_bytes();
            occupancy.add(&block);
        })?;
        occupancy.finish();
        gap.map_or(Ok(census), Err)
    }
}
