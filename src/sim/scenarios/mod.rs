//! Stories too particular for random runs to tell.

mod drives;
mod files;
mod histories;
mod lost_nodes;
mod space;

use std::sync::Arc;

use libc::S_IFREG;

use super::Rig;
use super::operation::noise;
use crate::drive::sim::{Fault, Image};
use crate::fs::{Error, Fs, Ino, NewFile, ROOT, Rename, SetAttr, Writer};
use crate::store::{self, Access, DriveState, Policy};
use crate::upkeep::Upkeep;

fn create(fs: &Fs, name: &str) -> Ino {
    fs.create(ROOT, Some(name.as_bytes()), &NewFile::new(S_IFREG | 0o644, (0, 0))).unwrap().ino
}

fn names(fs: &Fs) -> Vec<String> {
    let entries = fs.readdir(ROOT, 0, usize::MAX).unwrap().into_iter();
    entries.map(|entry| String::from_utf8(entry.name).unwrap()).collect()
}

/// Mounts on some drives, makes a file, and unmounts.
fn visit(rig: &mut Rig, present: &[usize], access: Access, name: &str) {
    rig.connect(present);
    let fs = rig.open(access).unwrap();
    fs.write(create(&fs, name), 0, &noise(0, 50_000), Writer::Ordinary).unwrap();
    fs.close().unwrap();
}

fn states(fs: &Fs) -> Vec<DriveState> {
    fs.store().health().drives.iter().map(|drive| drive.state).collect()
}

fn crash(rig: &mut Rig, fs: Arc<Fs>) -> Arc<Fs> {
    fs.store().close();
    rig.disks.iter().for_each(|disk| disk.platter().cut());
    rig.open(Access::ReadWrite).unwrap()
}

fn fixed(spec: &str) -> Policy {
    Policy::Fixed(Arc::new(peelfs::code::Code::from_spec(spec, None).unwrap()))
}

fn read(fs: &Fs, name: &str) -> crate::fs::Result<Vec<u8>> {
    Ok(fs.read(fs.lookup(ROOT, name.as_bytes())?.ino, 0, usize::MAX)?.to_vec())
}
