//! Two test suites for filesystems, written by others: pjdfstest and fsx.

use std::fs;

use crate::gauges::remount;
use crate::harness::{Files, Pool, Tmpfs, eventually};

pub const DATA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mounted/data");

fn passes_pjdfstest_without(lost: &[usize]) {
    let sandbox = sandbox!(Root, Tool("pjdfstest"));
    let pool = sandbox.pool(6, Tmpfs(128), "--tolerate 2");
    pool.pull(lost);
    passes_pjdfstest(&pool);
}

/// Mounts the pool for that.
pub fn passes_pjdfstest(pool: &Pool) {
    let report = pool.sh(&format!(
        "chmod 755 . ..; mkdir other
         peelfs mount -o allow_other,suid,dev mnt
         NO_COLOR=1 pjdfstest -c {DATA:?}/pjdfstest.toml -p \"$PWD/mnt\" -s \"$PWD/other\" |
             grep -v ' ok$'"
    ));
    let report = report.ok();
    eprintln!("{report}");
    let count = |word| {
        let mut parts = report.lines().last().unwrap().split([':', ',']);
        let number = parts.find_map(|part| part.strip_suffix(word)).unwrap();
        number.trim().parse::<u32>().unwrap()
    };
    assert_eq!(count("failed"), 0);
    assert!(count("passed") >= 383, "too many were skipped");
}

#[test]
fn pjdfstest_passes_on_a_healthy_pool() {
    passes_pjdfstest_without(&[]);
}

#[test]
fn pjdfstest_passes_with_two_drives_gone() {
    passes_pjdfstest_without(&[1, 4]);
}

/// Runs fsx on a file among `files`, with one seed after another, before, during and after `event`.
/// The file's last contents join the record.
pub fn under_fsx(pool: &Pool, files: &mut Files, event: impl FnOnce()) {
    let (target, rounds) = (files.folder.join("fsx"), pool.folder.join("rounds"));
    fs::write(&rounds, "").unwrap();
    let mut fsx = pool.spawn(&format!(
        "for ((seed = 1; ; seed++)); do
             fsx -f {DATA:?}/fsx.toml -N 400 -S $seed {target:?}
             printf . >>rounds
             if [[ -e stop ]]; then exec rm stop; fi
         done"
    ));
    eventually("fsx gets going", || fs::metadata(&rounds).unwrap().len() > 0 || !fsx.is_running());
    event();
    fs::write(pool.folder.join("stop"), "").unwrap();
    fsx.wait().exits(0).says(&["A-OK"]);
    let contents = fs::read(target).unwrap();
    files.expected.insert("fsx".into(), contents);
}

#[test]
fn fsx_passes_while_drives_leave_and_return() {
    let sandbox = sandbox!(Root, Tool("fsx"));
    let pool = sandbox.pool(6, Tmpfs(256), "--tolerate 2");
    pool.mount();
    let mut files = Files::new(&pool, "files");
    for pair in [[0, 1], [2, 3], [4, 5], [0, 3]] {
        under_fsx(&pool, &mut files, || {
            pool.pull(&pair);
            pair.iter().for_each(|&d| pool.await_drive(d, "missing"));
        });
        files.verify();
        under_fsx(&pool, &mut files, || {
            pool.put_back(&pair);
            pool.await_state("healthy", 2);
        });
        files.verify();
    }
    remount(&pool);
    files.verify();
}
