//! Steps that several scenarios share.

use std::sync::Arc;
use std::time::Duration;

use libc::S_IFREG;

use crate::clock;
use crate::drive::sim::BadSector;
use crate::fs::{Fs, Ino, Kind, NewFile, ROOT, Snapshot, Time, Writer};
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::store::{Access, DriveState, Policy};
use crate::upkeep::Upkeep;

pub fn create(fs: &Fs, name: &str) -> Ino {
    fs.create(ROOT, Some(name.as_bytes()), &NewFile::new(S_IFREG | 0o644, (0, 0))).unwrap().ino
}

pub fn take(fs: &Fs, name: &str) -> Snapshot {
    fs.snapshots().create(Some(name), Kind::Manual, Time::default()).unwrap()
}

pub fn names(fs: &Fs) -> Vec<String> {
    let entries = fs.readdir(ROOT, 0, usize::MAX).unwrap().into_iter();
    entries.map(|entry| String::from_utf8(entry.name).unwrap()).collect()
}

/// Mounts on some drives, makes a file, and unmounts.
pub fn visit(rig: &mut Rig, present: &[usize], access: Access, name: &str) {
    rig.connect(present);
    let fs = rig.open(access).unwrap();
    fs.write(create(&fs, name), 0, &noise(0, 50_000), Writer::Ordinary).unwrap();
    fs.close().unwrap();
}

pub fn states(fs: &Fs) -> Vec<DriveState> {
    fs.store().health().drives.iter().map(|drive| drive.state).collect()
}

pub fn crash(rig: &mut Rig, fs: Arc<Fs>) -> Arc<Fs> {
    fs.store().close();
    rig.disks.iter().for_each(|disk| disk.platter().cut());
    rig.open(Access::ReadWrite).unwrap()
}

pub fn fixed(spec: &str) -> Policy {
    Policy::Fixed(Arc::new(peelfs::code::Code::from_spec(spec, None).unwrap()))
}

pub fn read(fs: &Fs, name: &str) -> crate::fs::Result<Vec<u8>> {
    Ok(fs.read(fs.lookup(ROOT, name.as_bytes())?.ino, 0, usize::MAX)?.to_vec())
}

pub const FILE_BYTES: usize = 60_000;

/// A closed 4+2 pool with twenty files, named 0 to 19, that each hold the noise of their number.
pub fn twenty_files(seed: u64) -> Rig {
    let mut rig = Rig::plain(seed, 6, 2);
    let fs = rig.open(Access::ReadWrite).unwrap();
    for number in 0..20 {
        let file = create(&fs, &number.to_string());
        fs.write(file, 0, &noise(number, FILE_BYTES), Writer::Ordinary).unwrap();
        fs.checkpoint().unwrap();
    }
    fs.close().unwrap();
    rig
}

/// Puts a bad sector under one of the [`twenty_files`], and returns on which disk.
pub fn wear_out(rig: &Rig, file: u64, seconds: u64, is_lasting: bool) -> usize {
    let sector = BadSector { delay: Duration::from_secs(seconds), is_lasting, failures: None };
    let bytes = &noise(file, FILE_BYTES)[..16];
    rig.disks.iter().position(|disk| disk.platter().wear_out(bytes, sector)).unwrap()
}

pub fn errors(fs: &Fs) -> Vec<u64> {
    let drives = fs.store().health().drives.into_iter();
    drives.map(|row| row.read_errors + row.write_errors + row.checksum_errors).collect()
}

/// Lets the background do all that is due, with time passing as it would.
pub fn idle(fs: &Arc<Fs>) -> Upkeep {
    let upkeep = Upkeep::new(fs.clone());
    for _ in 0..400 {
        fs.tick();
        fs.store().probe_for_drives();
        upkeep.step();
        clock::sleep(Duration::from_millis(500));
    }
    upkeep
}

/// Has something happen this many seconds from now, whatever is running then.
pub fn after(seconds: u64, event: impl FnOnce() + 'static) {
    clock::simulated::run_ahead(|| {
        clock::sleep(Duration::from_secs(seconds));
        clock::announce(event);
    });
}
