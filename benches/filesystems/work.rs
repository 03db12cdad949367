//! The work that is timed. Each function returns a rate, and a write is timed until it is durable.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::machine::{MIB, noise, rate};
use crate::run;

pub const LARGE_MIB: usize = 512;
const SMALL_FILES: usize = 10_000;
const PAGE: usize = 4096;
const RANDOM_READS: usize = 10_000;
const RANDOM_WRITES: usize = 20_000;
const FSYNCS: usize = 1000;

pub struct Work {
    pub mount: PathBuf,
    bytes: Vec<u8>,
    archive: PathBuf,
}

/// `syncfs` does not reach a FUSE daemon, but a directory's `fsync` does.
pub fn settle(folder: &Path) {
    let folder = File::open(folder).unwrap();
    rustix::fs::syncfs(&folder).unwrap();
    folder.sync_all().unwrap();
}

fn stream(path: &Path, bytes: &[u8]) {
    let mut file = File::create(path).unwrap();
    bytes.chunks(MIB).for_each(|chunk| file.write_all(chunk).unwrap());
    file.sync_all().unwrap();
}

impl Work {
    pub fn new(scratch: &Path) -> Self {
        let (bytes, small) = (noise(1, LARGE_MIB * MIB), scratch.join("small"));
        let mut rng = fastrand::Rng::with_seed(2);
        for number in 0..SMALL_FILES {
            let folder = small.join(format!("folder{}", number / 100));
            // From 512 bytes to 32 KiB, evenly on a logarithmic scale: the median is 4 KiB.
            let len = (512.0 * 64f64.powf(rng.f64())) as usize;
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join(format!("file{number}")), &bytes[number << 15..][..len]).unwrap();
        }
        let archive = scratch.join("small.tar");
        run!("tar", "-cf", &archive, "-C", scratch, "small");
        fs::remove_dir_all(small).unwrap();
        Self { mount: scratch.join("mount"), bytes, archive }
    }

    fn large(&self) -> PathBuf {
        self.mount.join("large")
    }

    pub fn write(&self) -> f64 {
        rate(LARGE_MIB, || stream(&self.large(), &self.bytes))
    }

    pub fn write_four(&self) -> f64 {
        let path = |number| self.mount.join(format!("part{number}"));
        let rate = rate(LARGE_MIB, || {
            std::thread::scope(|scope| {
                for (number, part) in self.bytes.chunks(self.bytes.len() / 4).enumerate() {
                    scope.spawn(move || stream(&path(number), part));
                }
            });
        });
        (0..4).for_each(|number| fs::remove_file(path(number)).unwrap());
        rate
    }

    pub fn read(&self) -> f64 {
        let (mut file, mut chunk) = (File::open(self.large()).unwrap(), vec![1; MIB]);
        let rate =
            rate(LARGE_MIB, || (0..LARGE_MIB).for_each(|_| file.read_exact(&mut chunk).unwrap()));
        assert!(fs::read(self.large()).unwrap() == self.bytes, "the bytes read are wrong");
        rate
    }

    fn random_pages(&self, count: usize) -> impl Iterator<Item = usize> {
        let mut rng = fastrand::Rng::with_seed(3);
        (0..count).map(move |_| rng.usize(..self.bytes.len() / PAGE) * PAGE)
    }

    pub fn read_randomly(&self) -> f64 {
        let (file, mut page) = (File::open(self.large()).unwrap(), [0; PAGE]);
        rate(RANDOM_READS, || {
            for at in self.random_pages(RANDOM_READS) {
                file.read_exact_at(&mut page, at as u64).unwrap();
                assert!(page == self.bytes[at..][..PAGE]);
            }
        })
    }

    /// Overwrites pages with the bytes that they hold, syncing after each `batch`.
    fn overwrite(&self, count: usize, batch: usize) -> f64 {
        let file = File::options().write(true).open(self.large()).unwrap();
        rate(count, || {
            for (done, at) in (1..).zip(self.random_pages(count)) {
                file.write_all_at(&self.bytes[at..][..PAGE], at as u64).unwrap();
                if done % batch == 0 {
                    file.sync_all().unwrap();
                }
            }
        })
    }

    pub fn write_randomly(&self) -> f64 {
        self.overwrite(RANDOM_WRITES, RANDOM_WRITES)
    }

    pub fn write_and_sync(&self) -> f64 {
        self.overwrite(FSYNCS, 1)
    }

    pub fn untar(&self) -> f64 {
        rate(SMALL_FILES, || {
            run!("tar", "-xf", &self.archive, "-C", &self.mount);
            settle(&self.mount);
        })
    }

    /// Into a pipe, since tar does not read what it would write to /dev/null.
    pub fn tar(&self) -> f64 {
        rate(SMALL_FILES, || {
            let mut tar = Command::new("tar");
            tar.args(["-cf", "-", "small"]).current_dir(&self.mount).stdout(Stdio::piped());
            let mut tar = tar.spawn().unwrap();
            let len = std::io::copy(&mut tar.stdout.take().unwrap(), &mut std::io::sink()).unwrap();
            assert!(tar.wait().unwrap().success() && len == self.archive.metadata().unwrap().len());
        })
    }

    pub fn remove(&self) -> f64 {
        rate(SMALL_FILES, || {
            run!("rm", "-r", self.mount.join("small"));
            settle(&self.mount);
        })
    }
}
