//! Full pools.

use super::support::{crash, create, fixed, read};
use crate::fs::{Allocate, Error, Fs, Ino, ROOT, Rename, Writer};
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::store::{Access, Policy};

#[test]
fn a_full_pool_refuses_at_once_keeps_all_and_gives_all_back() {
    let mut rig = Rig::new(10, &[4 << 20; 6], Policy::Auto { tolerate: 2 });
    let mut fs = rig.open(Access::ReadWrite).unwrap();
    let mut capacities = Vec::new();
    for round in 0..3 {
        let (file, chunk) = (create(&fs, "fill"), |n: u64| noise(n + round, 30_000));
        let refused = |&n: &u64| match fs.write(file, n * 30_000, &chunk(n), Writer::Ordinary) {
            Err(Error::NoSpace) => true,
            written => written.map(|()| false).unwrap(),
        };
        let count = (0..).find(refused).unwrap();
        fs.fsync().unwrap();
        fs = crash(&mut rig, fs);
        assert!((0..count).all(|n| fs.read(file, n * 30_000, 30_000).unwrap() == chunk(n)));
        fs.remove(ROOT, b"fill", false).unwrap();
        capacities.push(count);
    }
    assert!(
        capacities.iter().all(|&count| count.abs_diff(capacities[0]) <= 8 && count > 350),
        "{capacities:?}"
    );
}

const CHUNK: u64 = 10_000;

/// Writes a new file until the pool is full, and returns it and its size.
fn fill(fs: &Fs, name: &str) -> (Ino, u64) {
    let file = create(fs, name);
    let write = |n: &u64| fs.write(file, n * CHUNK, &noise(*n, CHUNK as usize), Writer::Ordinary);
    (file, (0..).find(|n| write(n).is_err()).unwrap() * CHUNK)
}

/// Frees four tenths of a file, evenly.
fn thin(fs: &Fs, (file, size): (Ino, u64)) {
    for offset in (0..size).step_by(CHUNK as usize) {
        fs.allocate(file, offset, CHUNK * 4 / 10, Allocate { zero: true, keep_size: true })
            .unwrap();
    }
}

#[test]
fn growing_names_cannot_use_up_the_reserve() {
    let mut rig = Rig::new(17, &[2 << 20; 3], Policy::Auto { tolerate: 1 });
    let fs = rig.open(Access::ReadWrite).unwrap();
    (0..3000).for_each(|n| _ = create(&fs, &n.to_string()));
    fill(&fs, "fill");
    let lengthen = |n: u32| {
        fs.rename(
            (ROOT, n.to_string().as_bytes()),
            (ROOT, format!("{n:250}").as_bytes()),
            Rename::Replace,
        )
    };
    assert!(matches!((0..3000).try_for_each(lengthen), Err(Error::NoSpace)));
    fs.checkpoint().unwrap();
    let fs = crash(&mut rig, fs);
    fs.remove(ROOT, b"fill", false).unwrap();
    assert!(fill(&fs, "again").1 > 1 << 20);
}

#[test]
fn large_old_segments_can_be_compacted_after_new_ones_have_become_small() {
    let mut rig = Rig::new(18, &[8 << 20; 3], Policy::Auto { tolerate: 1 });
    let small = std::mem::replace(&mut rig.tuning.column_bytes, (600 << 10, 600 << 10));
    let fs = rig.open(Access::ReadWrite).unwrap();
    let old = fill(&fs, "old");
    fs.close().unwrap();
    rig.tuning.column_bytes = small;
    let fs = rig.open(Access::ReadWrite).unwrap();
    fill(&fs, "new");
    thin(&fs, old);
    assert!(fill(&fs, "more").1 > old.1 / 4);
}

#[test]
fn freeing_space_while_drives_are_away_leaves_old_data_as_safe_as_it_was() {
    let mut rig = Rig::new(19, &[2 << 20; 3], fixed("parity:n=3"));
    let fs = rig.open(Access::ReadWrite).unwrap();
    let (file, size) = (create(&fs, "old"), 2 << 20);
    fs.write(file, 0, &noise(5, size as usize), Writer::Ordinary).unwrap();
    thin(&fs, (file, size));
    let old = read(&fs, "old").unwrap();
    fs.close().unwrap();
    rig.connect(&[0, 1]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    fill(&fs, "new");
    fs.close().unwrap();
    rig.connect(&[1, 2]);
    assert_eq!(read(&rig.open(Access::ReadOnly).unwrap(), "old").unwrap(), old);
}

#[test]
fn df_shows_freed_space_on_an_idle_pool_even_if_the_drives_free_it_late() {
    let mut rig = Rig::new(5, &[8 << 20; 3], Policy::Auto { tolerate: 1 });
    let fs = rig.open(Access::ReadWrite).unwrap();
    let offered = fs.space().available;
    let file = create(&fs, "file");
    for piece in 0..80 {
        fs.write(file, piece * 100_000, &noise(piece, 100_000), Writer::Ordinary).unwrap();
    }
    fs.give_back().unwrap();

    for disk in &rig.disks {
        let quirks = &mut disk.platter().quirks;
        (quirks.reports_late, quirks.flushes_slowly) = (true, true);
    }
    fs.remove(ROOT, b"file", false).unwrap();
    fs.give_back().unwrap();
    assert!(fs.space().available < offered / 2);

    super::support::idle(&fs);
    assert!(fs.space().available > offered * 9 / 10);
}
