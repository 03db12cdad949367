//! A pool with a library of films.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::fs::{Fs, ROOT, Writer};
use crate::sim::operation::noise;
use crate::sim::rig::{Rig, Transforms};
use crate::sim::scenarios::support::{create, read};
use crate::store::{Access, Compression, FileLayout, MemberSlot, Policy};
use crate::upkeep::{Outcome, Upkeep};

pub const PLAIN: Transforms = (Compression::None, None);
pub const SIX: [u64; 6] = [64 << 20; 6];
pub const TWO: Policy = Policy::Auto { tolerate: 2 };

pub struct Library {
    pub rig: Rig,
    pub fs: Arc<Fs>,
    /// The length of each film, by its number. It is named so, and holds the noise of that.
    pub films: BTreeMap<u64, usize>,
}

impl Library {
    /// Its stripes are longer than in other runs, so that lanes hold many pages.
    pub fn new(sizes: &[u64], shape: (Policy, FileLayout), how: Transforms) -> Self {
        let mut rig = Rig::with_layout(1, sizes, shape, how);
        (rig.tuning.stripe_pages, rig.tuning.column_bytes) = (24, (192 << 10, 192 << 10));
        (rig.tuning.node_bytes, rig.tuning.node_cache) = (4096, 0);
        (rig.tuning.read_cache, rig.tuning.unsynced_bytes) = (1 << 20, 1 << 20);
        Self { fs: rig.open(Access::ReadWrite).unwrap(), rig, films: BTreeMap::new() }
    }

    /// Six equal drives with the layout `whole`, and so many films that have been regrouped.
    pub fn regrouped(films: u64, how: Transforms) -> Self {
        let mut library = Self::new(&SIX, (TWO, FileLayout::Whole), how);
        library.add(0..films);
        library.regroup();
        library
    }

    /// Adds films of 100 kB to 1 MB.
    pub fn add(&mut self, numbers: std::ops::Range<u64>) {
        numbers.for_each(|number| {
            self.add_one(number, fastrand::Rng::with_seed(number).usize(100_000..1_000_000))
        });
    }

    pub fn add_one(&mut self, number: u64, len: usize) {
        let file = create(&self.fs, &number.to_string());
        for (offset, chunk) in (0..).step_by(50_000).zip(noise(number, len).chunks(50_000)) {
            self.fs.write(file, offset, chunk, Writer::Ordinary).unwrap();
        }
        self.films.insert(number, len);
    }

    pub fn delete(&mut self, number: u64) {
        self.fs.remove(ROOT, number.to_string().as_bytes(), false).unwrap();
        self.films.remove(&number);
    }

    pub fn regroup(&self) -> Outcome {
        let outcome = Upkeep::new(self.fs.clone()).finish_and_regroup().unwrap();
        assert_eq!(outcome.failure(), None);
        self.fs.audit().unwrap();
        outcome
    }

    /// Mounts anew, so that nothing is in memory.
    pub fn remount(&mut self) {
        self.fs.close().unwrap();
        self.fs = self.rig.open_cached(Access::ReadWrite).unwrap();
    }

    pub fn drives_of(&self, name: &str) -> BTreeSet<MemberSlot> {
        let file = self.fs.lookup(ROOT, name.as_bytes()).unwrap().ino;
        self.fs.whereabouts(file, &self.fs.store().outlook(&[]).unwrap()).unwrap().drives
    }

    /// The films that are not on one drive.
    pub fn striped(&self) -> Vec<u64> {
        self.films
            .keys()
            .copied()
            .filter(|film| self.drives_of(&film.to_string()).len() != 1)
            .collect()
    }

    /// The films that `fs` gives. Any that it gives must be right.
    pub fn readable(&self, fs: &Fs) -> BTreeSet<u64> {
        let gives = |&(&film, &len): &(&u64, &usize)| {
            read(fs, &film.to_string()).inspect(|bytes| assert!(*bytes == noise(film, len))).is_ok()
        };
        self.films.iter().filter(gives).map(|(&film, _)| film).collect()
    }

    pub fn assert_all_readable(&self) {
        assert!(self.readable(&self.fs).iter().eq(self.films.keys()));
    }

    /// The bytes on the drives for each byte of a film.
    pub fn overhead(&self) -> f64 {
        self.fs.give_back().unwrap();
        let used: u64 = self.fs.store().health().drives.iter().map(|drive| drive.used).sum();
        used as f64 / self.films.values().sum::<usize>() as f64
    }

    /// The disks from which `work` reads.
    pub fn woken_by(&self, work: impl FnOnce()) -> Vec<usize> {
        let read =
            || Vec::from_iter(self.rig.disks.iter().map(|disk| disk.platter().arm.bytes_read));
        let (before, (), after) = (read(), work(), read());
        (0..before.len()).filter(|&disk| before[disk] != after[disk]).collect()
    }
}
