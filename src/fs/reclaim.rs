//! Making room: committing deletes, and compacting the segments with the most dead space.

use crate::sync::MutexGuard;

use super::{Error, Fs, Result};
use crate::store::{DueSegment, LAST_RESORT};

/// Compaction gives up after this many rounds in a row that gained nothing.
const FUTILE: usize = 3;
/// Once the room that was asked for is there, this many more segments' worth may be moved, so that
/// the next writes share this one's checkpoints.
const AMPLE: u64 = 4;

impl Fs {
    /// Commits, and waits until the segments that died have left the drives.
    pub fn give_back(&self) -> Result<()> {
        self.checkpoint()?;
        self.store.wait_for_deletions();
        Ok(())
    }

    /// Frees dead space until `wanted` bytes are free.
    pub(super) fn reclaim(&self, _reclaiming: &MutexGuard<()>, wanted: u64) -> Result<()> {
        let fits = || self.unclaimed().free >= wanted;
        if fits() {
            return Ok(());
        }
        self.reap_all();
        self.give_back()?;
        self.store.measure();
        let (mut best, mut futile) = (self.unclaimed().free, 0);
        // The first round runs even if the checkpoint was enough, or every write would need one.
        while futile < FUTILE && self.compact_some(wanted)? && !fits() {
            let free = self.unclaimed().free;
            futile = if free > best { 0 } else { futile + 1 };
            best = best.max(free);
        }
        if !fits() {
            self.await_unlinked();
            self.reap_all();
            self.give_back()?;
        }
        if fits() { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Empties the best victims that there is room for, and commits. Returns false if it found none.
    fn compact_some(&self, wanted: u64) -> Result<bool> {
        let room = self.unclaimed();
        let (mut expected, mut spare, mut any) = (room.free, AMPLE * room.segment, false);
        for victim in self.store.to_compact(LAST_RESORT, true) {
            if expected >= wanted {
                let cheap = victim.bytes >= victim.live / 8 && expected < wanted + room.reserve;
                let Some(left) = spare.checked_sub(victim.live).filter(|_| cheap) else { break };
                spare = left;
            }
            // Never begin what cannot be finished. After the first, leave room for the tree too.
            let needed = victim.live + room.segment * if any { 2 } else { 0 };
            if self.unclaimed().free >= needed && self.store.is_safe_to_move(&victim) {
                self.vacate(&victim, &mut |_| true).or_else(Error::unless_full)?;
                (expected, any) = (expected + victim.bytes, true);
            } else if any {
                break;
            }
        }
        self.give_back().map(|()| any)
    }

    /// Moves a segment's live blocks elsewhere, making room first if need be. Blocks that cannot be
    /// read stay, and so do all if they would be less safe elsewhere. `pace` is told of the bytes
    /// moved, and returns false to stop.
    pub fn relocate(&self, victim: &DueSegment, pace: &mut dyn FnMut(u64) -> bool) -> Result<()> {
        if !self.store.is_safe_to_move(victim) {
            return Ok(());
        }
        if self.store.would_widen_after_commit() {
            self.give_back()?;
        }
        // Room for the blocks, and for the tree and for deletes beside them.
        let wanted = victim.live + 4 * self.unclaimed().segment;
        self.reclaim(&self.reclaiming.lock(), wanted).or_else(Error::unless_full)?;
        let room = self.unclaimed();
        if room.free < victim.live + 2 * room.segment {
            return Err(Error::NoSpace);
        }
        self.vacate(victim, pace)
    }
}
