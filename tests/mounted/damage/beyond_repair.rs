//! A stripe has lost more columns than the code tolerates.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::harness::{Directory, Files, MIB, Pool};

/// Fills a pool, then ruins the same part of `victim` on these drives. Leaves it mounted.
fn ruin(pool: &Pool, drives: &[usize]) -> Files {
    // A new mount starts new segments, so the largest columns hold `victim` alone.
    pool.mount();
    let mut files = Files::sample(pool, "files", 4);
    pool.unmount();
    pool.mounted_without(&[], || files.write("victim", 24 * MIB));
    pool.mounted_without(&[], || files.write("after", 4 * MIB));
    for &index in drives {
        let column = pool.drives[index].largest_column();
        let file = File::options().write(true).open(column).unwrap();
        file.write_all_at(&vec![0; MIB], 2 * MIB as u64).unwrap();
    }
    pool.mount();
    files
}

fn recovers_once_the_file_is_deleted(pool: &Pool, mut files: Files) {
    assert_eq!(files.unreadable(), ["victim"]);
    assert_eq!(pool.status()["state"], "unavailable");
    files.remove("victim");
    pool.sh("peelfs scrub").ok();
    pool.await_state("healthy", 2);
    pool.unmount();
    pool.mounted_without(&[4, 5], || files.verify());
}

#[test]
fn scrub_lists_the_damaged_path_and_repairs_the_rest() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    let files = ruin(&pool, &[0, 1, 2]);
    // Past the ruined part, and within the tolerance.
    let column = pool.drives[3].largest_column();
    let file = File::options().read(true).write(true).open(column).unwrap();
    let (offset, mut sound, mut found) = (5 * MIB as u64, [0; 100], [0; 100]);
    file.read_exact_at(&mut sound, offset).unwrap();
    file.write_all_at(&found, offset).unwrap();

    let scrub = pool.sh("peelfs scrub --json").exits(4);
    let report: serde_json::Value = serde_json::from_str(&scrub.stdout).unwrap();
    assert_eq!(report["damaged"], serde_json::json!(["/files/victim"]));
    file.read_exact_at(&mut found, offset).unwrap();
    assert_eq!(found, sound);
    recovers_once_the_file_is_deleted(&pool, files);
}

#[test]
fn replace_lists_the_damaged_path_and_rebuilds_the_rest() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    let files = ruin(&pool, &[1, 2]);
    let script = "rm -r d0; mkdir d0; peelfs drive replace d0 d0";
    let replace = pool.sh(script).exits(4);
    assert_eq!(replace.stdout, "damaged: /files/victim\n");

    pool.pull(&[3, 4]);
    pool.await_drive(3, "missing");
    assert_eq!(files.unreadable(), ["victim"]);
    pool.put_back(&[3, 4]);
    pool.sh("peelfs heal").exits(4).says(&["victim"]);
    recovers_once_the_file_is_deleted(&pool, files);
}
