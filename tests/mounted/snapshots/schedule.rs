//! The snapshots that the config asks for. Unit tests cover what takes hours, and the clock's steps.

use std::thread::sleep;
use std::time::Duration;

use super::views::{Tree, list, names, snapshot};
use crate::gauges::{remount, small_pool};
use crate::harness::{Directory, eventually};

/// Long enough for the daemon to look at its schedule several times.
const SEVERAL_ROUNDS: Duration = Duration::from_secs(2);

#[test]
fn a_scheduled_snapshot_is_taken_only_of_a_pool_that_has_changed() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    // A received snapshot leaves the pool unchanged. A manual one does not stand in for the schedule.
    pool.sh("echo old >mnt/file && peelfs snapshot create mine && peelfs send mine >stream").ok();
    pool.sh("peelfs snapshot delete mine && rm mnt/file").ok();
    pool.unmount();
    pool.sh("peelfs receive <stream && printf '[snapshots]\nhourly = 1\n' >>peelfs.toml").ok();

    // This hour has no scheduled snapshot yet, so only the lack of changes holds one back.
    pool.mount();
    pool.sh("cat mnt/file").ok();
    sleep(SEVERAL_ROUNDS);
    assert_eq!(names(&pool), ["mine"]);

    pool.sh("mv mnt/file mnt/moved").ok();
    eventually("a snapshot is taken", || names(&pool).len() > 1);
    let taken = list(&pool);
    assert_eq!([&taken[0]["kind"], &taken[1]["kind"]], ["received", "scheduled"]);
    let name = taken[1]["name"].as_str().unwrap();
    assert!(jiff::civil::DateTime::strptime("%Y-%m-%dT%H-%M-%SZ", name).is_ok(), "{name}");
    Tree::of(&pool.mnt).is_at(&snapshot(&pool, name));

    remount(&pool);
    sleep(SEVERAL_ROUNDS);
    assert_eq!(list(&pool), taken);
}

#[test]
fn a_mistake_in_the_schedule_is_named() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("cp peelfs.toml sound.toml").ok();
    for (line, word) in [("hourly = -1", "hourly"), ("dayly = 7", "daily"), ("browse = 0", "true")]
    {
        let script = format!(
            "(cat sound.toml; printf '[snapshots]\n{line}\n') >peelfs.toml; peelfs mount mnt"
        );
        pool.sh(&script).exits(2).says(&["peelfs.toml", word]);
    }
}
