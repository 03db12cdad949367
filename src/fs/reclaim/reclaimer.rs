//! Turning dead space into free space: by committing deletions, and by compacting the segments that
//! have the most dead space.

use std::sync::Arc;

use tracing::debug_span;

use super::expirer::Expirer;
use super::mover::{Growth, Mover, Pace};
use super::reaper::Reaper;
use super::victim_nodes::VictimNodes;
use crate::fs::error::{Error, Result};
use crate::fs::txn::{Checkpointer, Reclaim, SpaceAccount};
use crate::store::{Class, Compression, DueSegment, LAST_RESORT, Store, Stream};
use crate::sync::{Mutex, MutexGuard, Rank};

/// Compaction gives up after this many rounds in a row that gained nothing.
const MAX_FUTILE_ROUNDS: usize = 3;
/// Once a round expects to free enough, it may move this many more segments' worth of live bytes.
/// The next writes then need no round, and no checkpoint, of their own.
const EXTRA_SEGMENTS: u64 = 4;

/// Frees space on the thread of whoever needs it.
///
/// Invariants:
/// - Only one thread reclaims at a time.
/// - A segment is begun only if there is space for all of its live blocks. One that is left half
///   moved would take space and free none. Only decompressing may stop halfway.
pub struct Reclaimer {
    store: Arc<Store>,
    space: SpaceAccount,
    checkpointer: Arc<Checkpointer>,
    reaper: Reaper,
    expirer: Expirer,
    mover: Mover,
    running: Mutex<()>,
}

impl Reclaim for Reclaimer {
    fn reclaim(&self, wanted: u64) -> Result<()> {
        let running = debug_span!("wait_for_reclaim").in_scope(|| self.running.lock());
        self.run(&running, wanted)
    }

    fn try_reclaim(&self, wanted: u64) -> Option<Result<()>> {
        self.running.try_lock().map(|running| self.run(&running, wanted))
    }
}

impl Reclaimer {
    /// The transactions of the three helpers must not wait for this reclaimer.
    pub fn new(
        store: Arc<Store>,
        space: SpaceAccount,
        checkpointer: Arc<Checkpointer>,
        reaper: Reaper,
        expirer: Expirer,
        mover: Mover,
    ) -> Self {
        Self {
            store,
            space,
            checkpointer,
            reaper,
            expirer,
            mover,
            running: Mutex::new(Rank::Reclaim, ()),
        }
    }

    /// Moves a segment's live blocks elsewhere, reclaiming space first if need be. Blocks that cannot
    /// be read stay. All of them stay if they would be less safe elsewhere.
    pub fn relocate(&self, victim: &DueSegment, nodes: &mut VictimNodes, pace: Pace) -> Result<()> {
        if !self.store.is_safe_to_move(victim) {
            return Ok(());
        }
        if self.store.would_widen_after_commit() {
            self.checkpointer.checkpoint_and_delete()?;
        }

        let is_decompressed = self.store.conversion_of(victim.id) == Some(Compression::None);
        if victim.class == Class::Data && is_decompressed {
            // Without space for that, the rest moves as it is. The segment may be damaged, or on a
            // drive that is to go.
            match self.decompress(victim, nodes, pace) {
                Err(Error::NoSpace) if self.store.is_in_use(victim.id) => {}
                moved => return moved.or_else(Error::unless_full),
            }
        }

        // Beside the blocks themselves, the tree and concurrent deletions need some space.
        let wanted = victim.live + 4 * self.space.unclaimed().segment;
        self.reclaim(wanted).or_else(Error::unless_full)?;
        let space = self.space.unclaimed();
        if space.free < victim.live + 2 * space.segment {
            return Err(Error::NoSpace);
        }

        self.mover.empty_segment(victim, nodes, Growth::Forbidden, pace)
    }

    /// How much space this takes is not known beforehand. So it asks for that of each stripe as a
    /// write does, and never uses the reserve.
    fn decompress(&self, victim: &DueSegment, nodes: &mut VictimNodes, pace: Pace) -> Result<()> {
        self.make_room_for_stripe()?;

        let mut room = Ok(());
        let moved = self.mover.empty_segment(victim, nodes, Growth::Allowed, &mut |bytes| {
            let goes_on = pace(bytes);
            room = self.make_room_for_stripe().map(drop);
            goes_on && room.is_ok()
        });
        room.and(moved)
    }

