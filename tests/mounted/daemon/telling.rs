//! The hook, the log, and who may use the control socket.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::daemon::booting::isolated;
use crate::harness::{Directory, Ext4, Files, Pool, eventually};

const HOOK: &str = "hook = 'echo $PEELFS_EVENT ${PEELFS_DRIVE##*/} $PEELFS_JOB \
                    $PEELFS_MARGIN $PEELFS_STATE >>events'";

/// Waits for a line from the hook with each of these beginnings, and then forgets all lines.
#[track_caller]
fn is_told(pool: &Pool, events: &[&str]) {
    let file = pool.folder.join("events");
    for event in events {
        eventually(&format!("the hook is told: {event}"), || {
            let told = fs::read_to_string(&file).unwrap_or_default();
            told.lines().any(|line| line.starts_with(event))
        });
    }
    fs::remove_file(file).unwrap();
}

#[test]
fn the_hook_hears_of_drives_margins_damage_and_jobs() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.configure(HOOK);
    pool.mount();
    Files::sample(&pool, "files", 2);
    pool.pull(&[1]);
    is_told(&pool, &["drive-left d1 0 degraded", "margin 0 degraded"]);
    pool.put_back(&[1]);
    is_told(&pool, &["drive-returned d1", "margin 1"]);
    pool.unmount();

    let column = pool.drives[2].largest_column();
    pool.sh(&format!("echo rot | dd of={column:?} bs=1 seek=9000 conv=notrunc; peelfs scrub")).ok();
    is_told(&pool, &["damage d2", "job-ended scrub"]);
    pool.mounted_without(&[0], || is_told(&pool, &["mounted-degraded 0 degraded"]));
}

#[test]
fn the_hook_hears_of_a_failing_drive_and_cannot_hold_the_pool_up() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.blank_drives(&[Directory, Directory, Ext4(32)]);
    pool.init("");
    // It ends when the test removes the file.
    pool.configure(&HOOK.replace(">>events", ">>events; while [ -e hang ]; do sleep 0.1; done"));
    pool.sh("touch hang; peelfs mount mnt").ok();
    let mut files = Files::sample(&pool, "files", 1);
    pool.drives[2].cut_power();
    files.write("first", 1 << 20);
    is_told(&pool, &["drive-failing d2 0 degraded"]);
    files.write("second", 1 << 20);
    files.verify();
    assert!(!pool.folder.join("events").exists(), "one event at a time");
    pool.sh("rm hang").ok();
    is_told(&pool, &["margin 0 degraded"]);
}

#[test]
fn a_background_daemon_logs_to_syslog() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.blank_drives(&[Directory; 3]);
    let syslog = UnixDatagram::bind(pool.folder.join("syslog")).unwrap();
    syslog.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    let script = "mkdir dev; mount -t tmpfs tmpfs dev; cp -a /dev/{fuse,null} dev
                  ln -s \"$PWD/syslog\" dev/log; mount --bind dev /dev
                  peelfs init d{0..2}; rm -r d2; peelfs mount mnt; peelfs unmount mnt";
    isolated(&pool, script).ok();
    // The facility is daemon, and the severities are warning and info.
    for (start, words) in [("<28>peelfs[", "d2 is missing"), ("<30>peelfs[", "is mounted at")] {
        let mut entries = std::iter::repeat_with(|| {
            let mut entry = [0; 1024];
            let length = syslog.recv(&mut entry).expect(words);
            String::from_utf8_lossy(&entry[..length]).into_owned()
        });
        let entry = entries.find(|entry| entry.contains(words)).unwrap();
        assert!(entry.starts_with(start), "{entry}");
    }
}

/// Lets other users into the pool's folder, with the program. `$user` runs as one of them.
const AS_A_USER: &str = "chmod a+rx .. .; install \"$(command -v peelfs)\" .
                         user='setpriv --reuid 1003 --regid 1003 --clear-groups'";

#[test]
fn another_user_cannot_control_the_pool() {
    let sandbox = sandbox!(Root, Tool("setpriv"));
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    for command in ["status", "drive offline d0"] {
        let script = format!("{AS_A_USER}; chmod a+r peelfs.toml; $user ./peelfs {command}");
        pool.sh(&script).exits(1).says(&["only root and the user who runs this pool"]);
    }
    assert_eq!(pool.status()["state"], "healthy");
}
