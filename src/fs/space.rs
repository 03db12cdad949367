//! Whether there is room for a change, and making room when there is not.
//!
//! Room is checked before a change is accepted, counting all that earlier changes have yet to
//! write, so nothing accepted is lost to a full pool. Only deleting and compacting may use the
//! reserve.

use parking_lot::RwLockWriteGuard;

use super::state::State;
use super::{Error, Fs, Result};
use crate::store::{RESERVED, Victim};

/// Past either of these the tree is written, however much room there is.
const MOST_TREE_MEMORY: usize = 32 << 20;
const MOST_TREE_PENDING: u64 = 96 << 20;
/// The least part of a segment worth gaining when the pool is full.
pub const LAST_RESORT: f64 = 0.03;
/// Compaction gives up after this many rounds in a row that gained nothing.
const FUTILE: usize = 3;

/// What a change asks of the free space.
#[derive(Clone, Copy)]
pub enum Demand {
    /// This many bytes, and a little for the tree.
    Grow(u64),
    /// Frees room or takes next to none, and is never refused.
    Shrink,
    /// Moves blocks, for a caller that has checked the room.
    Upkeep,
}

/// In bytes of data.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub total: u64,
    pub available: u64,
    pub files: u64,
}

/// What has to happen before a change.
enum Due {
    Nothing,
    Checkpoint,
    /// Room beyond the reserve.
    Room(u64),
    Flush,
}

impl Fs {
    pub fn space(&self) -> Space {
        let (usage, gauges) = (self.store.usage(), *self.gauges.lock());
        Space {
            total: usage.total,
            available: usage.available.saturating_sub(gauges.pending),
            files: gauges.files,
        }
    }

    fn due(&self, state: &State, demand: Demand) -> Due {
        let (free, reserve) = self.store.free_space();
        let (segment, tree) = (reserve / RESERVED, state.tree_pending());
        let free = free.saturating_sub(state.pending());
        match demand {
            Demand::Grow(_) if Self::is_backed_up(state) => Due::Flush,
            Demand::Grow(bytes) if free < reserve + bytes => Due::Room(bytes),
            Demand::Shrink if free < reserve - segment && tree >= segment / 4 => Due::Room(0),
            _ if tree > MOST_TREE_PENDING || state.tree.memory() > MOST_TREE_MEMORY => {
                Due::Checkpoint
            }
            _ if free < reserve && tree > segment => Due::Checkpoint,
            _ => Due::Nothing,
        }
    }

    /// Locks the state for a change, once there is room for it.
    pub(super) fn admit(&self, demand: Demand) -> Result<RwLockWriteGuard<'_, State>> {
        if self.gauges.lock().dirty_since.is_none() {
            self.store.wake();
        }
        loop {
            self.store.writable()?;
            let state = self.state.write();
            let due = self.due(&state, demand);
            if matches!(due, Due::Nothing) {
                return Ok(state);
            }
            drop(state);
            match (due, demand) {
                (Due::Room(bytes), Demand::Grow(_)) => {
                    let _reclaiming = self.reclaiming.lock();
                    self.reclaim(bytes)?;
                }
                (Due::Flush, _) => {
                    self.store.throttle()?;
                    self.state.write().flush_all(&self.store)?;
                }
                // Reclaiming deletes too, so this may be part of it already.
                (Due::Room(_), _) if let Some(_reclaiming) = self.reclaiming.try_lock() => {
                    return match self.reclaim(0) {
                        Ok(()) | Err(Error::NoSpace) => Ok(self.state.write()),
                        Err(error) => Err(error),
                    };
                }
                _ => {
                    self.checkpoint()?;
                    if !matches!(demand, Demand::Grow(_)) {
                        return Ok(self.state.write());
                    }
                }
            }
        }
    }

    /// The free bytes that no accepted change has a claim on, and the reserve.
    fn unclaimed(&self) -> (u64, u64) {
        let (free, reserve) = self.store.free_space();
        (free.saturating_sub(self.gauges.lock().pending), reserve)
    }

    /// Whether the pool is so full that writes will soon have to wait for compaction.
    pub fn is_tight(&self) -> bool {
        let (free, reserve) = self.unclaimed();
        free < 2 * reserve
    }

    /// Commits, and waits until the segments that died have left the drives.
    pub fn give_back(&self) -> Result<()> {
        self.checkpoint()?;
        self.store.finish_sweeping();
        Ok(())
    }

    /// Frees dead space until `bytes` fit beside the reserve. The caller holds `reclaiming`.
    fn reclaim(&self, bytes: u64) -> Result<()> {
        let fits = |more: u64| {
            let (free, reserve) = self.unclaimed();
            free >= reserve + bytes + more
        };
        if fits(0) {
            return Ok(());
        }
        self.reap_all();
        self.give_back()?;
        self.store.measure();
        let mut victims = self.store.to_compact(LAST_RESORT, true);
        // Going beyond what is needed lets many writes share the checkpoints that this takes.
        let gain: u64 = victims.iter().map(|victim| victim.bytes).sum();
        let ample = (gain / 8).min(2 * self.unclaimed().1);
        let (mut best, mut futile) = (self.unclaimed().0, 0);
        while !victims.is_empty() && !fits(ample) && futile < FUTILE {
            let (free, reserve) = self.unclaimed();
            self.compact_some(&victims, (reserve + bytes + ample).saturating_sub(free))?;
            let free = self.unclaimed().0;
            futile = if free > best { 0 } else { futile + 1 };
            best = best.max(free);
            victims = self.store.to_compact(LAST_RESORT, true);
        }
        if !fits(0) {
            self.await_unlinked();
            self.reap_all();
            self.give_back()?;
        }
        if fits(0) { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Empties as many of the first victims as there is room for, or as gain `wanted`, and commits.
    fn compact_some(&self, victims: &[Victim], mut wanted: u64) -> Result<()> {
        for victim in victims {
            match self.vacate(victim, &mut |_| true) {
                Err(Error::NoSpace) => break,
                vacated => vacated?,
            }
            wanted = wanted.saturating_sub(victim.bytes);
            if wanted == 0 || !self.has_room_to_move(0) {
                break;
            }
        }
        self.give_back()
    }

    /// Whether `bytes` can be moved and still leave most of the reserve.
    fn has_room_to_move(&self, bytes: u64) -> bool {
        let (free, reserve) = self.unclaimed();
        free >= bytes + reserve - reserve / RESERVED
    }

    /// Moves a segment's live blocks elsewhere, making room first if need be. Blocks that cannot be
    /// read stay. `pace` is told of the bytes moved, and returns false to stop.
    pub fn relocate(&self, victim: &Victim, pace: &mut dyn FnMut(u64) -> bool) -> Result<()> {
        if !self.has_room_to_move(victim.live) {
            let _reclaiming = self.reclaiming.lock();
            match self.reclaim(victim.live) {
                Ok(()) | Err(Error::NoSpace) => {}
                Err(error) => return Err(error),
            }
            let (free, reserve) = self.unclaimed();
            if free < victim.live + 3 * reserve / RESERVED && victim.bytes <= victim.live {
                return Err(Error::NoSpace);
            }
        }
        self.vacate(victim, pace)
    }
}
