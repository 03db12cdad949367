//! Moving scattered stretches into the order of their files.

use std::collections::BTreeSet;
use std::sync::Arc;

use rangemap::RangeSet;

use super::search::Search;
use super::stretches::Stretch;
use crate::fs::error::{Error, Result};
use crate::fs::format::Block;
use crate::fs::reclaim::mover::{Mover, Pace};
use crate::fs::txn::{SpaceAccount, Transactions};
use crate::store::{self, Store, Stream};

/// Sorting gains only speed, so it takes no risk.
///
/// Invariants:
/// - A stripe is begun only while every drive is present, and with at least as many columns as its
///   blocks had before.
/// - It begins only with space to spare beyond the reserve, and never compacts to get that.
/// - No block is moved within its segment. Two manifests of that segment would then list the block,
///   and whoever empties it would move the block twice.
pub struct Sorter {
    store: Arc<Store>,
    transactions: Arc<Transactions>,
    space: SpaceAccount,
    mover: Mover,
}

impl Sorter {
    pub fn new(store: Arc<Store>, transactions: Arc<Transactions>, space: SpaceAccount) -> Self {
        let mover = Mover::new(store.clone(), transactions.clone());
        Self { store, transactions, space, mover }
    }

    /// Takes a search one step further, and returns the stretches that are ready to be sorted.
    pub fn search(&self, search: &mut Search) -> Result<Vec<Stretch>> {
        search.step(&self.store, &self.transactions)
    }

    /// Moves stretches to the end of the log. Returns false if it left some, because they have more
    /// columns than the drives with space could give them.
    ///
    /// It fails with [`Error::NoSpace`] if the pool is too full, with [`store::Error::Interrupted`]
    /// if a drive is away or the drives change, and with the error of a block that cannot be read.
    /// What has been moved by then stays moved.
    pub fn sort(&self, stretches: &[Stretch], pace: Pace) -> Result<bool> {
        let generation = self.store.membership_generation();
        self.require_space(stretches.iter().map(Stretch::bytes).sum())?;

        self.store.wake();
        let width = self.store.whole_width().ok_or(store::Error::Interrupted)?;
        let loses_no_column =
            |block: &Block| self.store.width_of(block.place.address.segment) <= Some(width);
        let (movable, left): (Vec<_>, Vec<_>) =
            stretches.iter().partition(|stretch| stretch.blocks.iter().all(loses_no_column));

        let blocks = each_once(movable.iter().flat_map(|stretch| &stretch.blocks));
        let sources: BTreeSet<_> = blocks.iter().map(|block| block.place.address.segment).collect();
        self.store.close_segments(|open| sources.contains(&open));
        self.store.close_if_narrower(Stream::Moved, width);

        // The drives are looked at again before each stripe.
        let check_drives = || {
            self.store.wake();
            match self.store.whole_width() {
                Some(now) if now < width => Err(Error::NoSpace),
                Some(_) if self.store.membership_generation() == generation => Ok(()),
                _ => Err(store::Error::Interrupted.into()),
            }
        };
        let mut checked = Ok(());
        let moved = self.mover.move_in_order(&blocks, &mut |bytes| {
            let goes_on = pace(bytes);
            checked = check_drives();
            goes_on && checked.is_ok()
        });
        checked.and(moved).map(|()| left.is_empty())
    }

    fn require_space(&self, bytes: u64) -> Result<()> {
        let space = self.space.unclaimed();
        let usable = space.free.min(self.space.report().available);
        if usable < space.reserve + bytes { Err(Error::NoSpace) } else { Ok(()) }
    }
}

/// A file that is copied onto itself during a search can show the same block twice.
fn each_once<'a>(blocks: impl Iterator<Item = &'a Block>) -> Vec<Block> {
    let mut seen = RangeSet::new();
    let is_new = |block: &Block| {
        let is_new = !seen.overlaps(&block.whole().numbers());
        seen.insert(block.whole().numbers());
        is_new
    };
    blocks.copied().filter(is_new).collect()
}
