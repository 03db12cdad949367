//! A drive in memory that does everything a real one is allowed to, and every fault it may have.
//!
//! What was not synced may be lost, torn at any sector, or applied out of order. A name that was not
//! synced may vanish, and a removed file may come back.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::{Label, Medium, PAGE, Space, Volume, gone};

const SECTOR: usize = 512;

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
    /// Someone else has taken all the room.
    Full,
    /// One write lands in the wrong place, and claims success.
    Misplace,
    /// One write is dropped, and claims success.
    Drop,
}

#[derive(Clone, Default)]
struct File {
    bytes: Vec<u8>,
    /// `None` until the name is durable.
    synced: Option<Vec<u8>>,
    unsynced: Vec<(usize, Vec<u8>)>,
    /// Pages that give `EIO` until they are written.
    bad: BTreeSet<usize>,
}

/// Everything that is on a drive.
#[derive(Clone, Default)]
pub struct Image {
    label: Option<Label>,
    label_damaged: bool,
    files: BTreeMap<String, File>,
    removed: BTreeMap<String, Vec<u8>>,
}

pub struct Platter {
    image: Image,
    size: u64,
    rng: Rng,
    fault: Option<Fault>,
    /// A fault that begins after this many more calls.
    fuse: Option<(u64, Fault)>,
    /// Rises when the drive leaves or changes behind the pool's back.
    attachment: u64,
    /// A planted bug, for showing that the simulator finds it.
    pub skip_column_syncs: bool,
    /// Its folders give `EIO`, although the files in them can be opened.
    pub unlistable: bool,
}

pub struct Disk {
    path: PathBuf,
    power: Arc<Mutex<Power>>,
    platter: Arc<Mutex<Platter>>,
}

fn put(bytes: &mut Vec<u8>, offset: usize, data: &[u8]) {
    bytes.resize(bytes.len().max(offset + data.len()), 0);
    bytes[offset..][..data.len()].copy_from_slice(data);
}

impl File {
    fn sync(&mut self) {
        let synced = self.synced.get_or_insert_default();
        self.unsynced.drain(..).for_each(|(offset, data)| put(synced, offset, &data));
    }

    /// What is left after a power cut.
    fn after_cut(mut self, rng: &mut Rng) -> Option<Self> {
        let mut bytes = self.synced.or_else(|| rng.bool().then(Vec::new))?;
        let durable_len = bytes.len();
        rng.shuffle(&mut self.unsynced);
        for (offset, data) in self.unsynced {
            let fate = rng.u8(..3);
            for (index, sector) in data.chunks(SECTOR).enumerate().filter(|_| fate > 0) {
                match if fate == 1 { 0 } else { rng.u8(..8) } {
                    0..=4 => put(&mut bytes, offset + index * SECTOR, sector),
                    5 => put(&mut bytes, offset + index * SECTOR, &[rng.u8(..); SECTOR]),
                    _ => {}
                }
            }
        }
        let longest = self.bytes.len().max(durable_len);
        let len = [durable_len, bytes.len(), longest, rng.usize(durable_len..=longest)];
        bytes.resize(len[rng.usize(..len.len())], 0);
        Some(Self { synced: Some(bytes.clone()), bytes, unsynced: Vec::new(), bad: self.bad })
    }
}

impl Platter {
    /// Loses what a power cut may lose.
    pub fn cut(&mut self) {
        let (image, rng) = (&mut self.image, &mut self.rng);
        let files = std::mem::take(&mut image.files).into_iter();
        image.files = files.filter_map(|(name, file)| Some((name, file.after_cut(rng)?))).collect();
        for (name, bytes) in std::mem::take(&mut image.removed).into_iter().filter(|_| rng.bool()) {
            let synced = Some(bytes.clone());
            image.files.entry(name).or_insert(File { bytes, synced, ..File::default() });
        }
        self.attachment += 1;
    }

    /// Begins a fault after some more calls.
    pub fn arm(&mut self, calls: u64, fault: Fault) {
        self.fuse = Some((calls, fault));
        if calls == 0 {
            self.burn();
        }
    }

