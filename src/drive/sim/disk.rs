//! A simulated drive as a [`Volume`].

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::fault::{Fault, Power};
use super::handle::Handle;
use super::platter::Platter;
use crate::drive::label::Label;
use crate::drive::medium::{Medium, Volume};

pub struct Disk {
    path: PathBuf,
    power: Arc<Mutex<Power>>,
    platter: Arc<Mutex<Platter>>,
}

impl Disk {
    pub fn new(path: PathBuf, size: u64, seed: u64, power: &Arc<Mutex<Power>>) -> Arc<Self> {
        let platter = Arc::new(Mutex::new(Platter::new(size, seed)));
        Arc::new(Self { path, power: power.clone(), platter })
    }

    /// A copy that has only the damage which peelfs has met. `None` if it cannot be read at all.
    pub fn as_known(&self) -> Option<Arc<Self>> {
        let platter = Arc::new(Mutex::new(self.platter().as_known()?));
        Some(Arc::new(Self { path: self.path.clone(), power: Arc::default(), platter }))
    }

    /// A copy as it would be found if the power failed at this moment.
    pub fn after_power_cut(&self, seed: u64) -> Arc<Self> {
        let platter = Arc::new(Mutex::new(self.platter().after_power_cut(seed)));
        Arc::new(Self { path: self.path.clone(), power: Arc::default(), platter })
    }

    /// The drive's contents and faults, for a test to inspect and change.
    pub fn platter(&self) -> MutexGuard<'_, Platter> {
        self.platter.lock()
    }

    fn handle(&self, label: Label) -> Handle {
        Handle::new(&self.path, &self.power, &self.platter, label)
    }
}

impl Volume for Disk {
    fn path(&self) -> &Path {
        &self.path
    }

    fn fingerprint(&self) -> u64 {
        let platter = self.platter();
        platter.attachment * 2 + u64::from(matches!(platter.fault, Some(Fault::Leave { .. })))
    }

    fn attach(&self) -> io::Result<Option<Arc<dyn Medium>>> {
        let Some(label) = self.platter().image.label else {
            return Ok(None);
        };
        let handle = self.handle(label);
        handle.check()?;
        Ok(Some(Arc::new(handle)))
    }

    fn claim(&self, label: Label) -> io::Result<()> {
        let handle = self.handle(label);
        let mut platter = handle.change()?;
        if platter.image.label.is_some() {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        platter.wipe();
        platter.image.label = Some(label);
        Ok(())
    }
}
