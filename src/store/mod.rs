//! Blocks in, verified blocks out.
//!
//! The store packs blocks into stripes, spreads each stripe's columns over drives, and makes a
//! state durable with a commit record. It knows nothing of what the blocks mean.
//!
//! Invariants:
//! - An address is written with one content only, ever.
//! - A stripe stays in memory until it is synced on enough drives to be decoded.
//! - A record names only settled stripes, and a file is deleted only after a record that does not
//!   name it has been acknowledged.
//! - A column's `good` mark never covers bytes that were not synced.
//!
//! Locks are taken in the order `chair`, `settling`, `writer`, `looking`, `state`. `state` is never
//! held across I/O.

mod address;
mod admit;
mod arrival;
mod chores;
mod commit;
mod compaction;
mod create;
mod error;
mod flaws;
mod gather;
mod health;
mod history;
mod join;
mod layout;
mod ledger;
mod load;
mod margin;
mod members;
mod notes;
mod open;
mod outlet;
mod page;
mod placement;
mod publish;
mod read;
mod rebuild;
mod record;
mod repairs;
mod retire;
mod room;
mod seats;
mod segment;
mod settle;
mod slots;
mod solve;
mod table;
#[cfg(test)]
mod tests;
mod tuning;
mod usage;
mod verify;
mod walk;
mod write;

use std::collections::VecDeque;
use std::sync::Arc;

use crate::sync::Mutex;

pub use address::{Address, SegmentId};
pub use chores::DueSegment;
pub use compaction::LAST_RESORT;
pub use error::{Error, Result};
pub use health::{DriveHealth, DriveState, Health};
pub use margin::Situation;
pub use notes::ScrubPosition;
pub use open::Access;
pub use placement::Policy;
pub use repairs::{Arrears, Shortfall};
pub use room::FreeSpace;
pub use segment::{Class, TREE_COST};
pub use tuning::Tuning;
pub use verify::{Scope, Skipped};
pub use walk::Mended;
pub use write::Stream;

use crate::drive::{Peers, PoolId};

pub struct Store {
    pool: PoolId,
    tuning: Tuning,
    peers: Arc<Peers>,
    /// What the chosen record held for the layer above, until that layer takes it.
    opening_root: Mutex<Vec<u8>>,
    /// Held by whoever writes a record.
    chair: Mutex<publish::Chair>,
    /// Held by whoever waits for syncs, so that they are credited in order.
    settling: Mutex<()>,
    writer: Mutex<write::Writer>,
    flights: Mutex<VecDeque<settle::Flight>>,
    /// Held by whoever attaches drives.
    looking: Mutex<()>,
    /// Shared with the drives' threads, which enter the damage that they meet.
    state: Arc<Mutex<seats::State>>,
    cache: Mutex<read::Cache>,
}

impl Store {
    pub fn tuning(&self) -> &Tuning {
        &self.tuning
    }

    pub fn policy(&self) -> Policy {
        self.state.lock().charter.policy.clone()
    }

    /// A number that changes whenever a drive joins, or the pool's drives or code are changed.
    pub fn membership_generation(&self) -> u64 {
        self.state.lock().seating
    }

    /// The root that was last committed. Empty for a new pool.
    pub fn take_root(&self) -> Vec<u8> {
        std::mem::take(&mut self.opening_root.lock())
    }

    /// Lets go of every drive. Commits nothing.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        let drives = state.drives();
        drop(state);
        drives.iter().for_each(|drive| drive.release());
    }
}
