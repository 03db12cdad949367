//! A pool with very many small files.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::contenders::{Contender, Peelfs, WIDTH};
use crate::machine::{Device, drop_caches, noise, output};
use crate::small::settle;

pub const FILE_BYTES: usize = 1024;

pub struct Pool {
    pub peelfs: Peelfs,
    pub mount: PathBuf,
    /// Files in each directory.
    crowd: usize,
}

impl Pool {
    /// A mounted pool on new devices in a folder of its own, with room for so many files.
    pub fn empty(folder: &Path, files: usize, crowd: usize) -> (Self, Vec<Device>) {
        let mount = folder.join("mount");
        fs::create_dir_all(&mount).unwrap();
        let devices = Device::in_memory(WIDTH, if files > 100_000 { 896 } else { 256 });
        let pool = Self { peelfs: Peelfs::format(folder, &devices), mount, crowd };
        pool.peelfs.mount(&devices);
        (pool, devices)
    }

    pub fn with_files(folder: &Path, files: usize, crowd: usize) -> (Self, Vec<Device>) {
        let (pool, devices) = Self::empty(folder, files, crowd);
        pool.create(0..files);
        (pool, devices)
    }

    /// Names in no order, so that new ones land all over a directory's index.
    pub fn path(&self, number: usize) -> PathBuf {
        let scattered = (number as u32).wrapping_mul(0x9e37_79b1);
        self.mount.join(format!("folder{}/file-{scattered:08x}", number / self.crowd))
    }

    pub fn create(&self, numbers: Range<usize>) {
        let bytes = noise(0, FILE_BYTES);
        for number in numbers {
            let path = self.path(number);
            if number.is_multiple_of(self.crowd) {
                fs::create_dir_all(path.parent().unwrap()).unwrap();
            }
            fs::write(path, &bytes).unwrap();
        }
        settle(&self.mount);
    }

    /// Runs a command, and returns what it prints.
    pub fn run(&self, words: &[&str]) -> String {
        output(&mut self.peelfs.command(words))
    }

    /// Stops the daemon. The drives stay mounted.
    pub fn stop(&self) {
        output(self.peelfs.command(&["unmount"]).arg(&self.mount));
    }

    /// Milliseconds to mount and list a directory, with cold caches.
    pub fn time_mount(&self) -> f64 {
        drop_caches();
        let began = Instant::now();
        self.peelfs.start();
        fs::read_dir(&self.mount).unwrap().next().unwrap().unwrap();
        began.elapsed().as_secs_f64() * 1e3
    }
}
