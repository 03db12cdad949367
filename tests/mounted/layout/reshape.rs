//! Adding and removing drives and changing the code: in use, unmounted, and across a crash.

use std::time::Duration;
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process, setpriority_process};

use crate::gauges::{Bulk, df, mib, raw, segments, tolerates, without_each};
use crate::harness::{Files, MIB, Pool, Sandbox, Tmpfs, eventually};
use crate::posix::suites::under_fsx;

const COMMENTS: [&str; 3] = ["# Above it all", "# the noisy one", "# At the end"];

/// A mounted pool of `count` drives with `data` MiB in it, a config with comments, and blank drives
/// up to seven.
fn stocked<'a>(sandbox: &'a Sandbox, count: usize, flags: &str, data: usize) -> (Pool<'a>, Files) {
    let mut pool = sandbox.pool(count, Tmpfs(192), flags);
    (count..7).for_each(|_| pool.plug_in(Tmpfs(192)));
    let [above, beside, below] = COMMENTS;
    pool.sh(&format!(
        "sed -i -e '1i {above}' -e '/d0\",$/s/$/ {beside}/' -e '$a {below}' peelfs.toml"
    ))
    .ok();
    pool.mount();
    let files = Files::sample(&pool, "files", data);
    (pool, files)
}

/// The unmounted pool is healthy on exactly its first `count` drives, its config says the same, and
/// its files cost no more than `tolerate` parities among `count` columns should.
#[track_caller]
fn has_shape(pool: &Pool, files: &Files, count: usize, tolerate: usize) {
    let status = pool.status();
    assert_eq!(status["state"], "healthy", "{status:#}");
    assert_eq!(status["margin"], tolerate, "{status:#}");
    assert_eq!(status["warnings"], serde_json::json!([]));
    assert_eq!(status["drives"].as_array().unwrap().len(), count);
    let config = fs::read_to_string(pool.folder.join("peelfs.toml")).unwrap();
    assert!(COMMENTS.iter().all(|c| config.contains(c)), "{config}");
    for (index, drive) in pool.drives.iter().enumerate() {
        let is_listed = config.contains(&format!("/d{index}\""));
        assert_eq!(is_listed, index < count, "{config}");
        assert_eq!(drive.columns().is_empty(), index >= count, "d{index}");
    }
    pool.sh("peelfs compact").ok();
    let data: usize = files.expected.values().map(Vec::len).sum();
    let (ideal, cost) = ((data * count / (count - tolerate)) as u64, raw(pool));
    eprintln!("{data} bytes on {count} drives cost {cost}, and ideally {ideal}");
    assert!(cost < ideal + ideal / 20 + mib(count));
}

#[test]
fn a_pool_under_fsx_goes_from_3_1_to_4_2_to_4_3_to_any2() {
    let sandbox = sandbox!(Root, Tool("fsx"));
    let (pool, mut files) = stocked(&sandbox, 4, "--tolerate 1", 16);
    let steps = [
        ("sync", 4, 1),
        ("drive add d4,drive add d5,recode --tolerate 2", 6, 2),
        ("drive add d6,recode --tolerate 3", 7, 3),
        ("recode --code any2:n=5,drive remove d6,drive remove d5", 5, 3),
    ];
    for (commands, count, tolerate) in steps {
        under_fsx(&pool, &mut files, || {
            for command in commands.split(',') {
                pool.sh(&format!("peelfs {command}")).ok();
            }
        });
        pool.unmount();
        tolerates(&pool, count, tolerate, || files.verify());
        has_shape(&pool, &files, count, tolerate);
        pool.mount();
    }
    assert_eq!(pool.status()["code"], "any2:n=5");
}

