//! Writing live blocks to a new address.

use std::collections::VecDeque;

use bytes::Bytes;

use super::manifests;
use super::table::{BlockTable, BlockTableMut};
use crate::fs::error::Result;
use crate::fs::format::Block;
use crate::store::{Store, Stream};

/// Blocks that have been read and are waiting to be written elsewhere.
///
/// They were read without the lock, so they may have been freed, split, shared or moved since.
/// [`MoveBatch::write_stripe`] checks each against the block table again.
///
/// Invariant: each block comes with exactly as many bytes as it is long.
#[derive(Default)]
pub struct MoveBatch {
    blocks: VecDeque<(Block, Bytes)>,
}

impl MoveBatch {
    pub fn push(&mut self, block: Block, bytes: Bytes) {
        assert_eq!(bytes.len(), block.address.len as usize, "a moved block changed its length");
        self.blocks.push_back((block, bytes));
    }

    pub fn bytes(&self) -> usize {
        self.blocks.iter().map(|(_, bytes)| bytes.len()).sum()
    }

    /// Writes one stripe from the front of the batch, and points the block table at it. Returns the
    /// blocks that are still to be moved.
    pub fn write_stripe(&self, store: &Store, table: &mut BlockTableMut) -> Result<Self> {
        let mut rest = self.still_live(BlockTable::new(table.tree()))?;
        let wanted = rest.bytes();
        if wanted == 0 {
            return Ok(rest);
        }
        table.require_storable()?;

        let mut moves = Vec::new();
        store.append(Stream::Moved, (1, wanted), |allocation| {
            let (mut parts, mut used, capacity) = (Vec::new(), 0, u64::from(allocation.len));
            while used < capacity
                && let Some((block, bytes)) = rest.pop_up_to(capacity - used)
            {
                let len = bytes.len() as u64;
                moves.push((block, allocation.part(used, len)));
                parts.push(bytes);
                used += len;
            }
            parts
        })?;

        let runs = moves.iter().map(|(block, to)| table.move_front(block, *to)).collect();
        let (_, stripe) = moves[0];
        manifests::put(table.tree(), stripe, runs);
        Ok(rest)
    }

    /// The parts of the batch that are still live, and still at the address that they were read from.
    fn still_live(&self, table: BlockTable) -> Result<Self> {
        #[cfg(test)]
        if crate::planted::Bug::MoveStaleBlocks.is_planted() {
            return Ok(Self { blocks: self.blocks.clone() });
        }

        let mut live = Self::default();
        for (read, bytes) in &self.blocks {
            for current in table.overlapping(&read.numbers())? {
                let as_read = read.clip(&current.numbers());
                if as_read.is_some_and(|as_read| as_read.address == current.address) {
                    let skip = (current.start - read.start) as usize;
                    live.push(current, bytes.slice(skip..skip + current.address.len as usize));
                }
            }
        }
        Ok(live)
    }

    /// Takes the first block and up to `max` of its bytes. The rest of it stays in the batch.
    fn pop_up_to(&mut self, max: u64) -> Option<(Block, Bytes)> {
        let (block, mut bytes) = self.blocks.pop_front()?;
        let len = max.min(bytes.len() as u64);
        let front = bytes.split_to(len as usize);

        if let Some(rest) = block.clip(&(block.start + len..u64::MAX)) {
            self.blocks.push_front((rest, bytes));
        }
        Some((block, front))
    }
}
