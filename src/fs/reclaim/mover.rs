//! Moving the live blocks out of a segment. This is the one mechanism behind compacting, recoding,
//! rebalancing and removing a drive.

use std::sync::Arc;

use bytes::Bytes;
use tracing::debug_span;

use super::victim_nodes::VictimNodes;
use crate::fs::blocks::{MoveBatch, manifests};
use crate::fs::data::prefetch;
use crate::fs::error::{Error, Result};
use crate::fs::format::Block;
use crate::fs::txn::{Demand, Transactions};
use crate::store::{self, Class, DueSegment, Store, Stream};

/// How many tree nodes one transaction marks for moving.
const NODES_PER_TRANSACTION: usize = 64;
/// A block smaller than this is copied, so that it does not keep its whole stripe in memory.
const MAX_COPIED_BYTES: usize = 256 << 10;

/// Is told how many bytes have just been moved. It may sleep, and returns false to stop the move.
pub type Pace<'a> = &'a mut dyn FnMut(u64) -> bool;

/// Empties segments. Its caller checks that there is space for their live blocks.
///
/// It deletes nothing. The old copies stay on the drives until a commit refers to the new ones, so
/// a move can be interrupted anywhere.
pub struct Mover {
    store: Arc<Store>,
    transactions: Arc<Transactions>,
}

impl Mover {
    pub fn new(store: Arc<Store>, transactions: Arc<Transactions>) -> Self {
        Self { store, transactions }
    }

    /// Blocks stay where they are if they, or the tree's entries for them, cannot be read.
    pub(super) fn empty_segment(
        &self,
        victim: &DueSegment,
        nodes: &mut VictimNodes,
        pace: Pace,
    ) -> Result<()> {
        let _span =
            debug_span!("empty_segment", segment = %victim.id, live = victim.live).entered();
        self.store.vacate(victim.id);

        let moved = match victim.class {
            Class::Tree => self.move_nodes(victim, nodes, pace),
            Class::Data => self.move_data(victim, pace),
        };
        match moved {
            Err(Error::Store(
                store::Error::Unreadable { .. } | store::Error::OutOfReach { .. },
            )) => Ok(()),
            moved => moved,
        }
    }

    /// Only marks the nodes as changed. The next checkpoint writes them elsewhere.
    fn move_nodes(&self, victim: &DueSegment, nodes: &mut VictimNodes, pace: Pace) -> Result<()> {
        let stored = || self.transactions.peek().tree().stored();
        for places in nodes.take(victim.id, &self.store, stored).chunks(NODES_PER_TRANSACTION) {
            let stored = stored();
            let keys: Vec<_> = places.iter().filter_map(|at| stored.key_through(at)).collect();
            if !keys.is_empty() {
                self.transactions.run(Demand::Upkeep, |txn| txn.move_nodes(&keys))?;
            }
        }
        pace(victim.live).then_some(()).ok_or(Error::Stopped)
    }

    /// Reads the segment one manifest at a time, and writes whenever a full stripe has been read.
    fn move_data(&self, victim: &DueSegment, pace: Pace) -> Result<()> {
        let mut manifests = manifests::Cursor::new(victim.id);
        let mut batch = MoveBatch::default();

        loop {
            let next = self.transactions.read(|state| manifests.next_live_blocks(state.tree()))?;
            let Some(blocks) = next else {
                return self.write_while_at_least(1, &mut batch, pace);
            };

            self.read_into(&mut batch, &blocks);
            self.write_while_at_least(self.store.stripe_capacity(Stream::Moved), &mut batch, pace)?;
        }
    }

    /// Adds the blocks that can be read to a batch. The state is not locked meanwhile.
    fn read_into(&self, batch: &mut MoveBatch, blocks: &[Block]) {
        let _span = debug_span!("read_blocks", blocks = blocks.len()).entered();
        prefetch(&self.store, blocks.iter().map(|block| block.address));

        let reads = blocks.iter().map(|block| (*block, self.store.begin_read(block.address)));
        for (block, read) in reads.collect::<Vec<_>>() {
            match read.finish() {
                Ok(bytes) if bytes.len() < MAX_COPIED_BYTES => {
                    batch.push(block, Bytes::copy_from_slice(&bytes))
                }
                Ok(bytes) => batch.push(block, bytes),
                Err(_) => {}
            }
        }
    }

    /// Writes stripes from a batch for as long as it has at least `min_bytes`.
    fn write_while_at_least(
        &self,
        min_bytes: usize,
        batch: &mut MoveBatch,
        pace: Pace,
    ) -> Result<()> {
        while batch.bytes() >= min_bytes {
            debug_span!("throttle").in_scope(|| self.store.throttle())?;

            let rest = self.transactions.run(Demand::Upkeep, |txn| txn.move_blocks(batch))?;
            if !pace((batch.bytes() - rest.bytes()) as u64) {
                return Err(Error::Stopped);
            }
            *batch = rest;
        }
        Ok(())
    }
}
