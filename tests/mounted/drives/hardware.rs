//! What lies under the drives: shared disks, the system's disk, and filesystems that will not do.

use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::gauges::{df, mib};
use crate::harness::{
    Btrfs, Directory, Ext4, Files, Pool, SFTP_SERVER, Tmpfs, eventually, write_synced,
};

/// `init` and `status`, mounted or not, give one warning, and the pool is healthy all the same.
/// The warning starts with exactly these drives and holds `words`. Leaves the pool mounted.
#[track_caller]
fn is_warned_of(pool: &Pool, all: &str, drives: &[&str], words: &str) {
    let init = pool.sh(&format!("peelfs init {all}")).exits(0);
    let paths: Vec<_> = drives.iter().map(|d| pool.folder.join(d).display().to_string()).collect();
    let warning = init.stderr.strip_prefix("peelfs: warning: ").unwrap_or_default().trim_end();
    let rest = warning.strip_prefix(&paths.join(", ")).unwrap_or_else(|| panic!("{init}"));
    assert!(rest.starts_with(' ') && rest.contains(words), "{init}");

    let unmounted = pool.status();
    pool.mount();
    pool.await_state("healthy", 1);
    for status in [unmounted, pool.status()] {
        assert_eq!(status["state"], "healthy");
        assert_eq!(status["warnings"], json!([warning]));
    }
}

#[test]
fn loop_devices_over_different_files_get_no_warning() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.blank_drives(&[Ext4(16); 3]);
    assert_eq!(pool.sh("peelfs init d0 d1 d2").exits(0).stderr, "");
    assert_eq!(pool.status()["warnings"], json!([]));
}

#[test]
fn partitions_of_one_disk_are_warned_of_but_keep_their_own_free_space() {
    let sandbox = sandbox!(Loop, Tool("addpart"));
    let pool = sandbox.blank_drives(&[Tmpfs(64)]);
    pool.sh("truncate -s 130M image; disk=$(losetup --find --partscan --show image)
             addpart $disk 1 2048 131072; addpart $disk 2 133120 131072
             for n in 1 2; do
                 IFS=: read -r major minor </sys/class/block/${disk#/dev/}p$n/dev
                 mknod node$n b $major $minor; mkfs.ext4 -q -m 0 node$n; mkdir p$n; mount node$n p$n
             done
             ln -s p2 link")
        .ok();

    is_warned_of(&pool, "d0 p1 link", &["link", "p1"], "same device (the disk image");
    assert!(df(&pool).1 > mib(75), "{:?}", df(&pool));
}

#[test]
fn subvolumes_of_one_btrfs_are_warned_of_and_their_free_space_counts_once() {
    let sandbox = sandbox!(Loop, Tool("mkfs.btrfs"));
    let pool = sandbox.blank_drives(&[Btrfs(512)]);
    pool.sh("for name in a b c; do btrfs subvolume create d0/$name; done
             mkdir bound; mount --bind d0/c bound")
        .ok();
    let free = rustix::fs::statvfs(&pool.drives[0].path).unwrap();
    let share = free.f_bavail * free.f_frsize * 2 / 3;

    is_warned_of(&pool, "d0/a d0/b bound", &["bound", "d0/a", "d0/b"], "same device");
    let offered = df(&pool).1;
    assert!((share * 3 / 4..=share).contains(&offered), "{offered} of {share}");
}

#[test]
fn folders_of_one_server_are_warned_of_and_their_free_space_counts_once() {
    let sandbox = sandbox!(Root, Tool("sshfs"), Tool(SFTP_SERVER));
    let pool = sandbox.blank_drives(&[Tmpfs(128), Tmpfs(128)]);
    pool.sh("mkdir a b d1/a d1/b").ok();
    let _mounts = [("one@nas.invalid", "a"), ("two@nas.invalid", "b")].map(|(host, name)| {
        sandbox.mount_sshfs(host, &pool.drives[1].path.join(name), &pool.folder.join(name))
    });

    is_warned_of(&pool, "a b d0", &["a", "b"], "the server nas.invalid");
    assert!((mib(90)..mib(128)).contains(&df(&pool).1), "{:?}", df(&pool));
}

/// What a drive in the sandbox's own filesystem is said to be on.
fn bare_mount_point(pool: &Pool) -> &'static str {
    let is_on_root = pool.folder.metadata().unwrap().dev() == std::fs::metadata("/").unwrap().dev();
    if is_on_root { "on the system's disk" } else { "no disk was left unmounted" }
}

#[test]
fn init_warns_of_a_disk_that_is_not_mounted() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.blank_drives(&[Tmpfs(32); 3]);
    pool.pull(&[1]);
    is_warned_of(&pool, "d0 d1 d2", &["d1"], bare_mount_point(&pool));
}

#[test]
fn a_bare_mount_point_is_noticed_off_the_systems_disk_too() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.blank_drives(&[Tmpfs(32)]);
    pool.sh("mkdir d0/{a,b,c}; for n in a b; do mount -t tmpfs -o size=32m tmpfs d0/$n; done").ok();
    is_warned_of(&pool, "d0/{a,b,c}", &["d0/c"], "holds the mount points");
}