    /// Frees the space for one more stripe beyond the reserve, for a move that leaves its old copies
    /// dead. It compacts only if deleting those is not enough, since that may undo some of the move.
    /// Returns whether it had to.
    pub(super) fn make_room_for_stripe(&self) -> Result<bool> {
        let stripe = self.store.stripe_capacity(Stream::Moved) as u64;
        let wanted = self.space.unclaimed().reserve + stripe;
        if self.free() < wanted {
            self.delete_emptied()?;
        }
        let is_short = self.free() < wanted;
        self.reclaim(wanted).map(|()| is_short)
    }

    /// Gives back the space of the segments that moves have emptied.
    pub(super) fn delete_emptied(&self) -> Result<()> {
        self.checkpointer.checkpoint_and_delete()
    }

    fn free(&self) -> u64 {
        self.space.unclaimed().free
    }

    fn run(&self, _running: &MutexGuard<()>, wanted: u64) -> Result<()> {
        let free = self.free();
        if free >= wanted {
            return Ok(());
        }
        let _span = debug_span!("reclaim", wanted, free).entered();
        #[cfg(test)]
        if crate::planted::Bug::ReclaimNothing.is_planted() {
            return Ok(());
        }

        self.commit_deletions()?;
        self.store.measure();
        // This runs even if the deletions freed enough. Otherwise the pool would stay so full that
        // every write needed a checkpoint.
        self.compact(wanted)?;

        if self.free() < wanted {
            self.reaper.wait_for_releases();
            self.commit_deletions()?;
        }
        if self.free() >= wanted { Ok(()) } else { Err(Error::NoSpace) }
    }

    fn commit_deletions(&self) -> Result<()> {
        self.reaper.reap_all();
        // What cannot be expired now stays listed, and the rest may be enough.
        drop(self.expirer.expire_all());
        self.checkpointer.checkpoint_and_delete()
    }

    /// Runs at least one round of compaction, and more until enough is free or they stop gaining.
    fn compact(&self, wanted: u64) -> Result<()> {
        let (mut most_free, mut futile_rounds) = (self.free(), 0);
        while futile_rounds < MAX_FUTILE_ROUNDS && self.compact_round(wanted)? {
            let free = self.free();
            if free >= wanted {
                break;
            }
            futile_rounds = if free > most_free { 0 } else { futile_rounds + 1 };
            most_free = most_free.max(free);
        }
        Ok(())
    }

    /// Empties the best segments that there is space for, and commits. Returns whether it found any.
    fn compact_round(&self, wanted: u64) -> Result<bool> {
        let space = self.space.unclaimed();
        // What will be free once the segments that have been emptied are deleted.
        let mut expected_free = space.free;
        let mut extra_budget = EXTRA_SEGMENTS * space.segment;
        let mut emptied_any = false;

        let victims = self.store.to_compact(LAST_RESORT, true);
        let mut nodes = VictimNodes::of(&victims);
        for victim in victims {
            if expected_free >= wanted {
                let is_cheap = victim.bytes >= victim.live / 8;
                let is_useful = expected_free < wanted + space.reserve;
                if !is_cheap || !is_useful || victim.live > extra_budget {
                    break;
                }
                extra_budget -= victim.live;
            }

            // The first segment may take all the free space. Later ones leave some for the tree.
            let needed = victim.live + if emptied_any { 2 * space.segment } else { 0 };
            if self.free() >= needed && self.store.is_safe_to_move(&victim) {
                let emptied =
                    self.mover.empty_segment(&victim, &mut nodes, Growth::Forbidden, &mut |_| true);
                emptied.or_else(Error::unless_full)?;
                expected_free += victim.bytes;
                emptied_any = true;
            } else if emptied_any {
                break;
            }
        }

        self.checkpointer.checkpoint_and_delete()?;
        Ok(emptied_any)
    }
}
