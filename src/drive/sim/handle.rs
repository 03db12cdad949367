//! A simulated drive as a [`Medium`].

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::fault::{Fault, Power};
use super::file::put;
use super::platter::Platter;
use crate::drive::buffer::PAGE;
use crate::drive::error::gone;
use crate::drive::label::Label;
use crate::drive::medium::{Medium, Space};
use crate::{clock, sync};

pub struct Handle {
    path: PathBuf,
    power: Arc<Mutex<Power>>,
    platter: Arc<Mutex<Platter>>,
    /// The drive's attachment number when this was opened, or `None` once it has been closed.
    attachment: Mutex<Option<u64>>,
    /// The files that have been written through this handle and not synced since.
    unsynced: Mutex<BTreeSet<String>>,
    /// The files that have been made through this handle. They may grow while they are listed, so
    /// a listing does not show that one has been cut short.
    created: Mutex<BTreeSet<String>>,
    label: Label,
}

fn os_error<T>(number: i32) -> io::Result<T> {
    Err(io::Error::from_raw_os_error(number))
}

/// Lets a call take `time`. The lock is released meanwhile, since other tasks may run.
fn spend(platter: &mut MutexGuard<Platter>, time: Duration) {
    let wait = platter.occupy(time);
    if !wait.is_zero() {
        MutexGuard::unlocked(platter, || clock::sleep(wait));
    }
}

impl Handle {
    pub fn new(
        path: &Path,
        power: &Arc<Mutex<Power>>,
        platter: &Arc<Mutex<Platter>>,
        label: Label,
    ) -> Self {
        let attachment = Mutex::new(Some(platter.lock().attachment));
        let (path, power, platter) = (path.to_owned(), power.clone(), platter.clone());
        let (unsynced, created) = Default::default();
        Self { path, power, platter, attachment, unsynced, created, label }
    }

    fn call(&self) -> io::Result<MutexGuard<'_, Platter>> {
        sync::scheduling_point();
        let mut platter = self.platter.lock();
        platter.count_call();
        spend(&mut platter, Duration::ZERO);

        let attached = *self.attachment.lock() == Some(platter.attachment);
        match platter.fault {
            _ if !attached || self.power.lock().is_off() => Err(gone()),
            Some(Fault::Leave { .. }) => Err(gone()),
            Some(Fault::Dead) => os_error(libc::EIO),
            _ if platter.short_until.is_some_and(|end| clock::now() < end) => {
                os_error(libc::EMFILE)
            }
            _ => Ok(platter),
        }
    }

    /// The change during which the power fails is still made, in the cache.
    pub fn change(&self) -> io::Result<MutexGuard<'_, Platter>> {
        let platter = self.call()?;
        match platter.fault {
            Some(Fault::ReadOnly) => return os_error(libc::EROFS),
            Some(Fault::Reset(..)) => return os_error(libc::EIO),
            _ => {}
        }
        let mut power = self.power.lock();
        power.changes += 1;
        power.left = power.left.map(|left| left - 1);
        Ok(platter)
    }
}

impl Medium for Handle {
    fn path(&self) -> &Path {
        &self.path
    }

    fn label(&self) -> Label {
        self.label
    }

    fn label_is_whole(&self) -> bool {
        !self.platter.lock().image.label_damaged
    }

    fn reread_label(&self) -> io::Result<()> {
        self.check()
    }

    fn repair_label(&self) -> io::Result<()> {
        self.change().map(|mut platter| platter.image.label_damaged = false)
    }

    fn check(&self) -> io::Result<()> {
        self.call().map(drop)
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let (mut guard, offset) = (self.call()?, offset as usize);
        let platter = &mut *guard;
        assert!(offset.is_multiple_of(PAGE) && into.len().is_multiple_of(PAGE));
        platter.arm.read(name, offset..offset + into.len());
        if let Some(Fault::Reset(reads, delay)) = platter.fault.filter(|_| name.contains('/')) {
            platter.fault = (reads > 1).then_some(Fault::Reset(reads - 1, delay));
            spend(&mut guard, delay);
            return os_error(libc::EIO);
        }
        let (file, pages) =
            (platter.image.files.get(name), offset / PAGE..(offset + into.len()) / PAGE);
        let bad = file.and_then(|file| file.bad.range(pages.clone()).next()).map(|(_, &bad)| bad);
        // An error for a run of pages does not show which of them are bad.
        if bad.is_none() || pages.len() == 1 {
            platter.truth.shown(name, file, pages);
        }
        if let Some(bad) = bad {
            let sectors = platter.image.files.get_mut(name).map(|file| &mut file.bad);
            sectors.into_iter().for_each(|sectors| {
                sectors.retain(|_, bad| {
                    bad.failures = bad.failures.map(|left| left - 1);
                    bad.failures != Some(0)
                });
            });
            spend(&mut guard, bad.delay);
            return os_error(libc::EIO);
        }

        let file = file.ok_or(io::ErrorKind::NotFound)?;
        let bytes = file.bytes.get(offset..).unwrap_or_default();
        let len = bytes.len().min(into.len());
        into[..len].copy_from_slice(&bytes[..len]);
        Ok(len)
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (platter, mut offset) = (&mut *self.change()?, offset as usize);
        assert!(offset.is_multiple_of(PAGE) && bytes.len().is_multiple_of(PAGE));
        let len = platter.image.files.get(name).map(|file| file.bytes.len());
        if len.is_none() && offset > 0 {
            return Err(io::ErrorKind::NotFound.into());
        }
        if platter.fault == Some(Fault::Refuse) && len.is_some() && name.contains('/') {
            return os_error(libc::EACCES);
        }
        let grown = (offset + bytes.len()).saturating_sub(len.unwrap_or(0));
        let needed = grown.max(if platter.quirks.copies_on_write { bytes.len() } else { 0 });
        if needed as u64 > platter.free() || (len.is_none() && platter.free_inodes() == Some(0)) {
            return os_error(libc::ENOSPC);
        }

        platter.truth.written(name, platter.image.files.get(name), offset, bytes);
        self.unsynced.lock().insert(name.to_owned());
        self.created.lock().extend(len.is_none().then(|| name.to_owned()));
        let mut name = name.to_owned();
        platter.image.files.entry(name.clone()).or_default();
        match platter.fault.take_if(|fault| matches!(fault, Fault::Misplace | Fault::Drop)) {
            Some(Fault::Drop) => return Ok(()),
            Some(_) => {
                name = platter.rng.choice(platter.image.files.keys()).cloned().unwrap_or(name);
                offset = platter.rng.usize(..=platter.image.files[&name].bytes.len() / PAGE) * PAGE;
            }
            None => {}
        }
        let file = platter.image.files.entry(name).or_default();
        let written = offset..offset + bytes.len();
        file.bad.retain(|page, bad| bad.is_lasting || !written.contains(&(page * PAGE)));
        put(&mut file.bytes, offset, bytes);
        file.unsynced.push((offset, bytes.to_vec()));
        Ok(())
    }

