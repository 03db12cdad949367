//! Bad input gets a message that names the cause, and changes nothing.

use crate::harness::{Directory, Pool, Tmpfs};

#[track_caller]
fn refuses(pool: &Pool, command: &str, code: i32, cause: &[&str]) {
    let contents = "find .. -mindepth 2 -printf '%p %s\\n' -type f -exec cksum {} + | sort";
    let before = pool.sh(contents).ok();
    pool.sh(command).exits(code).says(cause);
    assert_eq!(pool.sh(contents).ok(), before, "after `{command}`");
}

#[test]
fn init_refuses_directories_that_overlap_or_are_not_there() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[Directory; 3]);
    pool.sh("ln -s d1 link; mkdir d1/inner; touch file").ok();
    for (drives, cause) in [
        ("d0 d1 d1", ["d1", "twice"]),
        ("d0 d1 ./d1/", ["d1", "twice"]),
        ("d0 d1 link", ["link", "twice"]),
        ("d0 d1 d1/inner", ["d1/inner", "inside"]),
        ("d0 link/inner d1", ["inner", "inside"]),
        ("d0 d1 typo", ["typo", "does not exist"]),
        ("d0 d1 file", ["file", "not a directory"]),
    ] {
        refuses(&pool, &format!("peelfs init {drives}"), 2, &cause);
    }
}

#[test]
fn init_refuses_a_tolerance_that_the_drives_cannot_give() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[Directory; 3]);
    for (flags, cause) in [
        ("--tolerate 3", ["tolera", "3"]),
        ("--tolerate 200", ["tolera", "200"]),
        ("--code bcode:n=6", ["6", "drives"]),
    ] {
        refuses(&pool, &format!("peelfs init {flags} d0 d1 d2"), 2, &cause);
    }
}

#[test]
fn init_takes_over_neither_a_config_nor_a_drive_of_a_pool() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("mkdir a b c").ok();
    refuses(&pool, "peelfs init a b c", 2, &["peelfs.toml", "already"]);
    refuses(&pool, "peelfs init", 2, &["peelfs.toml", "already"]);
    let command = "peelfs init --config new.toml a b d2";
    refuses(&pool, command, 2, &["d2", "already belongs"]);
}

#[test]
fn a_mount_point_may_neither_lie_in_a_drive_nor_hold_one() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[Directory; 2]);
    pool.sh("mkdir d0/inner mnt/drive; ln -s d0/inner link; peelfs init d0 d1 mnt/drive").ok();
    for (point, cause) in [
        ("d0", "inside the drive"),
        ("d0/inner", "inside the drive"),
        ("link", "inside the drive"),
        ("mnt", "inside the mount point"),
        ("typo", "does not exist"),
    ] {
        refuses(&pool, &format!("peelfs mount {point}"), 2, &[cause]);
    }
}

#[test]
fn mount_names_a_missing_fuse_device() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.pool(3, Directory, "");
    let command = "unshare --mount --propagation slave sh -c \
                   'mount -t tmpfs tmpfs /dev && touch /dev/null && peelfs mount mnt'";
    refuses(&pool, command, 1, &["/dev/fuse", "modprobe"]);
}

#[test]
fn only_directories_that_share_a_device_get_a_warning() {
    let sandbox = sandbox!(Root);
    let together = sandbox.blank_drives(&[Directory, Directory, Tmpfs(32)]);
    let warning = together.sh("peelfs init d0 d1 d2").exits(0);
    warning.says(&["same device", "d0", "d1"]);
    assert!(!warning.stderr.contains("/d2"), "{warning}");

    let apart = sandbox.blank_drives(&[Tmpfs(32); 3]);
    assert_eq!(apart.sh("peelfs init d0 d1 d2").exits(0).stderr, "");
}

#[test]
fn output_that_cannot_be_written_is_a_failure_but_a_closed_pipe_is_not() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    for command in ["status --prometheus", "scrub --json", "heal", "code list"] {
        let full = pool.sh(&format!("peelfs {command} >/dev/full"));
        full.exits(1).says(&["cannot write the output", "No space left"]);
        pool.sh(&format!("exec 3> >(true); wait $!; peelfs {command} >&3")).ok();
    }

    let script =
        "mkdir -p out/completions; ln -s /dev/full out/completions/_peelfs; peelfs manual out";
    pool.sh(script).exits(1).says(&["No space left"]);
}
