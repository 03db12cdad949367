//! A drive in memory that does everything a real one is allowed to, and every fault it may have.
//!
//! What was not synced may be lost, torn at any sector, or applied out of order. A name that was not
//! synced may vanish, and a removed file may come back. Its filesystem may need room to overwrite,
//! report its free space late, and run out of inodes. Its faults may take their time.

mod file;
mod handle;
mod platter;
mod truth;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::{Label, Medium, Volume};
pub use file::BadSector;
use handle::Handle;
pub use platter::{Image, Platter};

/// The supply that all drives share.
#[derive(Default)]
pub struct Power {
    /// How many more changes succeed before it fails.
    pub left: Option<u64>,
    pub changes: u64,
}

impl Power {
    pub fn is_off(&self) -> bool {
        self.left == Some(0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Leaves its path; if `yanked`, without flushing its cache.
    Leave {
        yanked: bool,
    },
    ReadOnly,
    /// Every call fails with `EIO`.
    Dead,
    /// Someone else takes all the room that is free at that moment.
    Full,
    /// Serves its column files but refuses to change them, as if they were another user's.
    Refuse,
    /// The drive is being reset. This many reads of a column take this long each, and give `EIO`.
    Reset(u32, Duration),
    /// One call takes this long.
    Hang(Duration),
    /// For this long, the process has no descriptor to spare for it.
    Shortage(Duration),
    /// One write lands in the wrong place, and claims success.
    Misplace,
    /// One write is dropped, and claims success.
    Drop,
}

/// How a drive's filesystem differs from the simplest one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quirks {
    /// An overwrite needs as much room as a new write.
    pub copies_on_write: bool,
    /// It counts its free space only twice a minute, and when it is flushed.
    pub reports_late: bool,
    /// It may report one write's error with another.
    pub errs_late: bool,
    /// How many files it can hold.
    pub inodes: Option<u64>,
}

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

    pub fn platter(&self) -> MutexGuard<'_, Platter> {
        self.platter.lock()
    }

    fn handle(&self, label: Label) -> Handle {
        Handle::new(&self.power, &self.platter, label)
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