fn grows_shrinks_and_recodes(is_in_use: bool) {
    let sandbox = sandbox!(Root);
    let (pool, mut files) = stocked(&sandbox, 3, "--tolerate 1", 40);
    pool.unmount();
    let steps = [
        ("drive add d3; peelfs drive add d4; peelfs rebalance", 5, 1),
        ("recode --code bcode", 5, 2),
        ("drive remove d4", 4, 2),
        ("recode --code glued:nodes=9", 4, 2),
        ("recode --tolerate 1", 4, 1),
        ("drive remove d3", 3, 1),
    ];
    for (command, count, tolerate) in steps {
        let step = || drop(pool.sh(&format!("peelfs {command}")).ok());
        if is_in_use {
            pool.mount();
            files.keep_busy_during(step);
            pool.unmount();
        } else {
            step();
        }
        has_shape(&pool, &files, count, tolerate);
        let last: Vec<_> = (count - tolerate..count).collect();
        without_each(&pool, &[last], || files.verify());
    }
}

#[test]
fn a_pool_in_use_grows_shrinks_and_changes_its_code() {
    grows_shrinks_and_recodes(true);
}

#[test]
fn an_unmounted_pool_grows_shrinks_and_changes_its_code() {
    grows_shrinks_and_recodes(false);
}

/// Lets a process run only a little at a time, so that its job cannot outrun the test, and kills it
/// once `is_midway`.
fn kill_when(pool: &Pool, is_midway: impl FnMut() -> bool + Send, signal: impl Fn(Signal)) {
    // On a busy machine this thread would oversleep, and so let the job run for far too long.
    let set_nice = |nice| setpriority_process(Some(rustix::thread::gettid()), nice).unwrap();
    set_nice(-15);

    let old = pool.drives[0].columns();
    thread::scope(|scope| {
        let watcher = scope.spawn(|| eventually("the job shows its progress", is_midway));
        while !watcher.is_finished() {
            signal(Signal::CONT);
            thread::sleep(Duration::from_millis(1));
            signal(Signal::STOP);
            let columns = pool.drives[0].columns();
            let new = columns.iter().filter(|column| !old.contains(column));
            thread::sleep(Duration::from_millis(5 + 20 * new.count().min(15) as u64));
        }
        signal(Signal::KILL);
    });
    set_nice(0);
}

fn signals_to_daemon(pool: &Pool) -> impl Fn(Signal) + use<> {
    let daemon = Pid::from_raw(pool.status()["pid"].as_i64().unwrap() as i32).unwrap();
    move |signal| kill_process(daemon, signal).unwrap()
}

#[test]
fn a_terminal_shows_the_rate_and_the_time_left() {
    let sandbox = sandbox!(Root, Tool("script"));
    let (pool, _) = stocked(&sandbox, 5, "--tolerate 1", 192);
    let signal = signals_to_daemon(&pool);
    let _job = pool.spawn("TERM=xterm script -qfc 'peelfs recode --tolerate 2' screen");
    let shows_a_bar = || {
        let screen = fs::read(pool.folder.join("screen")).unwrap_or_default();
        let screen = String::from_utf8_lossy(&screen);
        screen.contains("iB/s") && screen.contains("left")
    };
    kill_when(&pool, shows_a_bar, signal);
}

