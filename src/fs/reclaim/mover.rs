//! Moving the live blocks out of a segment. This is the one mechanism behind compacting, recoding,
//! rebalancing and removing a drive.

use std::sync::Arc;

use bytes::Bytes;
use tracing::debug_span;

use super::victim_nodes::VictimNodes;
use crate::fs::blocks::{MoveBatch, Parcel, manifests};
use crate::fs::error::{Error, Result};
use crate::fs::format::Block;
use crate::fs::txn::{Demand, Transactions};
use crate::store::{self, Class, Compression, DueSegment, Store, Stream};

/// How many tree nodes one transaction marks for moving.
const NODES_PER_TRANSACTION: usize = 64;
/// A block smaller than this is copied, so that it does not keep its whole stripe in memory.
const MAX_COPIED_BYTES: usize = 256 << 10;

/// Is told how many bytes have just been moved. It may sleep, and returns false to stop the move.
pub type Pace<'a> = &'a mut dyn FnMut(u64) -> bool;

/// Whether a move may write more bytes than it leaves dead, as taking compression off data does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Growth {
    Forbidden,
    Allowed,
}

/// Empties segments, and moves the blocks of scattered files. Its caller checks that there is space.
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
        growth: Growth,
        pace: Pace,
    ) -> Result<()> {
        let _span =
            debug_span!("empty_segment", segment = %victim.id, live = victim.live).entered();
        self.store.vacate(victim.id);

        let moved = match victim.class {
            Class::Tree => self.move_nodes(victim, nodes, pace),
            Class::Data => self.move_data(victim, growth, pace),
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
    fn move_data(&self, victim: &DueSegment, growth: Growth, pace: Pace) -> Result<()> {
        let mut manifests = manifests::Cursor::new(victim.id);
        let mut batch = MoveBatch::default();

        loop {
            let next = self.transactions.read(|state| manifests.next_live_blocks(state.tree()))?;
            let Some(mut blocks) = next else {
                return self.write_while_at_least(1, &mut batch, pace);
            };

            // A frame is read once for all of its blocks. Those that cannot be read stay.
            blocks.dedup_by_key(|block| block.place.address);
            let _span = debug_span!("read_blocks", blocks = blocks.len()).entered();
            let stripe_bytes = self.store.stripe_capacity(Stream::Moved);
            for (block, read) in self.read_all(&blocks) {
                if let Ok(bytes) = read {
                    batch.extend(self.pack(block, bytes, growth)?);
                    self.write_while_at_least(stripe_bytes, &mut batch, pace)?;
                }
            }
        }
    }

    /// Writes blocks to the end of the log in the order given, each with the rest of its frame.
    /// None may lie in an open segment. `pace` is also called before the first stripe. It fails at the first block that
    /// is still in use and cannot be read.
    pub(super) fn move_in_order(&self, blocks: &[Block], pace: Pace) -> Result<()> {
        let _span = debug_span!("move_in_order", blocks = blocks.len()).entered();
        let stripe_bytes = self.store.stripe_capacity(Stream::Moved);
        let mut batch = MoveBatch::default();
        let mut write = |min_bytes, batch: &mut MoveBatch| match pace(0) {
            true => self.write_while_at_least(min_bytes, batch, pace),
            false => Err(Error::Stopped),
        };

        for (block, read) in self.read_all(blocks) {
            batch.extend(self.pack_unless_gone(block, read)?);
            if batch.has_at_least(stripe_bytes) {
                write(stripe_bytes, &mut batch)?;
            }
        }
        write(1, &mut batch)
    }

    /// What is to be written for some blocks, in their order. It fails as [`Mover::move_in_order`] does.
    pub(super) fn load(&self, blocks: &[Block]) -> Result<Vec<Parcel>> {
        let packed = self.read_all(blocks).map(|(block, read)| self.pack_unless_gone(block, read));
        Ok(packed.collect::<Result<Vec<_>>>()?.concat())
    }

    /// A block that cannot be read is no loss if it has been freed or moved meanwhile.
    fn pack_unless_gone(&self, block: &Block, read: store::Result<Bytes>) -> Result<Vec<Parcel>> {
        match read {
            Ok(bytes) => self.pack(block, bytes, Growth::Forbidden),
            Err(error) if self.is_in_same_segment(&block.whole())? => Err(error.into()),
            Err(_) => Ok(Vec::new()),
        }
    }

    /// Whether any of a block is still in the segment in which it was found.
    fn is_in_same_segment(&self, found: &Block) -> Result<bool> {
        let blocks =
            self.transactions.read(|state| state.blocks().overlapping(&found.numbers()))?;
        Ok(blocks.iter().any(|block| block.place.address.segment == found.place.address.segment))
    }

    /// Each block with what is stored at its address. The state is not locked meanwhile.
    fn read_all<'a>(
        &'a self,
        blocks: &'a [Block],
    ) -> impl Iterator<Item = (&'a Block, store::Result<Bytes>)> {
        blocks.iter().zip(self.store.read_all(blocks.iter().map(|block| block.place.address)))
    }

    /// What is to be written for a block, and for the rest of its frame. That is what
    /// was `stored`, unless a recode wants another compression or much of the frame is dead.
    fn pack(&self, block: &Block, stored: Bytes, growth: Growth) -> Result<Vec<Parcel>> {
        let (stored, whole) = (unpinned(stored), block.whole());
        let conversion = self.store.conversion_of(block.place.address.segment);
        let conversion =
            conversion.filter(|&to| to != Compression::None || growth == Growth::Allowed);

        if !block.place.is_frame() {
            let level = conversion.and_then(Compression::level);
            return Ok(Parcel::of_plain(whole, stored, level, self.store.tuning().frame_bytes));
        }

        let live = match *block == whole {
            true => vec![*block],
            false => self.transactions.read(|state| state.blocks().in_frame_of(block)?.whole())?,
        };
        let for_sparse = || {
            let level = self.store.compression().level();
            let is_sparse = block.place.is_sparse(live.iter().map(Block::len).sum());
            is_sparse.then(|| level.map_or(Compression::USUAL, Compression::Zstd))
        };
        Ok(vec![match conversion.or_else(for_sparse) {
            Some(compression) => Parcel::repacked(whole, stored, &live, compression),
            None => Parcel::of_frame(whole, stored),
        }])
    }

    /// Writes stripes from a batch for as long as it has at least `min_bytes`.
    fn write_while_at_least(
        &self,
        min_bytes: usize,
        batch: &mut MoveBatch,
        pace: Pace,
    ) -> Result<()> {
        while batch.has_at_least(min_bytes) {
            debug_span!("throttle").in_scope(|| self.store.throttle())?;

            let rest = self.transactions.run(Demand::Upkeep, |txn| txn.move_blocks(batch))?;
            if !pace(batch.source_bytes() - rest.source_bytes()) {
                return Err(Error::Stopped);
            }
            *batch = rest;
        }
        Ok(())
    }
}

fn unpinned(bytes: Bytes) -> Bytes {
    if bytes.len() < MAX_COPIED_BYTES { Bytes::copy_from_slice(&bytes) } else { bytes }
}
