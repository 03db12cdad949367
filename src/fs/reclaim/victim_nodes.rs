//! Finding the tree nodes in the segments that a job is about to empty.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::store::{Class, DueSegment, SegmentId, Store};
use crate::tree::{NodePlace, StoredTree};

/// One walk serves segments with this many live bytes. Their nodes' places take about 10 MiB.
const BYTES_PER_WALK: u64 = 1 << 30;

/// Nothing lists the nodes in a segment, so finding them takes a walk of all the tree's branches.
/// This has one walk serve many segments.
///
/// Invariant: a segment is closed before the walk for it, so no node is added to it afterwards.
pub struct VictimNodes {
    /// The tree segments that no walk has served yet, in the order in which they will be emptied.
    waiting: VecDeque<DueSegment>,
    found: BTreeMap<SegmentId, Vec<NodePlace>>,
}

impl VictimNodes {
    pub fn of(victims: &[DueSegment]) -> Self {
        let waiting = victims.iter().filter(|victim| victim.class == Class::Tree).copied();
        Self { waiting: waiting.collect(), found: BTreeMap::new() }
    }

    /// The nodes of a segment, in the order in which they lie there. Some may have left the tree.
    pub(super) fn take(
        &mut self,
        victim: SegmentId,
        store: &Store,
        tree: impl FnOnce() -> StoredTree,
    ) -> Vec<NodePlace> {
        if !self.found.contains_key(&victim) {
            let batch = self.next_batch(victim);
            store.close_segments(|open| batch.contains(&open));
            self.found = tree().places_in(&batch);
        }
        self.found.remove(&victim).unwrap_or_default()
    }

    /// A segment, and as many of those after it as one walk serves.
    fn next_batch(&mut self, first: SegmentId) -> BTreeSet<SegmentId> {
        let passed_over = self.waiting.iter().position(|victim| victim.id == first);
        self.waiting.drain(..passed_over.unwrap_or(0));

        let (mut batch, mut bytes) = (BTreeSet::from([first]), 0);
        while let Some(victim) = self.waiting.pop_front_if(|_| bytes < BYTES_PER_WALK) {
            batch.insert(victim.id);
            bytes += victim.live;
        }
        batch
    }
}
