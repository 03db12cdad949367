//! A volume that is looked at from its own thread, since even `stat` can hang on a dead server.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::lane::Lane;
use super::watch::Watch;
use super::{Peers, Pending, Volume};

pub struct Prober {
    volume: Arc<dyn Volume>,
    watch: Arc<Watch>,
    lane: Lane,
}

impl Prober {
    pub fn new(volume: Arc<dyn Volume>, peers: &Arc<Peers>) -> Arc<Self> {
        let watch = peers.new_bay();
        let lane = Lane::new("bay", &watch, || {});
        Arc::new(Self { volume, watch, lane })
    }

    pub fn path(&self) -> &Path {
        self.volume.path()
    }

    pub fn is_busy(&self) -> bool {
        self.watch.busy_for().is_some()
    }

    /// Fails at once while an earlier job hangs.
    pub fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Volume) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.watch.revive();
        let volume = self.volume.clone();
        self.lane.submit(move || work(&*volume))
    }
}
