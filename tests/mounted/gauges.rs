//! Measuring a pool from outside: what it holds, what that costs, and what it survives.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::harness::{Directory, MIB, Pool, Sandbox, Tmpfs, noise, subsets};

/// Held by a test that fills gibibytes of memory, so that only one does at a time.
pub static MUCH_MEMORY: Mutex<()> = Mutex::new(());

/// A mounted 2+1 pool that needs no root.
pub fn small_pool(sandbox: &Sandbox) -> Pool<'_> {
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    pool
}

/// A mounted 4+2 pool in memory, on drives of this many MiB.
pub fn four_plus_two(sandbox: &Sandbox, mib: u64) -> Pool<'_> {
    let pool = sandbox.pool(6, Tmpfs(mib), "--tolerate 2");
    pool.mount();
    pool
}

pub fn remount(pool: &Pool) {
    pool.unmount();
    pool.mount();
}

/// The bytes that all its drives hold. The ballast is not counted: it is part of the free reserve.
pub fn raw(pool: &Pool) -> u64 {
    let usage =
        pool.sh("du -scB1 --exclude='ballast-?' d*/ 2>/dev/null | tail -1 | cut -f1 || true");
    usage.ok().trim().parse().unwrap()
}

/// The size and the available bytes, as `df` shows them.
pub fn df(pool: &Pool) -> (u64, u64) {
    let space = rustix::fs::statvfs(&pool.mnt).unwrap();
    (space.f_blocks * space.f_frsize, space.f_bavail * space.f_frsize)
}

pub fn mib(count: usize) -> u64 {
    (count * MIB) as u64
}

/// For each segment, the drives that have a column of it. No drive may have two.
#[track_caller]
pub fn segments(pool: &Pool) -> BTreeMap<String, BTreeSet<usize>> {
    let mut segments: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for (index, drive) in pool.drives.iter().enumerate() {
        for column in drive.columns() {
            let name = column.file_name().unwrap().to_str().unwrap();
            let segment = name.rsplit_once('-').unwrap().0;
            let is_first = segments.entry(segment.into()).or_default().insert(index);
            assert!(is_first, "d{index} has two columns of {segment}");
        }
    }
    segments
}

/// Runs `check` without each of the sets of drives. The mounts are read-only, so that none of them
/// can repair the pool for the next.
#[track_caller]
pub fn without_each(pool: &Pool, sets: &[Vec<usize>], check: impl Fn()) {
    for lost in sets {
        eprintln!("without the drives {lost:?}");
        pool.pull(lost);
        pool.sh("peelfs mount -o ro mnt").ok();
        check();
        pool.unmount();
        pool.put_back(lost);
    }
}

/// The unmounted pool, on its first `count` drives, passes `check` without any `tolerate` of them.
#[track_caller]
pub fn tolerates(pool: &Pool, count: usize, tolerate: usize, check: impl Fn()) {
    segments(pool);
    without_each(pool, &subsets(count, tolerate), check);
}

/// A file too large to keep a copy of. Every page of it is different.
pub struct Bulk {
    path: PathBuf,
    pub length: u64,
}

fn stamp(chunk: &mut [u8], offset: u64) {
    for (page, at) in chunk.chunks_mut(4096).zip(offset..) {
        page[..8].copy_from_slice(&at.to_le_bytes());
    }
}

impl Bulk {
    /// Writes until `write` says `ENOSPC`. What it accepted must then sync.
    #[track_caller]
    pub fn fill(path: &Path) -> Bulk {
        let mut file = File::create(path).unwrap();
        let (mut chunk, mut length) = (noise(0, MIB), 0);
        loop {
            let within = length as usize % MIB;
            stamp(&mut chunk, length - within as u64);
            match file.write(&chunk[within..]) {
                Ok(count) => length += count as u64,
                Err(error) if error.raw_os_error() == Some(libc::ENOSPC) => break,
                Err(error) => panic!("after {length} bytes: {error}"),
            }
        }
        file.sync_all().unwrap();
        let path = path.to_owned();
        Bulk { path, length }
    }

    #[track_caller]
    pub fn verify(&self) {
        let mut file = File::open(&self.path).unwrap();
        assert_eq!(file.metadata().unwrap().len(), self.length);
        let (mut expected, mut found) = (noise(0, MIB), vec![0; MIB]);
        for offset in (0..self.length).step_by(MIB) {
            let count = MIB.min((self.length - offset) as usize);
            stamp(&mut expected, offset);
            file.read_exact(&mut found[..count]).unwrap();
            assert!(found[..count] == expected[..count], "wrong at {offset}");
        }
    }
}
