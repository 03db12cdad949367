//! Adding up the blocks that share an address.

use crate::fs::format::{Block, Place};

/// Is given blocks in the order of their numbers, and reports each address once, with how many bytes
/// of its content are live.
pub struct Occupancy<F> {
    report: F,
    /// The frames that later blocks may still be in, each with its live bytes so far.
    open: Vec<(Block, u64)>,
}

impl<F: FnMut(Place, u64)> Occupancy<F> {
    pub fn new(report: F) -> Self {
        Self { report, open: Vec::new() }
    }

    pub fn add(&mut self, block: &Block) {
        self.close_before(block.start);
        let is_its_frame =
            |(frame, _): &&mut (Block, _)| frame.place.address == block.place.address;
        match self.open.iter_mut().find(is_its_frame) {
            Some((_, live)) => *live += block.len(),
            None => self.open.push((block.whole(), block.len())),
        }
    }

    pub fn finish(mut self) {
        self.close_before(u64::MAX);
    }

    fn close_before(&mut self, number: u64) {
        for (frame, live) in self.open.extract_if(.., |(frame, _)| frame.end() <= number) {
            (self.report)(frame.place, live);
        }
    }
}
