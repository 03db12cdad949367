//! The medium that a drive's jobs are given. It passes each call on to the real one, and adds this:
//!
//! - Every call that returns is reported to the watchdog, as a sign that the drive is alive.
//! - A call that fails for lack of descriptors is repeated for a while.
//! - A page that was slow to fail is not read again.
//! - When the filesystem is full, ballast is deleted to make space.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::ballast::{BALLAST_PIECES, Ballast, Refill, ballast_files};
use super::estimate::SpaceEstimate;
use crate::clock;
use crate::drive::error::{is_bad_sector, is_full, is_unanswered, lacks_descriptors};
use crate::drive::label::{DriveId, Label};
use crate::drive::medium::{Medium, Space};
use crate::drive::queue::{Peers, note_progress};

/// Idle drives close their files within a moment, so a shortage of descriptors may pass by itself.
const SHORTAGE_TRIES: usize = 40;
const SHORTAGE_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct ManagedMedium {
    medium: Arc<dyn Medium>,
    drive: DriveId,
    peers: Arc<Peers>,
    /// Never held across I/O. Only the drive's writing thread changes the ballast.
    estimate: Mutex<SpaceEstimate>,
}

impl ManagedMedium {
    pub fn new(medium: Arc<dyn Medium>, peers: &Arc<Peers>) -> Self {
        Self {
            drive: medium.label().drive,
            medium,
            peers: peers.clone(),
            estimate: Mutex::default(),
        }
    }

    pub fn estimate(&self) -> MutexGuard<'_, SpaceEstimate> {
        self.estimate.lock()
    }

    pub fn grant_second_try(&self, name: &str) {
        self.peers.slow_pages().grant_second_try(self.drive, name);
    }

    /// Makes a call, and repeats it while the process lacks descriptors.
    fn call<T>(&self, mut call: impl FnMut(&dyn Medium) -> io::Result<T>) -> io::Result<T> {
        let mut tries = 0;
        loop {
            let result = call(&*self.medium);
            note_progress();
            tries += 1;
            if tries == SHORTAGE_TRIES || !result.as_ref().is_err_and(lacks_descriptors) {
                return result;
            }
            clock::sleep(SHORTAGE_PAUSE);
        }
    }

    /// Makes a call that needs space. If it is refused and `may_repeat`, ballast goes a piece at a
    /// time until the call succeeds. Otherwise all of it goes, for when the caller tries again.
    fn with_space(
        &self,
        may_repeat: bool,
        call: impl Fn(&dyn Medium) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut result = self.call(&call);
        if result.as_ref().is_err_and(is_full) {
            self.estimate().refused();
        }
        while result.as_ref().is_err_and(is_full) && self.release_piece()? {
            if may_repeat {
                // Some filesystems give the space of a deleted file back only with their next commit.
                result = self.call(&call).or_else(|error| match is_full(&error) {
                    true => self.flush().and_then(|()| self.call(&call)),
                    false => Err(error),
                });
            }
        }
        if may_repeat && result.as_ref().is_err_and(is_full) {
            self.estimate().refused();
        }
        result
    }

    fn ballast(&self) -> Ballast {
        self.estimate().ballast().unwrap_or_default()
    }

    fn change_ballast(&self, change: impl FnOnce(&mut Ballast)) {
        self.estimate().change_ballast(change);
    }

    /// Deletes one piece of ballast. Returns false if there is none left.
    fn release_piece(&self) -> io::Result<bool> {
        let Some((piece, len)) = self.ballast().last() else {
            return Ok(false);
        };
        self.call(|medium| medium.remove(&ballast_files()[piece]))?;
        self.change_ballast(|ballast| {
            ballast.set_length(piece, 0);
            ballast.update_shortfall();
        });
        self.estimate().released(len);
        Ok(true)
    }

    /// Reads the free space again, and refills the ballast if asked to.
    pub fn measure(&self, refill: Option<Refill>) -> io::Result<()> {
        if self.estimate().ballast().is_none() {
            let found = self.find_ballast()?;
            self.change_ballast(|ballast| *ballast = found);
        }
        self.read_space()?;

        let Some(refill) = refill else { return Ok(()) };
        self.change_ballast(|ballast| ballast.aim_for(refill.piece));
        let made = self.refill(refill.leave);
        self.change_ballast(Ballast::update_shortfall);
        if made? { self.read_space() } else { Ok(()) }
    }

    fn find_ballast(&self) -> io::Result<Ballast> {
        let mut lengths = [0; BALLAST_PIECES];
        for (name, len) in ballast_files().iter().zip(&mut lengths) {
            match self.allocated(name) {
                Err(error) if is_unanswered(&error) => return Err(error),
                found => *len = found.unwrap_or(0),
            }
        }
        Ok(Ballast::found(lengths))
    }

    fn read_space(&self) -> io::Result<()> {
        let report = self.space()?;
        if self.estimate().report(report) {
            self.flush()?;
            let report = self.space()?;
            self.estimate().report(report);
        }
        Ok(())
    }

    /// Makes the missing pieces that there is space for. Returns whether it made any.
    fn refill(&self, leave: u64) -> io::Result<bool> {
        let (len, mut any) = (self.ballast().piece(), false);
        for piece in self.ballast().incomplete() {
            if self.estimate().free() < len + leave {
                break;
            }
            let name = &ballast_files()[piece];
            self.remove(name)?;
            self.change_ballast(|ballast| ballast.set_length(piece, 0));
            match self.allocate(name, len) {
                Err(error) if is_full(&error) => return self.remove(name).map(|()| any),
                made => made?,
            }
            self.change_ballast(|ballast| ballast.set_length(piece, len));
            self.estimate().add(len);
            any = true;
        }
        Ok(any)
    }
}