    fn burn(&mut self) {
        match &mut self.fuse {
            Some((0, fault)) => {
                let (fault, attachment) = (*fault, self.attachment);
                if matches!(fault, Fault::Leave { yanked: true } | Fault::Dead) {
                    self.cut();
                }
                let moved = matches!(fault, Fault::Leave { .. }) || self.fault == Some(Fault::Dead);
                self.attachment = attachment + u64::from(moved);
                (self.fault, self.fuse) = (Some(fault), None);
            }
            Some((calls, _)) => *calls -= 1,
            None => {}
        }
    }

    /// Ends any fault. Damage that has been done stays.
    pub fn recover(&mut self) {
        // A drive that lost its cache has been through a reset, which ends every open handle.
        self.attachment += u64::from(self.fault == Some(Fault::Dead));
        (self.fault, self.fuse) = (None, None);
    }

    /// Damages a file that `wanted` accepts, or now and then the label.
    pub fn rot(&mut self, wanted: impl Fn(&str) -> bool) {
        let rng = &mut self.rng;
        let names =
            self.image.files.iter().filter(|(name, file)| wanted(name) && !file.bytes.is_empty());
        let names: Vec<_> = names.map(|(name, _)| name.clone()).collect();
        let Some(name) = rng.choice(names).filter(|_| rng.u8(..16) > 0) else {
            self.image.label_damaged = true;
            return;
        };
        let Some(file) = self.image.files.get_mut(&name) else {
            return;
        };
        file.sync();
        let at = rng.usize(..file.bytes.len()) >> [0, 0, 6][rng.usize(..3)];
        match rng.u8(..8) {
            0 => return drop(self.image.files.remove(&name)),
            1 => file.bytes.truncate(at),
            2 => drop(file.bad.insert(at / PAGE)),
            3 => file.bytes[at..].fill(0),
            _ => file.bytes[at] ^= 1 << rng.u8(..8),
        }
        file.synced = Some(file.bytes.clone());
    }

    pub fn image(&self) -> Image {
        self.image.clone()
    }

    /// Puts an old image back, or with the default one, wipes the drive.
    pub fn restore(&mut self, image: Image) {
        self.image = image;
        self.cut();
    }

    /// The bytes of its column files.
    pub fn column_bytes(&self) -> u64 {
        let columns = self.image.files.iter().filter(|(name, _)| name.contains('/'));
        columns.map(|(_, file)| file.bytes.len() as u64).sum()
    }

    /// Flips a bit where some bytes last stand in each file, and returns in how many files.
    pub fn spoil(&mut self, bytes: &[u8]) -> usize {
        let files = self.image.files.values_mut();
        let spoilt = files.filter_map(|file| {
            let at = file.bytes.windows(bytes.len()).rposition(|window| window == bytes)?;
            file.bytes[at] ^= 1;
            file.synced = Some(file.bytes.clone());
            Some(())
        });
        spoilt.count()
    }

    pub fn file(&mut self, name: &str) -> &mut Vec<u8> {
        &mut self.image.files.get_mut(name).expect("no such file").bytes
    }

    fn free(&self) -> u64 {
        let used = self.image.files.values().map(|file| file.bytes.len() as u64).sum();
        if self.fault == Some(Fault::Full) { 0 } else { self.size.saturating_sub(used) }
    }
}

impl Disk {
    pub fn new(path: PathBuf, size: u64, seed: u64, power: &Arc<Mutex<Power>>) -> Arc<Self> {
        let platter = Platter {
            image: Image::default(),
            size,
            rng: Rng::with_seed(seed),
            fault: None,
            fuse: None,
            attachment: 0,
            skip_column_syncs: false,
            unlistable: false,
        };
        Arc::new(Self { path, power: power.clone(), platter: Arc::new(Mutex::new(platter)) })
    }

    pub fn platter(&self) -> MutexGuard<'_, Platter> {
        self.platter.lock()
    }

    fn handle(&self, label: Label) -> Handle {
        Handle {
            power: self.power.clone(),
            platter: self.platter.clone(),
            attachment: Mutex::new(Some(self.platter().attachment)),
            label,
        }
    }
}

impl Volume for Disk {
    fn path(&self) -> &Path {
        &self.path
    }

