//! The block table: the address and the reference count of every stored byte.

use std::ops::Range;

use rangemap::RangeSet;

use crate::fs::error::{Error, Result};
use crate::fs::format::{Block, Counters, Place, Prefix};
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
        self.find_first(numbers, usize::MAX)
    }

    fn find_first(self, numbers: &Range<u64>, limit: usize) -> Result<Partial<Block>> {
        scan::collect_runs(self.tree, &Prefix::blocks(), numbers, limit, |end, value| {
            Block::decode(end, value).map(|block| (block.start, block))
        })
    }

    /// The blocks that overlap a range of numbers. They are not clipped to it.
    pub fn overlapping(self, numbers: &Range<u64>) -> Result<Vec<Block>> {
        self.find(numbers)?.whole()
    }

    /// The blocks that are in the same frame as this one, whether or not it is in the table itself.
    pub fn in_frame_of(self, block: &Block) -> Result<Partial<Block>> {
        let mut found = self.find(&block.whole().numbers())?;
        found.items.retain(|other| other.place.address == block.place.address);
        Ok(found)
    }

    /// The first `limit` blocks that end after a number. Those that cannot be read are left out.
    pub fn after(self, number: u64, limit: usize) -> Result<Vec<Block>> {
        Ok(self.find_first(&(number..u64::MAX), limit)?.items)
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
/// - The store counts as live the [charge](Place::charge) of each address in the table. That is at
///   least one byte, so an address is gone only when the table no longer holds it.
/// - The counters have the bytes of the blocks that only the history refers to, and the bytes that
///   frames save.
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
                self.recount(&part, &Block { refs, saved_refs, ..part })?;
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
            self.recount(&part, &Block { refs, saved_refs, ..part })?;
        }
        Ok(())
    }

    /// Stores or frees a block whose counts have changed.
    fn recount(&mut self, old: &Block, new: &Block) -> Result<()> {
        self.change_held_bytes(old.held_bytes(), new.held_bytes());
        if new.refs == 0 {
            return self.free(new);
        }
        self.put(new);
        Ok(())
    }

    /// The blocks that are still where `read` says, cut so that none reaches beyond it. Those with
    /// `claimed` numbers are left alone.
    pub(super) fn isolate(&mut self, read: &Block, claimed: &RangeSet<u64>) -> Result<Vec<Block>> {
        let (numbers, mut blocks) = (read.numbers(), Vec::new());
        for block in BlockTable::new(self.tree).overlapping(&numbers)? {
            let place = |of: &Block, within| of.clip(within).map(|part| part.place);
            let has_moved = place(&block, &numbers) != place(read, &block.numbers());
            if has_moved || claimed.overlaps(&block.numbers()) {
                continue;
            }
            if let Some(inside) = self.split(&block, &numbers) {
                if inside != block {
                    self.put(&inside);
                }
                blocks.push(inside);
            }
        }
        Ok(blocks)
    }

    /// Records that blocks have been copied to new places, and frees the old copies. It reads nothing,
    /// so a frame has to be given with all of its blocks, in a row. That holds for new frames too.
    pub(super) fn relocate(&mut self, blocks: &[Block], mut to: impl FnMut(&Block) -> Place) {
        let moved: Vec<_> = blocks.iter().map(|old| Block { place: to(old), ..*old }).collect();
        for (old, new) in blocks.iter().zip(&moved) {
            assert!(old.len() == new.len(), "a moved block changed its length");
            self.change_held_bytes(old.held_bytes(), new.held_bytes());
            self.put(new);
        }

        for (place, live) in by_address(blocks) {
            self.lower_charge(&place, live, 0);
        }
        // The store counts all that was appended, but a frame may have lost blocks since it was made.
        for (place, live) in by_address(&moved) {
            self.lower_charge(&place, place.address.len.into(), place.charge(live));
            self.counters.change_bytes_saved(0, live - place.charge(live));
        }
    }

    /// Stores the parts of a block that lie outside a range as blocks of their own. Returns the part
    /// inside, which the caller has to store or free.
    pub(super) fn split(&mut self, block: &Block, numbers: &Range<u64>) -> Option<Block> {
        let [before, inside, after] = [&(0..numbers.start), numbers, &(numbers.end..u64::MAX)]
            .map(|numbers| block.clip(numbers));
        before.iter().chain(&after).for_each(|part| self.put(part));

        // Shares of a frame are rounded, so those of the parts may add up to less.
        let held = [before, inside, after].iter().flatten().map(Block::held_bytes).sum();
        self.change_held_bytes(block.held_bytes(), held);
        inside
    }

    fn put(&mut self, block: &Block) {
        self.tree.put(block.key(), block.encode());
    }

    fn free(&mut self, block: &Block) -> Result<()> {
        assert!(block.refs == 0, "freeing a block that is still in use: {block:?}");
        self.tree.delete(block.key());

        let mut left = 0;
        if !block.place.is_alone() {
            let others = BlockTable::new(self.tree).in_frame_of(block)?;
            // A lost node may name the frame too. Its charge then stays until the node is pruned.
            if others.gap.is_some() {
                return others.surviving().map(drop);
            }
            left = others.items.iter().map(Block::len).sum();
        }
        self.lower_charge(&block.place, left + block.len(), left);
        Ok(())
    }

    /// Accounts for the live bytes of an address's content having become fewer.
    fn lower_charge(&mut self, place: &Place, from: u64, to: u64) {
        let (old, new) = (place.charge(from), place.charge(to));
        self.freed.extend((new < old).then(|| place.address.part(new, old - new)));
        self.counters.change_bytes_saved(from - old, to - new);
    }

    fn change_held_bytes(&mut self, from: u64, to: u64) {
        let held = &mut self.counters.snapshots_mut().held_bytes;
        *held = held.saturating_add(to).saturating_sub(from);
    }
}

