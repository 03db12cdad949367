//! Going through files in search of scattered stretches.

use std::collections::VecDeque;

use rangemap::RangeSet;

use super::stretches::{MIN_RUNS, Stretch, Stretches};
use crate::fs::error::Result;
use crate::fs::format::{Block, Ino, Part, Prefix};
use crate::fs::scan::{self, BATCH};
use crate::fs::txn::{State, Transactions};
use crate::store::{Address, Store, Stream};

/// How many stripes make a long run when the user has asked for sorting, and when nobody has. A seek
/// takes as long as reading two.
const LONG_RUN: u64 = 8;
const LONG_RUN_UNASKED: u64 = 4;
/// How many extents one step looks up. Each may need a node of the block table.
const EXTENTS_PER_STEP: usize = 64;
/// Once this many ranges of shared blocks have been met, all further ones stay where they are.
const MAX_SHARED_RANGES: usize = 1 << 18;

/// One pass over some files. It stays valid while they change.
///
/// A shared block can be in the order of only one file. It goes with the first that the search meets,
/// and the others are judged as if they had a hole there. Files are met in the order of their inode
/// numbers, so every search of all files decides alike, and none undoes the work of the last. A search
/// of one file cannot tell which comes first, and leaves shared blocks where they are.
///
/// Likewise, a frame goes with the first of its blocks that the search meets. Blocks in grouped
/// segments are in order already, and sorting would stripe them.
pub struct Search {
    /// The files to look at next. The first has been looked at up to `offset`.
    files: VecDeque<Ino>,
    offset: u64,
    /// The key from which further files are to be listed, if any are.
    unlisted: Option<Vec<u8>>,
    /// Where the last block of the current file is.
    last: Option<Address>,
    /// The numbers of the shared blocks and frames that have been met.
    shared: RangeSet<u64>,
    moves_shared: bool,
    stretches: Stretches,
}

impl Search {
    /// For a user who has asked. It takes time in proportion to the size of the tree.
    pub fn of_all_files(store: &Store) -> Self {
        let unlisted = Some(Prefix::files().key());
        Self { unlisted, moves_shared: true, ..Self::new(store, LONG_RUN) }
    }

    /// For the background, which sorts only what is badly scattered.
    pub fn of_file(store: &Store, ino: Ino) -> Self {
        Self { files: [ino].into(), ..Self::new(store, LONG_RUN_UNASKED) }
    }

    fn new(store: &Store, long_run_stripes: u64) -> Self {
        Self {
            files: VecDeque::new(),
            offset: 0,
            unlisted: None,
            last: None,
            shared: RangeSet::new(),
            moves_shared: false,
            stretches: Stretches::new(
                long_run_stripes * store.stripe_capacity(Stream::Moved) as u64,
            ),
        }
    }

    pub fn is_done(&self) -> bool {
        self.files.is_empty() && self.unlisted.is_none()
    }

    /// Reads a little more of the tree. Returns nothing until it has found plenty, or is done.
    pub(super) fn step(&mut self, store: &Store, state: &Transactions) -> Result<Vec<Stretch>> {
        if let Some(&ino) = self.files.front() {
            let (blocks, more_from) = state.read(|state| next_blocks(state, ino, self.offset))?;
            blocks.into_iter().for_each(|block| self.visit(store, block));

            self.offset = more_from.unwrap_or(0);
            if more_from.is_none() {
                self.files.pop_front();
                self.last = None;
                self.stretches.end_file();
            }
        } else if let Some(from) = &self.unlisted {
            (self.files, self.unlisted) = state.read(|state| next_files(state, from))?;
        }

        let is_due = self.stretches.has_plenty() || self.is_done();
        Ok(if is_due { self.stretches.take_found() } else { Vec::new() })
    }

    fn visit(&mut self, store: &Store, block: Block) {
        if store.home_of(&block.place.address).is_some() {
            return;
        }
        let (is_shared, numbers) = (block.live_refs() > 1, block.whole().numbers());
        if is_shared || !block.place.is_alone() {
            let may_move =
                (self.moves_shared || !is_shared) && self.shared.len() < MAX_SHARED_RANGES;
            if !may_move || self.shared.overlaps(&numbers) {
                return;
            }
            self.shared.insert(numbers);
        }

        let last = self.last.replace(block.place.address);
        if last.is_some_and(|last| !store.follows(&last, &block.place.address)) {
            self.stretches.end_run();
        }
        self.stretches.push(block);
    }
}

/// The blocks of a file's next extents, and the offset from which more may follow.
fn next_blocks(state: &State, ino: Ino, offset: u64) -> Result<(Vec<Block>, Option<u64>)> {
    let extents = state.extents(ino).overlapping(&(offset..u64::MAX), EXTENTS_PER_STEP)?;

    let mut blocks = Vec::new();
    for extent in &extents {
        blocks.extend(state.blocks().covering(&extent.numbers())?);
    }
    Ok((blocks, extents.get(EXTENTS_PER_STEP - 1).map(|last| last.end())))
}

/// The files in the next batch of keys that may have enough extents to be scattered, and the key from
/// which more may follow. Most files are small, so their blocks are never looked up.
fn next_files(state: &State, from: &[u8]) -> Result<(VecDeque<Ino>, Option<Vec<u8>>)> {
    let family = Prefix::files();
    let keys = scan::collect(state.tree(), from.to_vec()..family.end(), BATCH, |key, _| {
        let ino = Ino(family.number_in(key)?);
        Ok((ino, key.starts_with(&Prefix::file(ino, Part::Extents).key())))
    })?;
    let cut_short = keys.get(BATCH - 1).map(|&(ino, _)| ino);

    let files = keys.chunk_by(|(a, _), (b, _)| a == b).filter_map(|keys| {
        let (ino, extents) = (keys[0].0, keys.iter().filter(|(_, is_extent)| *is_extent).count());
        (extents >= MIN_RUNS || Some(ino) == cut_short).then_some(ino)
    });
    Ok((files.collect(), cut_short.map(|ino| Prefix::whole_file(ino).end())))
}
