//! A rebuild is killed, or its target vanishes.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;

use crate::harness::{Ext4, Files, Pool, Process};

/// Each column that the new drive had at some moment, and when that was last written.
type Progress = Vec<(PathBuf, SystemTime)>;

/// Starts `drive replace` onto a blank d0, and interrupts it half-way through.
fn interrupted_replace(while_mounted: bool, interrupt: fn(&Pool, &Process)) {
    let sandbox = sandbox!(Loop);
    // So full that what is written a second time must not be counted twice.
    let pool = sandbox.pool(3, Ext4(144), "--tolerate 1");
    pool.mount();
    let files = Files::sample(&pool, "files", 192);
    pool.unmount();
    let all = pool.drives[0].columns().len();
    pool.sh("rm -r d0/peelfs*").ok();
    if while_mounted {
        pool.mount();
    }

    let mut replace = pool.spawn("exec peelfs drive replace d0 d0");
    await_columns(&pool, &mut replace, all / 5);
    // Work since the last commit may be lost, so this makes the rebuild outlast one interval.
    let signal = |signal| match while_mounted {
        true => pool.signal(signal),
        false => replace.signal(signal),
    };
    signal(Signal::STOP);
    sleep(Duration::from_secs(5));
    let before = progress(&pool);
    signal(Signal::CONT);
    await_columns(&pool, &mut replace, all / 2);
    interrupt(&pool, &replace);
    let outcome = replace.wait();
    assert_ne!(outcome.code, Some(0), "{outcome}");
    let status = pool.status();
    assert!(status["state"] == "degraded" && status["margin"] == 0, "{status:#}");

    if !pool.drives[0].path.join("peelfs").exists() {
        assert_eq!(pool.sh("ls -A d0").ok(), "");
        pool.put_back(&[0]);
    }
    pool.sh("peelfs drive replace d0 d0").ok();
    assert_eq!(pool.status()["state"], "healthy");
    let now = progress(&pool);
    let redone = before.iter().filter(|column| !now.contains(column));
    let (redone, done) = (redone.count(), before.len());
    assert!(redone <= done / 4, "{redone} of {done} were written again");

    if pool.is_mounted() {
        pool.unmount();
    }
    pool.mounted_without(&[1], || files.verify());
}

fn await_columns(pool: &Pool, replace: &mut Process, count: usize) {
    while pool.drives[0].columns().len() < count && replace.is_running() {
        sleep(Duration::from_millis(1));
    }
}

fn progress(pool: &Pool) -> Progress {
    let stamp = |path: PathBuf| Some((path.clone(), path.metadata().ok()?.modified().ok()?));
    let columns = pool.drives[0].columns().into_iter();
    columns.filter_map(stamp).collect()
}

#[test]
fn a_killed_replace_resumes() {
    interrupted_replace(false, |_, replace| replace.signal(Signal::KILL));
}

#[test]
fn a_replace_whose_daemon_is_killed_fails_and_resumes() {
    interrupted_replace(true, |pool, _| pool.kill());
}

#[test]
fn a_replace_whose_target_vanishes_fails_and_resumes() {
    interrupted_replace(true, |pool, _| pool.pull(&[0]));
}
