//! Files in a mount, beside a record of what they must hold.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, fadvise};

use super::Pool;

pub const MIB: usize = 1 << 20;

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn write_synced(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

/// Reads a file from the daemon, not from the kernel's cache.
pub fn read_uncached(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    fadvise(&file, 0, None, Advice::DontNeed)?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// One directory of a mount. Every change is made to both it and the record.
pub struct Files {
    pub folder: PathBuf,
    pub expected: BTreeMap<String, Vec<u8>>,
    rng: fastrand::Rng,
}

impl Files {
    #[track_caller]
    pub fn new(pool: &Pool, name: &str) -> Files {
        let folder = pool.mnt.join(name);
        fs::create_dir(&folder).unwrap();
        Files {
            folder,
            expected: BTreeMap::new(),
            rng: fastrand::Rng::with_seed(name.bytes().map(u64::from).sum()),
        }
    }

    /// Forty small files and a `large` one of `mib` MiB, made durable.
    #[track_caller]
    pub fn sample(pool: &Pool, name: &str, mib: usize) -> Files {
        let mut files = Files::new(pool, name);
        for number in 0..40 {
            let bytes = noise(files.rng.u64(..), number * number * 13);
            let name = format!("small-{number}");
            fs::write(files.folder.join(&name), &bytes).unwrap();
            files.expected.insert(name, bytes);
        }
        files.write("large", mib * MIB);
        files
    }

    /// Creates or replaces a file, and syncs it.
    #[track_caller]
    pub fn write(&mut self, name: &str, length: usize) {
        let bytes = noise(self.rng.u64(..), length);
        write_synced(&self.folder.join(name), &bytes).unwrap();
        self.expected.insert(name.to_owned(), bytes);
    }

    /// Changes bytes within a file, and syncs it.
    #[track_caller]
    pub fn overwrite(&mut self, name: &str, offset: usize, length: usize) {
        let bytes = noise(self.rng.u64(..), length);
        let path = self.folder.join(name);
        let file = File::options().write(true).open(path).unwrap();
        file.write_all_at(&bytes, offset as u64).unwrap();
        file.sync_all().unwrap();
        self.expected.get_mut(name).unwrap()[offset..][..length].copy_from_slice(&bytes);
    }

    #[track_caller]
    pub fn rename(&mut self, from: &str, to: &str) {
        fs::rename(self.folder.join(from), self.folder.join(to)).unwrap();
        let bytes = self.expected.remove(from).unwrap();
        self.expected.insert(to.to_owned(), bytes);
    }

    #[track_caller]
    pub fn remove(&mut self, name: &str) {
        fs::remove_file(self.folder.join(name)).unwrap();
        self.expected.remove(name);
    }

    /// The listing is complete and every file is right.
    #[track_caller]
    pub fn verify(&self) {
        assert_eq!(self.unreadable(), [""; 0], "these gave EIO");
    }

    /// The files that give `EIO`, or "." if the listing does. All else must be right.
    #[track_caller]
    pub fn unreadable(&self) -> Vec<&str> {
        let mut unreadable = Vec::new();
        let mut fail = |name, error: io::Error| {
            assert_eq!(error.raw_os_error(), Some(libc::EIO), "{name}: {error}");
            unreadable.push(name);
        };
        match self.listing() {
            Ok(names) => assert!(names.iter().eq(self.expected.keys()), "listed {names:?}"),
            Err(error) => fail(".", error),
        }
        for (name, bytes) in &self.expected {
            match read_uncached(&self.folder.join(name)) {
                Ok(found) => assert!(found == *bytes, "{name} has the wrong bytes"),
                Err(error) => fail(name, error),
            }
        }
        unreadable
    }

    fn listing(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            names.push(entry?.file_name().into_string().unwrap());
        }
        names.sort();
        Ok(names)
    }
}
