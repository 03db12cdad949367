//! Whether there is room for a change.
//!
//! Room is checked before a change is accepted, counting all that earlier changes have yet to
//! write, so nothing accepted is lost to a full pool. Only deleting and compacting may use the
//! reserve. Free space can vanish all the same, so what is unwritten is also kept within what the
//! drives' ballast could take.

use crate::sync::WriteGuard;

use super::state::State;
use super::{Error, Fs, Result};
use crate::store::FreeSpace;

/// Past either of these the tree is written, however much room there is.
const MOST_TREE_MEMORY: usize = 32 << 20;
const MOST_TREE_PENDING: u64 = 96 << 20;
/// Overwritten bytes keep their memory until the buffer has been emptied.
const MOST_OVERWRITTEN: usize = 96 << 20;

/// What a change asks of the free space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    /// This many bytes, and a little for the tree.
    Grow(u64),
    /// A little for the tree at most, so it goes on for a while after growing has to stop.
    Alter,
    /// Frees room, and is refused only if it could never be committed.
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
    Flush,
    Checkpoint,
    /// This much has to be free.
    FreeSpace(u64),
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

    /// The room, less what accepted changes have a claim on.
    pub(super) fn unclaimed(&self) -> FreeSpace {
        let room = self.store.free_space();
        FreeSpace { free: room.free.saturating_sub(self.gauges.lock().pending), ..room }
    }

    /// Whether the pool is so full that writes will soon have to wait for compaction.
    pub fn is_tight(&self) -> bool {
        let room = self.unclaimed();
        room.free < 2 * room.reserve
    }

    /// Whether so much of the available space is dead that losing a drive, which can make it
    /// impossible to get back, would be felt.
    pub fn has_much_dead_space(&self) -> bool {
        let usage = self.store.usage();
        usage.dead > usage.available / 16
    }

    fn due(&self, state: &State, demand: Demand) -> Due {
        let FreeSpace { free, segment, reserve, backlog, tree_backlog, .. } = self.unclaimed();
        let (tree, buffered) = (state.tree_pending(), state.buffer.weight() as u64);
        match demand {
            Demand::Grow(bytes) if buffered > 0 && buffered + bytes > backlog => Due::Flush,
            Demand::Grow(_) if state.buffer.overwritten > MOST_OVERWRITTEN => Due::Flush,
            Demand::Grow(bytes) if free < reserve + bytes => Due::FreeSpace(reserve + bytes),
            Demand::Alter if free < reserve - segment / 2 => Due::FreeSpace(reserve - segment / 2),
            Demand::Shrink if free < reserve - segment && tree >= segment / 4 => {
                Due::FreeSpace(reserve)
            }
            _ if tree > MOST_TREE_PENDING || state.tree.memory() > MOST_TREE_MEMORY => {
                Due::Checkpoint
            }
            _ if tree > tree_backlog && self.overflows_record(state) => Due::Checkpoint,
            // The tree's needs are an estimate, so they may take only half of what is left.
            _ if tree > free.saturating_sub(reserve).max(segment) => Due::Checkpoint,
            _ if free == 0 && self.overflows_record(state) => Due::Checkpoint,
            _ => Due::Nothing,
        }
    }

    /// With no room for the tree, only what a commit record can carry can be committed.
    fn overflows_record(&self, state: &State) -> bool {
        state.tree.saved_size() > self.store.tuning().record_file_bytes / 2
    }

    /// Locks the state for a change, once there is room for it.
    pub(super) fn admit(&self, demand: Demand) -> Result<WriteGuard<'_, State>> {
        if self.gauges.lock().dirty_since.is_none() {
            self.store.wake();
        }
        let (insistent, mut tried) = (matches!(demand, Demand::Grow(_) | Demand::Alter), false);
        loop {
            self.store.ensure_writable()?;
            let state = self.state.write();
            let due = self.due(&state, demand);
            match due {
                _ if state.closed => return Err(Error::Stopped),
                Due::Nothing => return Ok(state),
                _ if tried && self.unclaimed().free == 0 && self.overflows_record(&state) => {
                    return Err(Error::NoSpace);
                }
                Due::Checkpoint if tried => return Ok(state),
                _ if tried && !insistent => return Ok(state),
                _ => drop(state),
            }
            tried = true;
            match due {
                Due::Flush => {
                    self.store.throttle()?;
                    let mut state = self.state.write();
                    let flushed = state.flush_all(&self.store);
                    self.gauges.lock().pending = state.pending();
                    flushed?;
                }
                Due::FreeSpace(free) if insistent => {
                    let reclaimed = self.reclaim(&self.reclaiming.lock(), free);
                    reclaimed.inspect_err(|_| self.store.explain_refusal())?;
                }
                // Reclaiming deletes too, so this may be part of it already.
                Due::FreeSpace(free) if let Some(reclaiming) = self.reclaiming.try_lock() => {
                    self.reclaim(&reclaiming, free).or_else(Error::unless_full)?;
                }
                _ => self.checkpoint().or_else(Error::unless_full)?,
            }
        }
    }
}
