//! A `receive` that is refused, fails or is killed leaves the pool as it was.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use super::views::{Tree, held, list, names, snapshot};
use crate::gauges::{mib, raw, small_pool};
use crate::harness::{Directory, Files, MIB, Pool, Sandbox, Tmpfs, eventually};

/// Writes the streams `one`, `one-two` and `two-three` into the sandbox's folder, where a pool finds
/// them under `..`. Returns the files of `one` and `two`; the latter has `size` MiB of new data.
fn make_streams(sandbox: &Sandbox, size: usize) -> [Tree; 2] {
    let pool = small_pool(sandbox);
    let mut files = Files::sample(&pool, "files", 1);
    pool.sh("peelfs snapshot create one; rm mnt/files/small-1*; mv mnt/files/small-2 mnt/").ok();
    files.overwrite("large", 1000, 50_000);
    files.write("new", size * MIB);
    pool.sh("peelfs snapshot create two; touch mnt/last; peelfs snapshot create three
         peelfs send one >../one
         peelfs send --since one two >../one-two
         peelfs send --since two three >../two-three")
        .ok();
    ["one", "two"].map(|name| Tree::of(&snapshot(&pool, name)))
}

/// Requires that the unmounted pool refuses a stream, and keeps its files and snapshots.
#[track_caller]
fn refuses(pool: &Pool, stream: &str, words: &[&str]) {
    let state = || {
        pool.sh("peelfs mount -o ro mnt").ok();
        let state = (Tree::of(&pool.mnt), list(pool));
        pool.unmount();
        state
    };
    let before = state();
    pool.sh(&format!("peelfs receive <../{stream}")).exits(1).says(words);
    assert!(state() == before, "the pool has changed");
}

#[test]
fn a_stream_that_does_not_fit_the_pool_is_refused_and_changes_nothing() {
    let sandbox = sandbox!();
    let [_, second] = make_streams(&sandbox, 1);
    let pool = sandbox.pool(2, Directory, "");
    let edit = |script: &str| pool.mounted_without(&[], || drop(pool.sh(script).ok()));

    refuses(&pool, "one-two", &["since the snapshot one", "does not have"]);
    edit("touch mnt/mine");
    refuses(&pool, "one", &["has files of its own"]);
    edit("rm mnt/mine; peelfs snapshot create one");
    refuses(&pool, "one", &["a snapshot named one already"]);
    refuses(&pool, "one-two", &["its own of that name is another"]);

    pool.sh("peelfs snapshot delete one; peelfs receive <../one").ok();
    refuses(&pool, "one", &["has this snapshot already"]);
    refuses(&pool, "two-three", &["since the snapshot two", "does not have"]);
    edit("echo mine >>mnt/files/small-5");
    refuses(&pool, "one-two", &["have changed since", "peelfs snapshot rollback one"]);

    // The advice works, and reading the files does not count as changing them.
    pool.sh("peelfs snapshot rollback one; peelfs mount mnt; cat mnt/files/* >/dev/null").ok();
    let before = list(&pool);
    pool.sh("peelfs receive <../one-two").exits(1).says(&["needs the pool unmounted"]);
    assert_eq!(list(&pool), before);
    pool.sh("peelfs unmount mnt; peelfs receive <../one-two").ok();
    pool.mounted_without(&[], || second.is_at(&pool.mnt));
}

/// Requires that the unmounted pool has the snapshot `one` and its files, and nothing else. `cost`
/// is what its drives held when it had just received that.
#[track_caller]
fn has_only_the_first(pool: &Pool, first: &Tree, cost: u64) {
    assert_eq!(names(pool), ["one"]);
    pool.mounted_without(&[], || {
        first.is_at(&pool.mnt);
        first.is_at(&snapshot(pool, "one"));
        pool.sh("peelfs compact; peelfs scrub").ok();
        assert_eq!(held(pool), 0);
    });
    assert!(raw(pool) < cost + mib(3), "it costs {} after {cost}", raw(pool));
}

#[test]
fn a_cut_damaged_or_empty_stream_leaves_nothing_behind() {
    let sandbox = sandbox!();
    let [first, second] = make_streams(&sandbox, 4);
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("head -c -1 ../one | peelfs receive").exits(1).says(&["cut short"]);
    pool.sh("peelfs receive <../one").ok();
    let cost = raw(&pool);

    let sound = fs::read(sandbox.root().join("one-two")).unwrap();
    let fails = |stream: &[u8], words: &str| {
        fs::write(pool.folder.join("stream"), stream).unwrap();
        pool.sh("peelfs receive <stream").exits(1).says(&[words]);
    };
    let flipped = |at: usize| {
        let mut stream = sound.clone();
        stream[at] ^= 0x10;
        stream
    };

    fails(b"", "the input is empty");
    fails(&flipped(0), "not a stream");
    fails(&flipped(8), "version");
    fails(&[&sound[..], b"x"].concat(), "more bytes follow");
    for at in [20, sound.len() / 2, sound.len() - 1] {
        fails(&sound[..at], "cut short");
        fails(&flipped(at), "damaged at byte");
    }
    has_only_the_first(&pool, &first, cost);

    pool.sh("peelfs receive <../one-two").ok();
    pool.mounted_without(&[], || second.is_at(&pool.mnt));
}

#[test]
fn a_receiver_that_is_killed_leaves_nothing_behind() {
    let sandbox = sandbox!();
    let [first, second] = make_streams(&sandbox, 16);
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("peelfs receive <../one").ok();
    let cost = raw(&pool);

    // Each kill comes later, until one comes after a part of the stream has been committed.
    let was_committed = [0, 1, 3, 10].into_iter().any(|seconds| {
        let receiver = pool.spawn("(head -c -100 ../one-two; sleep 300) | peelfs receive");
        eventually("data arrives", || raw(&pool) > cost + mib(8));
        sleep(Duration::from_secs(seconds));
        receiver.signal(Signal::KILL);
        assert_eq!(receiver.wait().code, None);
        eventually("the pool is free", || pool.sh("peelfs snapshot list").code == Some(0));

        let is_unfinished = pool.status()["warnings"].to_string().contains("unfinished");
        pool.sh("peelfs mount -o ro mnt").ok();
        first.is_at(&pool.mnt);
        pool.unmount();
        has_only_the_first(&pool, &first, cost);
        is_unfinished
    });
    assert!(was_committed, "no kill left anything to undo");

    pool.sh("peelfs receive <../one-two").ok();
    pool.mounted_without(&[], || second.is_at(&pool.mnt));
}

#[test]
fn a_stream_that_is_too_large_for_the_pool_leaves_nothing_behind() {
    let sandbox = sandbox!(Root);
    let [first, _] = make_streams(&sandbox, 24);
    let pool = sandbox.pool(2, Tmpfs(24), "");
    pool.sh("peelfs receive <../one").ok();
    let cost = raw(&pool);

    pool.sh("peelfs receive <../one-two").exits(1).says(&["add a drive"]);
    has_only_the_first(&pool, &first, cost);
}