impl Medium for ManagedMedium {
    fn path(&self) -> &Path {
        self.medium.path()
    }

    fn label(&self) -> Label {
        self.medium.label()
    }

    fn label_is_whole(&self) -> bool {
        self.medium.label_is_whole()
    }

    fn reread_label(&self) -> io::Result<()> {
        self.call(|medium| medium.reread_label())
    }

    fn repair_label(&self) -> io::Result<()> {
        self.with_space(true, |medium| medium.repair_label())
    }

    fn check(&self) -> io::Result<()> {
        self.call(|medium| medium.check())
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let (slow_pages, bytes) = (self.peers.slow_pages(), offset..offset + into.len() as u64);
        if slow_pages.forbids(self.drive, name, &bytes) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }

        let began = clock::now();
        let result = self.call(|medium| medium.read(name, offset, into));
        let was_slow = || clock::since(began) >= self.peers.slow_call();
        match &result {
            Ok(_) => slow_pages.forget(self.drive, name, &bytes),
            Err(error) if is_bad_sector(error) && was_slow() => {
                slow_pages.add(self.drive, name, &bytes)
            }
            Err(_) => {}
        }
        result
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.with_space(!self.reports_errors_late(), |medium| medium.write(name, offset, bytes))?;
        self.peers.slow_pages().forget(self.drive, name, &(offset..offset + bytes.len() as u64));
        Ok(())
    }

    fn reports_errors_late(&self) -> bool {
        self.medium.reports_errors_late()
    }

    fn allocate(&self, name: &str, len: u64) -> io::Result<()> {
        self.call(|medium| medium.allocate(name, len))
    }

    fn allocated(&self, name: &str) -> io::Result<u64> {
        self.call(|medium| medium.allocated(name))
    }

    /// A second sync would not report what the first one lost, so it is never repeated here.
    fn sync(&self, name: &str) -> io::Result<()> {
        self.with_space(false, |medium| medium.sync(name))
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        self.call(|medium| medium.length(name))
    }

    fn shorten(&self, name: &str, len: u64) -> io::Result<()> {
        self.with_space(true, |medium| medium.shorten(name, len))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let len = self.length(name).unwrap_or(0);
        self.call(|medium| medium.remove(name))?;
        self.estimate().remove(len);
        self.peers.slow_pages().forget(self.drive, name, &(0..u64::MAX));
        Ok(())
    }

    fn folders(&self) -> io::Result<Vec<String>> {
        self.call(|medium| medium.folders())
    }

    fn files(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        self.call(|medium| medium.files(folder))
    }

    fn space(&self) -> io::Result<Space> {
        self.call(|medium| medium.space())
    }

    fn flush(&self) -> io::Result<()> {
        self.call(|medium| medium.flush())
    }

    fn disown(&self) -> io::Result<()> {
        self.call(|medium| medium.disown())
    }

    fn rest(&self) -> io::Result<()> {
        self.medium.rest()
    }

    fn close(&self) {
        self.medium.close();
    }
}
