//! Each half of a 2+2 pool, or of a mirror, is mounted alone.

use crate::harness::{Directory, Files, Pool};

/// Runs `test` on a mirror and on a 2+2 pool, each unmounted and with its two halves.
fn on_halves(test: fn(&Pool, &Files, &[usize], &[usize])) {
    let sandbox = sandbox!();
    for (count, flags) in [(2, "--code mirror"), (4, "--tolerate 2")] {
        eprintln!("with {flags}");
        let pool = sandbox.pool(count, Directory, flags);
        pool.mount();
        let files = Files::sample(&pool, "shared", 2);
        pool.unmount();
        let drives: Vec<_> = (0..count).collect();
        let (left, right) = drives.split_at(count / 2);
        test(&pool, &files, left, right);
    }
}

fn fingerprints(pool: &Pool, half: &[usize]) -> Vec<String> {
    half.iter().map(|&i| pool.drives[i].fingerprint()).collect()
}

fn force_and_write(pool: &Pool, absent: &[usize], name: &str) {
    pool.pull(absent);
    let script = format!("peelfs mount --force mnt; echo {name} >mnt/{name}; peelfs unmount mnt");
    pool.sh(&script).ok();
    pool.put_back(absent);
}

#[track_caller]
fn is_read_only_alone(pool: &Pool, files: &Files, half: &[usize], absent: &[usize]) {
    let before = fingerprints(pool, half);
    pool.pull(absent);
    let mount = pool.sh("peelfs mount mnt").exits(0);
    mount.says(&["read-only", "--force"]);
    files.verify();
    pool.sh("touch mnt/new").exits(1).says(&["Read-only"]);
    pool.unmount();
    pool.put_back(absent);
    assert_eq!(fingerprints(pool, half), before);
}

#[test]
fn a_half_that_cannot_prove_it_is_newest_mounts_read_only() {
    on_halves(|pool, files, left, right| {
        is_read_only_alone(pool, files, left, right);
        is_read_only_alone(pool, files, right, left);
        pool.mount();
        pool.await_state("healthy", left.len() as u64);
    });
}

#[test]
fn the_half_that_saw_the_other_leave_goes_on_writing() {
    on_halves(|pool, files, left, right| {
        pool.mount();
        pool.pull(right);
        pool.await_state("degraded", 0);
        pool.sh("echo one >mnt/newer; peelfs unmount mnt; peelfs mount mnt; echo two >>mnt/newer")
            .ok();
        pool.unmount();
        pool.put_back(right);
        is_read_only_alone(pool, files, right, left);

        pool.sh("peelfs heal").ok();
        pool.mounted_without(left, || {
            assert_eq!(pool.sh("cat mnt/newer").ok(), "one\ntwo\n");
        });
    });
}

#[test]
fn forcing_only_one_half_makes_no_second_history() {
    on_halves(|pool, files, left, right| {
        force_and_write(pool, right, "left");
        pool.mount();
        pool.await_state("healthy", left.len() as u64);
        files.verify();
        assert_eq!(pool.sh("cat mnt/left").ok(), "left\n");
    });
}

#[test]
fn forced_branches_are_never_merged_and_one_can_be_kept() {
    on_halves(|pool, files, left, right| {
        force_and_write(pool, right, "left");
        force_and_write(pool, left, "right");
        let before = [left, right].map(|half| fingerprints(pool, half));
        for command in ["peelfs mount mnt", "peelfs mount --force mnt", "peelfs heal"] {
            let refusal = pool.sh(command).exits(1);
            refusal.says(&["never merged", "To keep one", "drive replace"]);
        }
        assert_eq!([left, right].map(|half| fingerprints(pool, half)), before);

        // What the message says to do. The other branch also turns up under the live mount.
        pool.pull(right);
        pool.mount();
        pool.put_back(right);
        right.iter().for_each(|&i| pool.await_drive(i, "foreign"));
        pool.sh("date >mnt/left; peelfs heal; peelfs scrub").ok();
        assert_eq!(fingerprints(pool, right), before[1]);
        for index in right {
            let script = format!("rm -r d{index}/*; peelfs drive replace d{index} d{index}");
            pool.sh(&script).ok();
        }
        pool.await_state("healthy", left.len() as u64);
        pool.unmount();
        pool.mounted_without(left, || {
            files.verify();
            assert_eq!(pool.sh("ls mnt").ok(), "left\nshared\n");
        });
    });
}