#[test]
fn replace_and_add_warn_of_the_new_drive_and_of_no_other() {
    let sandbox = sandbox!(Root);
    let mut pool = sandbox.pool(4, Tmpfs(32), "--tolerate 2");
    pool.mount();
    Files::sample(&pool, "files", 1);

    // The empty mount point of d2 is on the same disk as that of d1, but it is not a drive.
    pool.pull(&[1, 2]);
    let replace = pool.sh("peelfs drive replace d1 d1");
    replace.says(&["d1 is on", bare_mount_point(&pool)]);
    assert!(!replace.stderr.contains("same device"), "{replace}");
    pool.put_back(&[2]);
    pool.await_state("healthy", 2);
    pool.sh("peelfs status").exits(0).says(&["d1 is on", bare_mount_point(&pool)]);

    pool.plug_in(Tmpfs(32));
    assert_eq!(pool.sh("mkdir d4/{a,b,c}; peelfs drive add d4/a").exits(0).stderr, "");
    assert_eq!(pool.sh("peelfs drive replace d4/a d4/b").exits(0).stderr, "");
    pool.sh("peelfs drive add d4/c").exits(0).says(&["d4/b, ", "d4/c are on the same device"]);
}

#[test]
fn status_does_not_wait_for_a_drive_that_hangs() {
    let sandbox = sandbox!(Root, Tool("sshfs"), Tool(SFTP_SERVER));
    let pool = sandbox.blank_drives(&[Tmpfs(32), Tmpfs(32)]);
    pool.sh("mkdir near d1/{a,b}").ok();
    let [_server, client] =
        sandbox.mount_sshfs("nas.invalid", &pool.drives[1].path, &pool.folder.join("near"));
    is_warned_of(&pool, "d0 near/a near/b", &["near/a", "near/b"], "the server");

    client.signal(rustix::process::Signal::STOP);
    // By now the kernel has to ask again for the names that it had cached.
    let status = pool.sh("sleep 2; timeout 10 peelfs status || [ $? != 124 ]");
    status.exits(0).says(&["mounted at", "DRIVE"]);
}

#[test]
fn a_filesystem_mounted_without_barriers_is_warned_of() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.blank_drives(&[Ext4(16); 3]);
    pool.sh("mount -o remount,nobarrier d2").ok();
    is_warned_of(&pool, "d0 d1 d2", &["d2"], "`nobarrier`");
}

/// `init`, `drive add` and `drive replace` refuse the directory `odd` with these words, and leave
/// it, the other directories and the config as they were.
#[track_caller]
fn is_refused(pool: &Pool, words: &[&str]) {
    let contents = || pool.sh("find odd d? | sort; cat peelfs.toml || true").ok();
    let refuses = |command: &str| {
        let before = contents();
        let refusal = pool.sh(command).exits(2);
        refusal.says(words);
        refusal.says(&["odd as a drive"]);
        assert_eq!(contents(), before, "after `{command}`");
    };

    refuses("peelfs init d0 d1 odd");
    pool.init("");
    refuses("peelfs drive add odd");
    refuses("peelfs drive replace d1 odd");
    assert_eq!(pool.status()["state"], "healthy");
}

#[test]
fn ramfs_is_refused_for_having_no_size() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.blank_drives(&[Directory; 2]);
    pool.sh("mkdir odd; mount -t ramfs ramfs odd; touch odd/mine").ok();
    is_refused(&pool, &["cannot report its size and free space"]);
}

#[test]
fn a_read_only_or_full_filesystem_is_refused_with_the_cause() {
    let sandbox = sandbox!(Root);
    for (script, words) in [
        ("mount -o remount,ro odd", ["cannot create a folder", "Read-only"]),
        ("head -c 1M /dev/zero >odd/mine", ["cannot write to a file", "No space"]),
    ] {
        let pool = sandbox.blank_drives(&[Directory; 2]);
        pool.sh(&format!("mkdir odd; mount -t tmpfs -o size=1m tmpfs odd; {script}")).ok();
        is_refused(&pool, &words);
    }
}

#[test]
fn rclone_is_refused_with_its_write_cache_and_without() {
    let sandbox = sandbox!(Tool("rclone"), Tool("fusermount"));
    for (mode, words) in
        [("writes", &["rclone", "sync does nothing"][..]), ("off", &["rclone", "at an offset"])]
    {
        let pool = sandbox.blank_drives(&[Directory; 2]);
        pool.sh("mkdir odd far; touch rclone.conf").ok();
        write_synced(&pool.folder.join("far/mine"), b"mine").unwrap();
        let _rclone = pool.spawn(&format!(
            "exec rclone mount --config rclone.conf --cache-dir cache --vfs-cache-mode {mode} \
             \":local:$PWD/far\" odd"
        ));
        eventually("rclone is mounted", || pool.folder.join("odd/mine").exists());

        is_refused(&pool, words);
        assert_eq!(pool.sh("ls -A far").ok(), "mine\n");
    }
}

#[test]
fn a_trial_that_passes_leaves_nothing_behind() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    assert_eq!(pool.sh("ls -A d0").ok(), "peelfs\npeelfs.label\n");
}
