//! Files, directories and their attributes, in one tree over the store. Usable without a mount.
//!
//! Permissions are the caller's to check. Every operation happens whole or not at all, but for the
//! few that say they go in steps.
//!
//! Locks are taken in the order `reclaiming`, `committed`, `state`. File data is read from the
//! drives, and syncs are waited for, with no lock on `state`.

mod acl;
mod attrs;
#[cfg(test)]
mod audit;
mod blocks;
mod buffer;
mod commit;
mod damage;
mod entries;
mod error;
mod extents;
mod flush;
mod gaps;
mod inode;
mod keys;
mod mappings;
mod names;
mod orphans;
mod prune;
mod read;
mod reclaim;
mod relocate;
mod space;
mod state;
mod write;
mod writers;
mod xattrs;

use std::sync::Arc;

use crate::sync::{Mutex, RwLock};

pub use attrs::SetAttr;
pub use entries::{Entry, Listing};
pub use error::{Error, Result};
pub use inode::{Attr, Ino, ROOT, Time};
pub use keys::NAME_MAX;
pub use names::{NewFile, Rename};
pub use write::{Allocate, Writer};
pub use xattrs::SetXattr;

use crate::store::Store;

pub struct Fs {
    store: Arc<Store>,
    state: RwLock<state::State>,
    /// What can be told of `state` without waiting for it.
    gauges: Mutex<state::Gauges>,
    committed: Mutex<commit::Committed>,
    reclaiming: Mutex<()>,
    holds: Mutex<orphans::Holds>,
    mappings: Mutex<mappings::Mappings>,
    readers: Mutex<read::Readers>,
    writers: Mutex<writers::Writers>,
}

impl Fs {
    /// In a new pool, makes the root directory, owned by the caller.
    pub fn open(store: Arc<Store>) -> Result<Arc<Self>> {
        let state = state::State::load(&store, &store.take_root())?;
        let fs = Self {
            store,
            gauges: Mutex::leaf(state::Gauges::new(&state)),
            state: RwLock::new(crate::sync::Rank::FsState, state),
            committed: Mutex::new(crate::sync::Rank::Checkpoint, Default::default()),
            reclaiming: Mutex::new(crate::sync::Rank::Reclaim, ()),
            holds: Mutex::default(),
            mappings: Mutex::default(),
            readers: Mutex::default(),
            writers: Mutex::default(),
        };
        fs.find_orphans();
        Ok(Arc::new(fs))
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }
}
