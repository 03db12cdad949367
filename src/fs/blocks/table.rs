//! The block table: the address and the reference count of every stored byte.

use std::ops::Range;

use crate::fs::error::{Error, Result};
use crate::fs::format::{Block, Counters, Prefix};
use crate::fs::scan::{self, Partial};
use crate::store::Address;
use crate::tree::Tree;
use crate::wire::Malformed;

/// Reads the block table.
#[derive(Clone, Copy)]
pub struct BlockTable<'a> {
    tree: &'a Tree,
}

impl<'a> BlockTable<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        Self { tree }
    }

    fn find(self, numbers: &Range<u64>) -> Result<Partial<Block>> {
        scan::collect_runs(self.tree, &Prefix::blocks(), numbers, usize::MAX, |end, value| {
            Block::decode(end, value).map(|block| (block.start, block))
        })
    }

    /// The blocks that overlap a range of numbers. They are not clipped to it.
    pub fn overlapping(self, numbers: &Range<u64>) -> Result<Vec<Block>> {
        self.find(numbers)?.whole()
    }

    /// Like [`BlockTable::overlapping`] for the numbers of an extent, all of which must be present.
    pub fn covering(self, numbers: &Range<u64>) -> Result<Vec<Block>> {
        let blocks = self.overlapping(numbers)?;

        let mut clipped = blocks.iter().filter_map(|block| block.clip(numbers));
        let end =
            clipped.try_fold(numbers.start, |at, block| (at == block.start).then(|| block.end()));
        if end != Some(numbers.end) {
            return Err(Malformed("block table").into());
        }
        Ok(blocks)
    }

    /// Visits every block that can be read. Returns why others may be missing, if any may be.
    pub fn for_each(self, mut visit: impl FnMut(Block)) -> Result<Option<Error>> {
        let family = Prefix::blocks();
        let scanned = scan::collect_past_gaps(self.tree, family.all(), usize::MAX, |key, value| {
            visit(Block::decode(family.number_in(key)?, value)?);
            Ok(None::<()>)
        });
        Ok(scanned?.gap)
    }
}

/// Whose extent a reference belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holder {
    LiveFile,
    History,
}

/// Changes the block table within a transaction.
///
/// Invariants:
/// - Blocks never overlap. A block is split when only part of it changes, so what is live is known
///   to the byte.
/// - A block's count is the number of extents that refer to it, and is never zero. Extents in lost
///   nodes stay counted.
/// - An address is freed only when the table no longer holds it.
/// - The counters have the bytes of the blocks that only the history refers to.
pub struct BlockTableMut<'a> {
    tree: &'a mut Tree,
    counters: &'a mut Counters,
    /// The addresses that the store is to free if the transaction succeeds.
    freed: &'a mut Vec<Address>,
}

impl<'a> BlockTableMut<'a> {
    pub fn new(
        tree: &'a mut Tree,
        counters: &'a mut Counters,
        freed: &'a mut Vec<Address>,
    ) -> Self {
        Self { tree, counters, freed }
    }

    pub(super) fn tree(&mut self) -> &mut Tree {
        self.tree
    }

    /// Fails if the tree has a gap where the blocks or the manifest of the next stripe would go.
    pub fn require_storable(&self) -> Result<()> {
        self.tree.require_leaf(&Prefix::blocks().numbered(self.counters.next_block() + 1))?;
        Ok(self.tree.require_leaf(&Prefix::after_manifests())?)
    }

    /// Counts one more extent that refers to a range of numbers.
    pub fn add_reference(&mut self, numbers: &Range<u64>, holder: Holder) -> Result<()> {
        for block in BlockTable::new(self.tree).covering(numbers)? {
            if let Some(part) = self.split(&block, numbers) {
                let refs = part.refs.saturating_add(1);
                let saved_refs = part.saved_refs.saturating_add((holder == Holder::History).into());
                self.recount(&part, &Block { refs, saved_refs, ..part });
            }
        }
        Ok(())
    }

