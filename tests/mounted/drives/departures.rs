//! Drives leave a live mount, and come back.

use crate::harness::{Directory, Ext4, Files, MIB, Pool, Tmpfs, eventually, subsets};

#[test]
fn drives_of_an_idle_pool_can_simply_be_unmounted() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(6, Ext4(64), "--tolerate 2");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 16);
    files.verify();
    pool.drives[1].unmount();
    pool.drives[4].unmount();

    files.write("later", 8 * MIB);
    files.verify();
    pool.await_state("degraded", 0);
    assert_eq!(pool.drive_status(1)["state"], "missing");
    pool.sh("peelfs heal; peelfs scrub").ok();
    pool.unmount();
    pool.mounted_without(&[], || files.verify());
    assert_eq!(pool.sh("find d1 d4 -mindepth 1").ok(), "");
}

/// `event` takes d0 and d3 away.
fn goes_unnoticed_under_load(pool: &Pool, event: &str, state: &str) -> Files {
    pool.mount();
    let mut files = Files::sample(pool, "files", 8);
    files.keep_busy_during(|| {
        pool.sh(event).ok();
        pool.await_drive(0, state);
        pool.await_drive(3, state);
    });
    files.verify();
    pool.unmount();
    pool.mount();
    files.verify();
    files
}

#[test]
fn drives_go_offline_under_load_and_stay_so_until_told() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(6, Ext4(128), "--tolerate 2");
    let event = "for d in d0 d3; do peelfs drive offline $d; umount $d; done";
    let mut files = goes_unnoticed_under_load(&pool, event, "offline");

    pool.put_back(&[0, 3]);
    pool.sh("peelfs heal").ok();
    assert_eq!(pool.drive_status(0)["state"], "offline");
    files.keep_busy_during(|| {
        pool.sh("peelfs drive online d0; peelfs drive online d3").ok();
    });
    pool.await_state("healthy", 2);
    pool.unmount();
    pool.mounted_without(&[1, 2], || files.verify());
}

#[test]
fn drives_are_lazily_unmounted_under_load() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(6, Ext4(128), "--tolerate 2");
    goes_unnoticed_under_load(&pool, "umount -l d0 d3", "missing");
    assert_eq!(pool.sh("find d0 d3 -mindepth 1").ok(), "");
}

#[test]
fn drives_are_moved_under_load() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    goes_unnoticed_under_load(&pool, "mv d0 gone0; mv d3 gone3; mkdir d3", "missing");
    assert_eq!(pool.sh("test ! -e d0; ls -A d3").ok(), "");
}

#[test]
fn drives_are_deleted_under_load() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    // A file that is created meanwhile makes `rm` fail.
    goes_unnoticed_under_load(&pool, "until rm -rf d0 d3; do :; done", "missing");
    pool.sh("test ! -e d0; test ! -e d3").ok();
}

#[test]
fn drives_that_return_get_only_what_they_missed() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(6, Tmpfs(128), "--tolerate 2");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 64);
    files.write("doomed", 32 * MIB);
    let written = |index| pool.drive_status(index)["bytes_written"].as_u64().unwrap();
    let before = [written(0), written(1)];

    pool.pull(&[0, 1]);
    pool.await_state("degraded", 0);
    files.rename("small-1", "renamed");
    files.rename("small-2", "small-3");
    files.remove("doomed");
    files.overwrite("large", 5 * MIB + 7, MIB);
    files.write("new", 2 * MIB);
    pool.put_back(&[0, 1]);
    pool.await_state("healthy", 2);

    // Each holds 16 MiB of `large`, held 8 MiB of `doomed`, and missed its share of 3 MiB.
    for index in [0, 1] {
        eventually("old files are cleared", || pool.drives[index].used() < 21 * MIB as u64);
        let caught_up = written(index) - before[index];
        assert!(caught_up < 6 * MIB as u64, "{caught_up} bytes were written");
    }
    pool.unmount();
    for lost in subsets(6, 2).iter().filter(|lost| lost[0] > 1) {
        pool.mounted_without(lost, || files.verify());
    }
}

#[test]
fn drives_that_return_at_each_others_paths_need_no_rebuild() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(6, Ext4(64), "--tolerate 2");
    pool.mount();
    let files = Files::sample(&pool, "files", 16);
    pool.unmount();
    let listing = "find d? -mindepth 3 -type f -size +256k -printf '%f %T@\\n' | sort";
    let before = pool.sh(listing).ok();
    assert_ne!(before, "");

    pool.drives.iter().for_each(|drive| drive.unmount());
    for (index, drive) in pool.drives.iter().enumerate() {
        drive.put_at(&pool.drives[(index + 1) % 6].path);
    }
    pool.mount();
    assert_eq!(pool.status()["state"], "healthy");

    // And two of them again, under the live mount.
    pool.drives[1].unmount();
    pool.drives[2].unmount();
    pool.await_state("degraded", 0);
    pool.drives[0].put_at(&pool.drives[2].path);
    pool.drives[1].put_at(&pool.drives[1].path);
    pool.await_state("healthy", 2);
    files.verify();
    assert_eq!(pool.sh(listing).ok(), before);
}

#[test]
fn pair_after_pair_leaves_and_returns_under_load() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 8);
    files.keep_busy_during(|| {
        for pair in [[0, 1], [2, 3], [4, 5], [0, 3], [1, 5]] {
            pool.pull(&pair);
            pool.await_state("degraded", 0);
            pool.put_back(&pair);
            pool.await_state("healthy", 2);
        }
    });
    pool.unmount();
    pool.mounted_without(&[2, 4], || files.verify());
}
