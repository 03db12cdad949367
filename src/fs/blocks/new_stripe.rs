//! Giving block numbers to the bytes of a newly written stripe.

use super::manifests;
use crate::fs::format::{Block, Counters};
use crate::store::Address;
use crate::tree::Tree;

/// A stripe of new file data whose blocks are being entered in the block table, from front to back.
/// This is the only place where block numbers are taken.
///
/// Invariant: every byte of the stripe ends up in exactly one block, and in the stripe's manifest.
pub struct NewStripe {
    /// The bytes that were appended.
    address: Address,
    /// The block number of the stripe's first byte.
    first_number: u64,
    /// How many of the bytes have been entered.
    entered: u64,
}

impl NewStripe {
    pub fn new(address: Address, counters: &mut Counters) -> Self {
        let first_number = counters.take_block_numbers(address.len.into()).start;
        Self { address, first_number, entered: 0 }
    }

    /// Enters the next `len` bytes as a block with one reference, and returns its first number.
    pub fn add_block(&mut self, tree: &mut Tree, len: u64) -> u64 {
        let start = self.first_number + self.entered;
        let block =
            Block { start, refs: 1, saved_refs: 0, address: self.address.part(self.entered, len) };
        tree.put(block.key(), block.encode());

        self.entered += len;
        start
    }

    /// Stores the manifest.
    pub fn finish(self, tree: &mut Tree) {
        assert_eq!(
            self.entered,
            u64::from(self.address.len),
            "a stripe's blocks do not add up to it"
        );

        let numbers = self.first_number..self.first_number + self.entered;
        manifests::put(tree, self.address, vec![numbers]);
    }
}
