//! Checking what a power cut would have left.
//!
//! The drives are copied at the moment of the cut, and the race goes on. So one run can be checked
//! at several moments, and no actor has to put up with errors.

use std::path::PathBuf;
use std::sync::Arc;

use fastrand::Rng;

use super::history::History;
use crate::drive::Volume;
use crate::drive::sim::Disk;
use crate::fs::Fs;
use crate::sim::model::observe;
use crate::sim::rig::Rig;
use crate::sim::trace::note;
use crate::store::{Access, Store};

pub struct PowerCut {
    disks: Vec<Arc<Disk>>,
    history: History,
}

impl PowerCut {
    /// The drives at the paths in `lost` are destroyed as well.
    pub fn new(disks: &[Arc<Disk>], lost: &[PathBuf], history: History, rng: &mut Rng) -> Self {
        note!("power cut at moment {}, losing {lost:?}", history.now());
        let left = disks.iter().filter(|disk| !lost.iter().any(|path| path == disk.path()));
        Self { disks: left.map(|disk| disk.after_power_cut(rng.u64(..))).collect(), history }
    }

    /// Mounts the copies, and panics unless they hold what they must.
    pub fn check(self, rig: &Rig) {
        note!("mounting after the power cut at moment {}", self.history.now());
        let volumes = self.disks.into_iter().map(|disk| disk as Arc<dyn Volume>).collect();
        let store = Store::open(
            volumes,
            rig.pool,
            Access::ReadWrite,
            rig.unlock.clone(),
            rig.tuning.clone(),
        );
        let fs = store.map_err(Into::into).and_then(Fs::open);
        let fs = fs.unwrap_or_else(|error| panic!("data is lost after a power cut: {error}"));

        let found = observe(&fs);
        let found = found.unwrap_or_else(|error| panic!("data is lost after a power cut: {error}"));
        assert!(
            self.history.allows_after_power_cut(&found),
            "data is lost after a power cut: the pool is in no state that it had since the last fsync"
        );

        // Files that were being deleted are finished first, which only a writable pool can do.
        if !fs.store().is_read_only() {
            fs.catch_up();
            fs.audit().expect("cannot audit after a power cut");
        }
    }
}
