//! A second pool, on other drives and with another code, that streams go to and come from. No faults
//! are injected into it.

use std::sync::Arc;

use fastrand::Rng;

use super::checks::describe;
use crate::fs::{Fs, Kind, ROOT, Snapshot, Time};
use crate::sim::model::Model;
use crate::sim::operation::{Operation, created_at};
use crate::sim::rig::{Rig, transforms_for};
use crate::store::{Access, Policy};

pub struct Replica {
    pub fs: Arc<Fs>,
}

impl Replica {
    pub fn new(seed: u64) -> Self {
        let mut rig = Rig::on_running_clock(
            seed,
            &[64 << 20; 2],
            Policy::Auto { tolerate: 1 },
            transforms_for(seed / 2),
        );
        Self { fs: rig.open(Access::ReadWrite).expect("cannot open a new pool") }
    }

    pub fn copy_of(&self, snapshot: &Snapshot) -> Option<Snapshot> {
        self.fs.snapshots().list().unwrap().into_iter().find(|own| own.id == snapshot.id)
    }

    /// Gets ready for the changes since `base`, which are to make a snapshot of this name.
    pub fn prepare(&self, base: &Snapshot, name: &str) {
        let (snapshots, base) = (self.fs.snapshots(), self.copy_of(base).unwrap());
        if describe(&self.fs, ROOT).unwrap() != describe(&self.fs, base.root()).unwrap()
            || snapshots.list().unwrap().last() != Some(&base)
        {
            let replaced = snapshots.rollback(&base, Time::default()).unwrap();
            snapshots.delete(&[replaced]).unwrap();
        }
        self.free_name(name);
    }

    fn free_name(&self, name: &str) {
        let namesake = self.fs.snapshots().named(name).ok();
        self.fs.snapshots().delete(namesake.as_slice()).unwrap();
    }

    /// Returns all that the received snapshot holds.
    pub fn receive(&self, mut stream: &[u8]) -> Vec<String> {
        let snapshot = self.fs.snapshots().receive(&mut stream).expect("a stream is refused");
        self.fs.audit().unwrap();

        let files = describe(&self.fs, snapshot.root()).unwrap();
        assert_eq!(describe(&self.fs, ROOT).unwrap(), files);
        files
    }

    /// Changes the files that it has just received as `base`, whose model is `files`, and takes a
    /// snapshot with this letter. Returns the stream of the changes, and the model after them.
    pub fn diverge(
        &self,
        base: &Snapshot,
        mut files: Model,
        letter: u8,
        rng: &mut Rng,
    ) -> (Vec<u8>, Model) {
        for _ in 0..rng.u8(..12) {
            let (operation, mut next) = (Operation::random(rng, &files.known()), files.clone());
            let is_done = next.apply(&operation).is_ok();
            assert_eq!(operation.run(&self.fs).is_ok(), is_done, "{operation:?} on a replica");
            files = if is_done { next } else { files };
        }

        let (snapshots, name) =
            (self.fs.snapshots(), format!("{}-{}", char::from(letter), rng.u32(..)));
        let snapshot = snapshots.create(Some(&name), Kind::Manual, created_at(letter)).unwrap();
        let mut stream = Vec::new();
        snapshots.send(&snapshot, self.copy_of(base).as_ref(), &mut stream).unwrap();
        (stream, files)
    }
}
