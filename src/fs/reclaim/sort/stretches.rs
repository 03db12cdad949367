//! Cutting a file's blocks into runs, and finding the stretches that are worth sorting.

use std::mem::take;

use crate::fs::format::Block;

/// With fewer short runs in a row, too few seeks would be saved.
pub(super) const MIN_RUNS: usize = 4;
/// This many blocks count as long, however short they are. That bounds the memory for them.
const MANY_BLOCKS: usize = 32 << 10;

/// Blocks in the order of their file.
#[derive(Default)]
pub struct Stretch {
    pub(super) blocks: Vec<Block>,
    bytes: u64,
}

impl Stretch {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    fn push(&mut self, block: Block) {
        self.bytes += u64::from(block.place.address.len);
        self.blocks.push(block);
    }

    fn is_as_long_as(&self, bytes: u64) -> bool {
        self.bytes >= bytes || self.blocks.len() >= MANY_BLOCKS
    }
}

/// Is given the blocks of one file after another, and collects their scattered stretches.
///
/// Sorting ends, because a stretch takes in all the short runs between two long ones. Once it has
/// been moved it is a single run, and a single run is never moved.
pub(super) struct Stretches {
    /// A run of this many bytes is long.
    long_run: u64,
    /// The current run, or `None` once it has turned out to be long.
    run: Option<Stretch>,
    /// The short runs before it, as far as they are not in `found`, and how many there were in all.
    before: Stretch,
    short_runs: usize,
    found: Vec<Stretch>,
    found_bytes: u64,
    found_blocks: usize,
}

impl Stretches {
    pub fn new(long_run: u64) -> Self {
        Self {
            long_run,
            run: Some(Stretch::default()),
            before: Stretch::default(),
            short_runs: 0,
            found: Vec::new(),
            found_bytes: 0,
            found_blocks: 0,
        }
    }

    /// Adds a block to the current run.
    pub fn push(&mut self, block: Block) {
        let Some(run) = &mut self.run else { return };
        run.push(block);
        if run.is_as_long_as(self.long_run) {
            self.run = None;
            self.end_stretch();
        }
    }

    pub fn end_run(&mut self) {
        let Some(run) = self.run.replace(Stretch::default()).filter(|run| run.bytes > 0) else {
            return;
        };
        run.blocks.into_iter().for_each(|block| self.before.push(block));
        self.short_runs += 1;

        // A stretch may be as long as its file, so it is handed out in parts that make long runs.
        if self.short_runs >= MIN_RUNS && self.before.is_as_long_as(self.portion()) {
            self.hand_out();
        }
    }

    pub fn end_file(&mut self) {
        self.end_run();
        self.end_stretch();
    }

    /// Whether enough has been found to fill several stripes, or to take much memory.
    pub fn has_plenty(&self) -> bool {
        self.found_bytes >= self.portion() || self.found_blocks >= MANY_BLOCKS
    }

    pub fn take_found(&mut self) -> Vec<Stretch> {
        (self.found_bytes, self.found_blocks) = (0, 0);
        take(&mut self.found)
    }

    fn portion(&self) -> u64 {
        2 * self.long_run
    }

    fn end_stretch(&mut self) {
        if take(&mut self.short_runs) >= MIN_RUNS && self.before.bytes > 0 {
            self.hand_out();
        }
        self.before = Stretch::default();
    }

    fn hand_out(&mut self) {
        self.found_bytes += self.before.bytes;
        self.found_blocks += self.before.blocks.len();
        self.found.push(take(&mut self.before));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::format::Place;
    use crate::store::Address;

    /// The lengths of the stretches that are found in a file with these runs, where 10 is long.
    fn found(runs: &[u32]) -> Vec<u64> {
        let mut stretches = Stretches::new(10);
        for &len in runs {
            let block = Block::new(0, Place::plain(Address { len: 1, ..Address::default() }));
            (0..len).for_each(|_| stretches.push(block));
            stretches.end_run();
        }
        stretches.end_file();
        stretches.take_found().iter().map(Stretch::bytes).collect()
    }

    #[test]
    fn only_several_short_runs_in_a_row_are_worth_sorting() {
        assert_eq!(found(&[1, 2, 3]), [0; 0]);
        assert_eq!(found(&[50, 1, 50, 1, 2, 9, 10, 1]), [0; 0]);
        assert_eq!(found(&[1, 2, 3, 4]), [10]);
        assert_eq!(found(&[50, 1, 2, 3, 4, 10, 5, 10, 1, 1, 1, 1]), [10, 4]);
    }

    #[test]
    fn a_long_stretch_comes_in_parts_and_to_its_end() {
        assert_eq!(found(&[4; 11]), [20, 20, 4]);
    }
}
