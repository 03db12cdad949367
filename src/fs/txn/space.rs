//! How much space is left, once the changes that have been accepted have had theirs.

use std::sync::Arc;

use super::shared::SharedState;
use crate::store::{FreeSpace, Store};

/// What `df` shows. Sizes are in bytes of file data.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub total: u64,
    pub available: u64,
    pub files: u64,
}

/// The store's free space, less what accepted changes have yet to write. It keeps no figures of its
/// own, and never waits for the state's lock or for a drive.
#[derive(Clone)]
pub struct SpaceAccount {
    store: Arc<Store>,
    state: Arc<SharedState>,
}

impl SpaceAccount {
    pub fn new(store: Arc<Store>, state: Arc<SharedState>) -> Self {
        Self { store, state }
    }

    /// The space as users see it: without the reserve, but with what compaction could get back.
    pub fn report(&self) -> Space {
        let (usage, summary) = (self.store.usage(), self.state.summary());
        Space {
            total: usage.total,
            available: usage
                .available
                .saturating_sub(summary.unwritten.cost(&self.store.free_space())),
            files: summary.files,
        }
    }

    /// The space that could be written right now, including the reserve.
    pub fn unclaimed(&self) -> FreeSpace {
        let space = self.store.free_space();
        FreeSpace {
            free: space.free.saturating_sub(self.state.summary().unwritten.cost(&space)),
            ..space
        }
    }

    /// Whether the pool is so full that writes will soon have to wait for compaction.
    pub fn is_tight(&self) -> bool {
        let space = self.unclaimed();
        space.free < 2 * space.reserve
    }

    /// Whether more than a sixteenth of the available space is dead. The loss of a drive can make
    /// dead space impossible to get back, and with this much of it users would notice.
    pub fn has_much_dead_space(&self) -> bool {
        let usage = self.store.usage();
        usage.dead > usage.available / 16
    }
}
