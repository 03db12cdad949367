//! Bits flip, and files are cut short or deleted.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::harness::{Directory, Files, MIB, Pool, eventually};

const ROTTEN: [usize; 2] = [1, 4];
const RECORDS: [&str; 2] = ["peelfs/commit-a", "peelfs/commit-b"];
const LABELS: [&str; 2] = ["peelfs.label", "peelfs/label"];

/// Flips one bit near the start, and one in every 100 kB from there on.
fn flip(path: &Path) {
    let file = File::options().write(true).open(path).unwrap();
    let bytes = fs::read(path).unwrap();
    for (offset, byte) in bytes.iter().enumerate().skip(20).step_by(100_000) {
        file.write_all_at(&[byte ^ 4], offset as u64).unwrap();
    }
}

fn cut_short(path: &Path) {
    let file = File::options().write(true).open(path).unwrap();
    file.set_len(file.metadata().unwrap().len() / 3).unwrap();
}

fn empty(path: &Path) {
    File::create(path).unwrap();
}

fn delete(path: &Path) {
    fs::remove_file(path).unwrap();
}

fn columns(pool: &Pool) -> Vec<PathBuf> {
    ROTTEN.map(|index| pool.drives[index].columns()).concat()
}

fn named(pool: &Pool, names: &[&str]) -> Vec<PathBuf> {
    let on_drive = |index: usize| (names.iter()).map(move |n| pool.drives[index].path.join(n));
    ROTTEN.into_iter().flat_map(on_drive).collect()
}

/// Damages the `victims` of one pool while it is unmounted, and of another while it is mounted.
fn is_survived_repaired_and_counted(damage: fn(&Path), victims: fn(&Pool) -> Vec<PathBuf>) {
    let sandbox = sandbox!();
    for while_mounted in [false, true] {
        eprintln!("while mounted: {while_mounted}");
        let pool = sandbox.pool(6, Directory, "--tolerate 2");
        pool.mount();
        let files = Files::sample(&pool, "files", 12);
        let labels = || named(&pool, &LABELS).into_iter().map(|l| fs::read(l).ok());
        let sound_labels: Vec<_> = labels().collect();
        pool.unmount();
        if while_mounted {
            pool.mount();
            pool.sh("peelfs heal; peelfs sync").ok();
        }
        victims(&pool).iter().for_each(|path| damage(path));
        if !while_mounted {
            pool.mount();
        }

        files.verify();
        pool.sh("peelfs scrub").ok();
        pool.await_state("healthy", 2);
        pool.unmount();
        for index in 0..6 {
            let errors = pool.errors(index);
            assert_eq!(errors > 0, ROTTEN.contains(&index), "d{index}: {errors}");
        }
        assert!(labels().eq(sound_labels), "a label is still damaged");
        pool.mounted_without(&[0, 2], || files.verify());
    }
}

#[test]
fn bits_flip_in_columns() {
    is_survived_repaired_and_counted(flip, columns);
}

#[test]
fn columns_are_cut_short() {
    is_survived_repaired_and_counted(cut_short, columns);
}

#[test]
fn columns_are_deleted() {
    is_survived_repaired_and_counted(delete, columns);
}

#[test]
fn bits_flip_in_commit_records() {
    is_survived_repaired_and_counted(flip, |pool| named(pool, &RECORDS));
}

#[test]
fn commit_records_are_emptied() {
    is_survived_repaired_and_counted(empty, |pool| named(pool, &RECORDS));
}

#[test]
fn commit_records_are_deleted() {
    is_survived_repaired_and_counted(delete, |pool| named(pool, &RECORDS));
}

#[test]
fn bits_flip_in_both_labels() {
    is_survived_repaired_and_counted(flip, |pool| named(pool, &LABELS));
}

#[test]
fn a_label_is_emptied() {
    is_survived_repaired_and_counted(empty, |pool| named(pool, &LABELS[..1]));
}

#[test]
fn a_label_is_deleted() {
    is_survived_repaired_and_counted(delete, |pool| named(pool, &LABELS[..1]));
}

#[test]
fn a_read_that_meets_damage_has_it_repaired() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    pool.mount();
    let files = Files::sample(&pool, "files", 12);
    pool.unmount();
    // Of any three columns of a 4+2 code, a read needs at least one.
    let columns = [0, 1, 2].map(|index| pool.drives[index].largest_column());
    let sound = columns.each_ref().map(|path| fs::read(path).unwrap());
    for (index, path) in columns.iter().enumerate() {
        let file = File::options().write(true).open(path).unwrap();
        let offset = index * MIB + 8192;
        file.write_all_at(&[7; MIB / 2], offset as u64).unwrap();
    }

    pool.mount();
    files.verify();
    let met: Vec<_> = (0..3).filter(|&index| pool.errors(index) > 0).collect();
    assert_ne!(met, [0; 0]);
    eventually("the damage is repaired", || {
        (met.iter()).all(|&i| fs::read(&columns[i]).is_ok_and(|bytes| bytes == sound[i]))
    });
}