fn resumes(is_mounted: bool, before: &str, command: &str, (count, tolerate): (usize, usize)) {
    let sandbox = sandbox!(Root);
    let (pool, files) = stocked(&sandbox, 5, "--tolerate 1", 192);
    let to_daemon = signals_to_daemon(&pool);
    if !is_mounted {
        pool.unmount();
    }
    pool.sh(before).ok();
    let old = segments(&pool);
    let old_ones_left = || segments(&pool).keys().filter(|s| old.contains_key(*s)).count();
    let job = pool.spawn(&format!("exec peelfs {command}"));
    let is_midway = || {
        let shown = &pool.status()["job"];
        let [done, total] = ["done", "total"].map(|key| shown[key].as_u64().unwrap_or(0));
        (mib(4)..total).contains(&done)
    };
    if is_mounted {
        kill_when(&pool, is_midway, |signal| {
            // The command goes first, since it could otherwise take the work over.
            if signal == Signal::KILL {
                job.signal(signal);
            }
            to_daemon(signal);
        });
    } else {
        kill_when(&pool, is_midway, |signal| job.signal(signal));
    }
    assert_eq!(job.wait().code, None);
    assert!(old_ones_left() > old.len() / 8, "it was all but done");
    assert!(pool.status()["warnings"].to_string().contains("is unfinished"));
    without_each(&pool, &[vec![0], vec![3]], || files.verify());

    pool.mount();
    eventually("it ends by itself", || {
        let status = pool.status();
        let drives = status["drives"].as_array().unwrap().iter();
        let members = drives.filter(|drive| drive["member"] == true).count();
        old_ones_left() <= old.len() / 8 && status["job"].is_null() && members == count
    });
    pool.unmount();
    has_shape(&pool, &files, count, tolerate);
    pool.mounted_without(&[1, 2][..tolerate], || files.verify());
}

#[test]
fn recode_resumes_after_the_daemon_is_killed() {
    resumes(true, "", "recode --tolerate 2", (5, 2));
}

#[test]
fn recode_of_an_unmounted_pool_resumes_after_it_is_killed() {
    resumes(false, "", "recode --tolerate 2", (5, 2));
}

#[test]
fn rebalance_resumes_after_the_daemon_is_killed() {
    resumes(true, "peelfs drive add d5", "rebalance", (6, 1));
}

#[test]
fn drive_remove_resumes_after_the_daemon_is_killed() {
    resumes(true, "", "drive remove d4", (4, 1));
}

#[test]
fn a_full_pool_gains_free_space_from_drive_add_and_more_from_rebalance() {
    let sandbox = sandbox!(Root);
    let mut pool = sandbox.pool(3, Tmpfs(48), "--tolerate 1");
    pool.mount();
    let first = Bulk::fill(&pool.mnt.join("first"));
    // New data needs two drives with free space, if it is to outlive one.
    for index in [3, 4] {
        pool.plug_in(Tmpfs(48));
        pool.sh(&format!("peelfs drive add d{index}")).ok();
    }
    let files = Files::sample(&pool, "files", 32);
    pool.sh("peelfs rebalance").ok();
    assert!(df(&pool).1 > mib(40), "df shows {:?}", df(&pool));
    pool.unmount();
    tolerates(&pool, 5, 1, || {
        first.verify();
        files.verify();
    });
}

#[test]
fn a_change_that_cannot_be_completed_is_refused_before_it_starts() {
    let sandbox = sandbox!(Root);
    let full = sandbox.pool(4, Tmpfs(48), "--tolerate 1");
    let narrow = sandbox.pool(3, Tmpfs(48), "--tolerate 2");
    let cases = [
        (&full, 100, "drive remove d3", &["MiB"][..]),
        (&full, 0, "recode --tolerate 2", &["MiB"]),
        (&narrow, 1, "drive remove d2", &["3 drives", "2"]),
        (&narrow, 0, "recode --tolerate 3", &["4 drives", "3"]),
    ];
    for (number, (pool, data, command, numbers)) in cases.into_iter().enumerate() {
        pool.mount();
        let mut files = Files::new(pool, &number.to_string());
        files.write("large", data * MIB);
        let facts = || {
            let status = pool.status();
            let facts = ["state", "code", "margin"].map(|key| status[key].clone());
            (facts, pool.sh("cat peelfs.toml").ok())
        };
        let before = facts();
        for is_mounted in [true, false] {
            let refusal = pool.sh(&format!("peelfs {command}"));
            assert!(matches!(refusal.code, Some(1 | 2)), "{refusal}");
            refusal.says(numbers);
            assert_eq!(facts(), before);
            if is_mounted {
                files.verify();
                pool.unmount();
            }
        }
    }
}
