//! Timed work on a tree of small files. Each function returns files a second.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::machine::{noise, rate};
use crate::run;

const FILES: usize = 10_000;
const LARGEST: usize = 32 << 10;

pub struct SmallFiles {
    mount: PathBuf,
    archive: PathBuf,
}

/// `syncfs` does not reach a FUSE daemon, but a directory's `fsync` does.
pub fn settle(folder: &Path) {
    let folder = File::open(folder).unwrap();
    rustix::fs::syncfs(&folder).unwrap();
    folder.sync_all().unwrap();
}

impl SmallFiles {
    pub fn new(scratch: &Path) -> Self {
        let (small, mut rng) = (scratch.join("small"), fastrand::Rng::with_seed(2));
        for number in 0..FILES {
            let folder = small.join(format!("folder{}", number / 100));
            // From 512 bytes to 32 KiB, evenly on a logarithmic scale: the median is 4 KiB.
            let len = (LARGEST as f64 / 64f64.powf(1.0 - rng.f64())) as usize;
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join(format!("file{number}")), noise(number as u64, len)).unwrap();
        }

        let archive = scratch.join("small.tar");
        run!("tar", "-cf", &archive, "-C", scratch, "small");
        fs::remove_dir_all(small).unwrap();
        Self { mount: scratch.join("mount"), archive }
    }

    pub fn untar(&self) -> f64 {
        rate(FILES, || {
            run!("tar", "-xf", &self.archive, "-C", &self.mount);
            settle(&self.mount);
        })
    }

    /// Asks for each file's size, so that a listing of names is not enough.
    pub fn find(&self) -> f64 {
        rate(FILES, || {
            let found = run!("find", self.mount.join("small"), "-type", "f", "-size", "+0");
            assert_eq!(found.lines().count(), FILES);
        })
    }

    /// Into a pipe, since tar does not read what it would write to /dev/null.
    pub fn tar(&self) -> f64 {
        rate(FILES, || {
            let mut tar = Command::new("tar");
            tar.args(["-cf", "-", "small"]).current_dir(&self.mount).stdout(Stdio::piped());
            let mut tar = tar.spawn().unwrap();
            let len = std::io::copy(&mut tar.stdout.take().unwrap(), &mut std::io::sink()).unwrap();
            assert!(tar.wait().unwrap().success() && len == self.archive.metadata().unwrap().len());
        })
    }

    pub fn remove(&self) -> f64 {
        rate(FILES, || {
            run!("rm", "-r", self.mount.join("small"));
            settle(&self.mount);
        })
    }
}