    fn glance(&self) -> u64 {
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
        let image = &mut handle.change()?.image;
        if image.label.is_some() {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        *image = Image { label: Some(label), ..Image::default() };
        Ok(())
    }
}

struct Handle {
    power: Arc<Mutex<Power>>,
    platter: Arc<Mutex<Platter>>,
    attachment: Mutex<Option<u64>>,
    label: Label,
}

fn os_error<T>(number: i32) -> io::Result<T> {
    Err(io::Error::from_raw_os_error(number))
}

impl Handle {
    fn call(&self) -> io::Result<MutexGuard<'_, Platter>> {
        let mut platter = self.platter.lock();
        platter.burn();
        let attached = *self.attachment.lock() == Some(platter.attachment);
        match platter.fault {
            _ if !attached || self.power.lock().is_off() => Err(gone()),
            Some(Fault::Leave { .. }) => Err(gone()),
            Some(Fault::Dead) => os_error(libc::EIO),
            _ => Ok(platter),
        }
    }

    /// The change during which the power fails is still made, in the cache.
    fn change(&self) -> io::Result<MutexGuard<'_, Platter>> {
        let platter = self.call()?;
        if platter.fault == Some(Fault::ReadOnly) {
            return os_error(libc::EROFS);
        }
        let mut power = self.power.lock();
        power.changes += 1;
        power.left = power.left.map(|left| left - 1);
        Ok(platter)
    }
}

impl Medium for Handle {
    fn label(&self) -> Label {
        self.label
    }

    fn label_is_whole(&self) -> bool {
        !self.platter.lock().image.label_damaged
    }

    fn reread_label(&self) -> io::Result<()> {
        self.check()
    }

    fn mend_label(&self) -> io::Result<()> {
        self.change().map(|mut platter| platter.image.label_damaged = false)
    }

    fn check(&self) -> io::Result<()> {
        self.call().map(drop)
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let (platter, offset) = (self.call()?, offset as usize);
        assert!(offset.is_multiple_of(PAGE) && into.len().is_multiple_of(PAGE));
        let file = platter.image.files.get(name).ok_or(io::ErrorKind::NotFound)?;
        if file.bad.range(offset / PAGE..(offset + into.len()) / PAGE).next().is_some() {
            return os_error(libc::EIO);
        }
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
        if (offset + bytes.len()).saturating_sub(len.unwrap_or(0)) as u64 > platter.free() {
            return os_error(libc::ENOSPC);
        }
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
        file.bad.retain(|page| !(offset..offset + bytes.len()).contains(&(page * PAGE)));
        put(&mut file.bytes, offset, bytes);
        file.unsynced.push((offset, bytes.to_vec()));
        Ok(())
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let platter = &mut *self.change()?;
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
        platter
            .image
            .files
            .get_mut(name)
            .into_iter()
            .for_each(|file| file.bytes.truncate(len as usize));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let image = &mut self.change()?.image;
        // A journal commits sooner or later, so only the last few removals can be undone.
        if image.removed.len() >= 3 {
            image.removed.clear();
        }
        let synced = image.files.remove(name).and_then(|file| file.synced);
        image.removed.extend(synced.map(|bytes| (name.to_owned(), bytes)));
        Ok(())
    }

    fn folders(&self) -> io::Result<Vec<String>> {
        let platter = self.call()?;
        let folders = platter.image.files.keys().filter_map(|name| name.split_once('/'));
        let folders: BTreeSet<_> = folders.map(|(folder, _)| folder.to_owned()).collect();
        Ok(folders.into_iter().collect())
    }

    fn files(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let platter = self.call()?;
        if platter.unlistable {
            return os_error(libc::EIO);
        }
        let inside = platter.image.files.iter().filter(|(name, _)| name.starts_with(folder));
        Ok(inside.map(|(name, file)| (name.clone(), file.bytes.len() as u64)).collect())
    }

    fn space(&self) -> io::Result<Space> {
        let platter = self.call()?;
        Ok(Space { size: platter.size, free: platter.free(), device: 0 })
    }

    fn disown(&self) -> io::Result<()> {
        self.change().map(|mut platter| platter.image = Image::default())
    }

    fn rest(&self) -> io::Result<()> {
        Ok(())
    }

    fn close(&self) {
        *self.attachment.lock() = None;
    }
}
