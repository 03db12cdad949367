//! Giving block numbers to the bytes of a newly written stripe.

use std::ops::Range;

use super::manifests;
use crate::fs::format::{Block, Counters, Place};
use crate::store::Address;
use crate::tree::Tree;

/// A stripe of new file data whose blocks are being entered in the block table, from front to back.
/// This is the only place where block numbers are taken.
///
/// Invariant: every byte of the stripe ends up in exactly one block, and in the stripe's manifest.
pub struct NewStripe {
    /// The bytes that were appended.
    address: Address,
    /// How many of them have been entered.
    entered: u64,
    /// The block numbers that those have got.
    numbers: Range<u64>,
}

impl NewStripe {
    pub fn new(address: Address, counters: &Counters) -> Self {
        Self { address, entered: 0, numbers: counters.next_block()..counters.next_block() }
    }

    /// Enters the next `stored` bytes as a block of `len` bytes with one reference, and returns its
    /// first number. If they are fewer than `len`, they are a frame.
    pub fn add_block(
        &mut self,
        (tree, counters): (&mut Tree, &mut Counters),
        stored: u64,
        len: u64,
    ) -> u64 {
        let address = self.address.part(self.entered, stored);
        let place =
            if stored == len { Place::plain(address) } else { Place::of_frame(address, len, len) };
        let block = Block::new(counters.take_block_numbers(len).start, place);
        tree.put(block.key(), block.encode());
        counters.change_bytes_saved(0, len - stored);

        (self.entered, self.numbers.end) = (self.entered + stored, block.end());
        block.start
    }

    /// Stores the manifest.
    pub fn finish(self, tree: &mut Tree) {
        assert_eq!(
            self.entered,
            u64::from(self.address.len),
            "a stripe's blocks do not add up to it"
        );
        manifests::put(tree, self.address, vec![self.numbers]);
    }
}