    fn reports_errors_late(&self) -> bool {
        self.platter.lock().quirks.errs_late
    }

    fn allocate(&self, name: &str, len: u64) -> io::Result<()> {
        let mut platter = self.change()?;
        if len > platter.free() || platter.free_inodes() == Some(0) {
            return os_error(libc::ENOSPC);
        }
        platter.image.allocated.insert(name.to_owned(), len);
        Ok(())
    }

    fn allocated(&self, name: &str) -> io::Result<u64> {
        Ok(self.call()?.image.allocated.get(name).copied().unwrap_or(0))
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let platter = &mut *self.change()?;
        self.unsynced.lock().remove(name);
        let file = platter.image.files.get_mut(name).ok_or(io::ErrorKind::NotFound)?;
        if self.power.lock().is_off() {
            return Err(gone());
        }
        if !(platter.skip_column_syncs && name.contains('/')) {
            file.sync();
            platter.image.removed.remove(name);
        }
        Ok(())
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        Ok(self.call()?.image.files.get(name).map_or(0, |file| file.bytes.len() as u64))
    }

    fn shorten(&self, name: &str, len: u64) -> io::Result<()> {
        let mut platter = self.change()?;
        platter.truth.shortened(name, len as usize);
        platter
            .image
            .files
            .get_mut(name)
            .into_iter()
            .for_each(|file| file.bytes.truncate(len as usize));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let Platter { image, truth, .. } = &mut *self.change()?;
        truth.shortened(name, 0);
        image.allocated.remove(name);
        // A journal commits sooner or later, so only the last few removals can be undone.
        if image.removed.len() >= 3 {
            image.removed.clear();
        }
        let synced = image.files.remove(name).and_then(|file| file.synced);
        image.removed.extend(synced.map(|bytes| (name.to_owned(), bytes)));
        Ok(())
    }

    fn folders(&self) -> io::Result<Vec<String>> {
        let platter = &mut *self.call()?;
        let folders = platter.image.files.keys().filter_map(|name| name.split_once('/'));
        let folders: BTreeSet<_> = folders.map(|(folder, _)| folder.to_owned()).collect();
        let is_elsewhere =
            |name: &str| name.split_once('/').is_none_or(|(folder, _)| !folders.contains(folder));
        platter.truth.listed(&platter.image.files, is_elsewhere);
        Ok(folders.into_iter().collect())
    }

    fn files(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let platter = &mut *self.call()?;
        let created = self.created.lock();
        let is_shown = |name: &str| name.starts_with(folder) && !created.contains(name);
        platter.truth.listed(&platter.image.files, is_shown);
        if platter.unlistable {
            return os_error(libc::EIO);
        }
        let inside = platter.image.files.iter().filter(|(name, _)| name.starts_with(folder));
        Ok(inside.map(|(name, file)| (name.clone(), file.bytes.len() as u64)).collect())
    }

    fn space(&self) -> io::Result<Space> {
        let mut platter = self.call()?;
        let (free, inodes) = (platter.reported_free(), platter.free_inodes());
        Ok(Space { size: platter.size, free, inodes, ..Space::default() })
    }

    fn flush(&self) -> io::Result<()> {
        let mut platter = self.call()?;
        if !platter.quirks.flushes_slowly {
            platter.report = None;
        }
        Ok(())
    }

    fn disown(&self) -> io::Result<()> {
        self.change().map(|mut platter| platter.wipe())
    }

    /// As on a real drive, a failure closes the handle for good.
    fn rest(&self) -> io::Result<()> {
        let unsynced = self.unsynced.lock().clone();
        for name in unsynced {
            match self.sync(&name) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                synced => synced.inspect_err(|_| self.close())?,
            }
        }
        Ok(())
    }

    fn close(&self) {
        *self.attachment.lock() = None;
    }
}