    /// Counts one extent fewer, and frees the bytes that no extent refers to any more. Blocks whose
    /// entries are lost are skipped, so that a damaged file can still give up the others.
    pub fn drop_reference(&mut self, numbers: &Range<u64>, holder: Holder) -> Result<()> {
        for block in BlockTable::new(self.tree).find(numbers)?.surviving()? {
            let Some(part) = self.split(&block, numbers) else {
                continue;
            };

            let is_saved = holder == Holder::History;
            let held = if is_saved { part.saved_refs } else { part.live_refs() };
            assert!(held > 0, "a block's reference count fell below zero: {part:?}");
            let (refs, saved_refs) = (part.refs - 1, part.saved_refs - u64::from(is_saved));
            self.recount(&part, &Block { refs, saved_refs, ..part });
        }
        Ok(())
    }

    /// Stores or frees a block whose counts have changed.
    fn recount(&mut self, old: &Block, new: &Block) {
        let held = &mut self.counters.snapshots_mut().held_bytes;
        *held = held.saturating_add(new.held_bytes()).saturating_sub(old.held_bytes());
        if new.refs > 0 { self.put(new) } else { self.free(new) }
    }

    /// Records that the front of a block has been copied to a new address, and frees the old copy.
    /// Returns the numbers that have moved.
    pub(super) fn move_front(&mut self, block: &Block, to: Address) -> Range<u64> {
        let moved = Block { address: to, ..*block };
        let old = self.split(block, &moved.numbers()).filter(|old| old.address.len == to.len);
        let old = old.expect("a moved block changed its length");

        self.put(&moved);
        self.freed.push(old.address);
        moved.numbers()
    }

    /// Stores the parts of a block that lie outside a range as blocks of their own. Returns the part
    /// inside, which the caller has to store or free.
    fn split(&mut self, block: &Block, numbers: &Range<u64>) -> Option<Block> {
        for outside in [0..numbers.start, numbers.end..u64::MAX] {
            block.clip(&outside).inspect(|part| self.put(part));
        }
        block.clip(numbers)
    }

    fn put(&mut self, block: &Block) {
        self.tree.put(block.key(), block.encode());
    }

    fn free(&mut self, block: &Block) {
        assert!(block.refs == 0, "freeing a block that is still in use: {block:?}");
        self.tree.delete(block.key());
        self.freed.push(block.address);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::Rig;
    use crate::store::Access;

    /// Runs `test` on a table that holds the block of numbers 0 to 100. Returns what it freed.
    fn with_one_block(test: impl FnOnce(&mut BlockTableMut, Block)) -> Vec<Address> {
        let mut tree = Tree::new(Rig::plain(0, 3, 1).open_store(Access::ReadWrite).unwrap());
        let mut address = Address { len: 100, ..Address::default() };
        address.stripe.span = 1;

        let (block, mut freed) = (Block { start: 0, refs: 1, saved_refs: 0, address }, Vec::new());
        let mut counters = Counters::new();
        let mut table = BlockTableMut::new(&mut tree, &mut counters, &mut freed);
        table.put(&block);
        test(&mut table, block);
        freed
    }

    #[test]
    fn only_bytes_without_references_are_freed() {
        let freed = with_one_block(|table, block| {
            table.add_reference(&(20..30), Holder::LiveFile).unwrap();
            table.drop_reference(&block.numbers(), Holder::LiveFile).unwrap();
        });
        assert!(freed.iter().map(|address| (address.offset, address.len)).eq([(0, 20), (30, 70)]));
    }

    #[test]
    #[should_panic(expected = "still in use")]
    fn a_block_in_use_is_never_freed() {
        with_one_block(|table, block| table.free(&block));
    }

    #[test]
    #[should_panic(expected = "changed its length")]
    fn a_moved_block_cannot_grow() {
        with_one_block(|table, block| {
            _ = table.move_front(&block, Address { len: 101, ..block.address })
        });
    }
}