/// The place of each run of blocks that share an address, and their bytes.
fn by_address(blocks: &[Block]) -> impl Iterator<Item = (Place, u64)> {
    let runs = blocks.chunk_by(|a, b| a.place.address == b.place.address);
    runs.map(|run| (run[0].place, run.iter().map(Block::len).sum()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::Rig;
    use crate::store::Access;

    /// Runs `test` on a table that holds the block of numbers 0 to 100, in `stored` bytes. Returns
    /// what it freed.
    fn with_one_block(stored: u32, test: impl FnOnce(&mut BlockTableMut, Block)) -> Vec<Address> {
        let mut tree = Tree::new(Rig::plain(0, 3, 1).open_store(Access::ReadWrite).unwrap());
        let mut address = Address { len: stored, ..Address::default() };
        address.stripe.span = 1;

        let place =
            if stored < 100 { Place::of_frame(address, 100, 100) } else { Place::plain(address) };
        let (block, mut freed) = (Block::new(0, place), Vec::new());
        let mut counters = Counters::new();
        let mut table = BlockTableMut::new(&mut tree, &mut counters, &mut freed);
        table.put(&block);
        test(&mut table, block);
        freed
    }

    #[test]
    fn only_bytes_without_references_are_freed() {
        let freed = with_one_block(100, |table, block| {
            table.add_reference(&(20..30), Holder::LiveFile).unwrap();
            table.drop_reference(&block.numbers(), Holder::LiveFile).unwrap();
        });
        assert!(freed.iter().map(|address| (address.offset, address.len)).eq([(0, 20), (30, 70)]));
    }

    #[test]
    fn a_frame_is_charged_its_length_or_its_live_bytes_whichever_is_less() {
        let freed = with_one_block(30, |table, _| {
            for numbers in [10..70, 70..85, 0..10, 86..100, 85..86] {
                table.drop_reference(&numbers, Holder::LiveFile).unwrap();
            }
        });
        assert!(freed.iter().map(|address| address.len).eq([5, 10, 14, 1]));
    }

    #[test]
    #[should_panic(expected = "still in use")]
    fn a_block_in_use_is_never_freed() {
        with_one_block(100, |table, block| drop(table.free(&block)));
    }

    #[test]
    #[should_panic(expected = "changed its length")]
    fn a_moved_block_cannot_grow() {
        with_one_block(100, |table, block| {
            table.relocate(&[block], |_| Place::plain(Address { len: 101, ..block.place.address }));
        });
    }
}
