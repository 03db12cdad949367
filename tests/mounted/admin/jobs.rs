//! Pausing, resuming, cancelling and interrupting jobs.

use std::fs;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Directory, FaultyExt4, Files, MIB, Pool, Sandbox, Tmpfs, eventually};

/// A mounted pool with a dozen small segments, each of which d0 takes a while to read.
fn slow_pool(sandbox: &Sandbox) -> (Pool<'_>, Files) {
    let pool = sandbox.blank_drives(&[FaultyExt4(64), Tmpfs(64), Tmpfs(64), Tmpfs(64)]);
    pool.init("--tolerate 1");
    pool.mount();
    let files = Files::sample(&pool, "files", 36);
    pool.drives[0].disk().throttle(Duration::from_millis(400));
    (pool, files)
}

#[track_caller]
fn await_job(pool: &Pool, name: &str) {
    eventually(&format!("{name} is under way"), || {
        let job = &pool.status()["job"];
        job["name"] == name && job["done"] != 0
    });
}

#[test]
fn a_scrub_outlives_its_command_and_can_be_paused_resumed_and_cancelled() {
    let sandbox = sandbox!(Loop);
    let (pool, mut files) = slow_pool(&sandbox);
    pool.sh("peelfs job pause").exits(1).says(&["no job is running"]);

    let scrub = pool.spawn("exec peelfs scrub");
    await_job(&pool, "scrub");
    pool.sh("peelfs job pause").exits(0).says(&["Paused scrub"]);
    let paused = pool.status();
    assert_eq!(
        (&paused["job"]["paused"], &paused["paused_jobs"]),
        (&json!(true), &json!(["scrub"]))
    );
    files.write("meanwhile", MIB);
    pool.sh("peelfs status").exits(0).says(&[", paused", "peelfs job resume"]);

    // The command learns from the first heartbeat that the job is the daemon's.
    std::thread::sleep(Duration::from_millis(500));
    scrub.signal(Signal::INT);
    let interrupted = scrub.wait();
    assert_eq!(interrupted.code, None);
    interrupted.says(&["goes on", "peelfs job cancel", "peelfs status"]);
    assert_eq!(pool.status()["job"], paused["job"]);

    pool.sh("peelfs job resume").exits(0).says(&["Resumed scrub"]);
    eventually("it goes on", || pool.status()["job"]["done"] != paused["job"]["done"]);
    pool.sh("peelfs job cancel").exits(0).says(&["Cancelled the scrub"]);
    let status = pool.status();
    assert!(status["job"].is_null() && status["last_scrub"].is_null(), "{status:#}");
    pool.sh("peelfs job resume").exits(1).says(&["no job is paused"]);

    // Without a mount, the command that holds the pool takes these requests.
    pool.unmount();
    pool.sh("peelfs job cancel").exits(1).says(&["none was cancelled"]);
    let scrub = pool.spawn("exec peelfs scrub");
    await_job(&pool, "scrub");
    pool.sh("peelfs job cancel").ok();
    scrub.wait().exits(1).says(&["cancelled"]);

    let recode = pool.spawn("exec peelfs recode --compress zstd:2");
    await_job(&pool, "reshape");
    pool.sh("peelfs job cancel").exits(0).says(&["Cancelled the recode"]);
    recode.wait().exits(1).says(&["cancelled"]);
    assert!(!pool.status()["warnings"].to_string().contains("is unfinished"));
}

#[test]
fn a_paused_recode_is_gaining_protection_until_a_drive_leaves_and_does_not_block_unmounting() {
    let sandbox = sandbox!(Loop, Tool("script"));
    let (pool, files) = slow_pool(&sandbox);
    let recode = pool.spawn("TERM=xterm script -qefc 'peelfs recode --code raid6' screen");
    await_job(&pool, "reshape");
    let screen =
        || String::from_utf8_lossy(&fs::read(pool.folder.join("screen")).unwrap()).into_owned();
    eventually("the bar is drawn", || screen().contains("recode ["));
    pool.sh("peelfs job pause").exits(0).says(&["Nothing is lost"]);
    assert!(!screen().contains("reshape") && !screen().contains(" 0s left"), "{}", screen());

    let status = pool.status();
    assert_eq!((&status["state"], &status["margin"]), (&json!("degraded"), &json!(1)));
    pool.sh("peelfs status").exits(3).says(&["gaining protection", "from 1 to 2", "job resume"]);
    pool.sh("peelfs drive offline d3; peelfs status").exits(3).says(&["degraded: "]);
    assert_eq!(pool.status()["gaining_protection"], false);
    pool.sh("peelfs drive online d3").ok();
    eventually("it is healed during the pause", || pool.status()["gaining_protection"] == true);

    pool.unmount();
    assert_eq!(recode.wait().code, Some(1));
    pool.sh("peelfs job cancel").exits(0).says(&["starts again by itself"]);
    pool.drives[0].disk().throttle(Duration::ZERO);
    pool.mount();
    pool.await_state("healthy", 2);
    files.verify();
    let log = fs::read_to_string(pool.log_file()).unwrap();
    assert!(log.contains("is gaining protection") && log.contains("has lost protection"), "{log}");
}

#[test]
fn paused_healing_is_said_to_leave_the_pool_degraded() {
    let sandbox = sandbox!(Loop);
    let (mut pool, _) = slow_pool(&sandbox);
    pool.plug_in(Directory);
    pool.sh("peelfs drive offline d3").ok();
    let replace = pool.spawn("peelfs drive replace d3 d4");
    await_job(&pool, "heal");
    pool.sh("peelfs job pause").exits(0).says(&["stays degraded"]);
    pool.sh("peelfs status").exits(3).says(&["Healing is paused, so the pool stays degraded"]);

    pool.sh("peelfs job cancel").exits(0).says(&["starts again by itself"]);
    replace.wait().exits(1).says(&["cancelled"]);
    pool.drives[0].disk().throttle(Duration::ZERO);
    pool.await_state("healthy", 1);
}

#[test]
fn the_fill_of_a_cache_drive_can_be_paused_and_resumed() {
    let sandbox = sandbox!(Loop);
    let (mut pool, mut files) = slow_pool(&sandbox);
    (0..200).for_each(|number| files.write(&format!("note-{number}"), 30_000));
    pool.plug_in(Directory);
    let mut add = pool.spawn("peelfs drive add --cache d4");
    eventually("the fill is paused", || pool.sh("peelfs job pause").stdout.contains("cache-fill"));
    assert!(pool.status()["cache_drives"][0]["state"] == "filling" && add.is_running());

    pool.drives[0].disk().throttle(Duration::ZERO);
    pool.sh("peelfs job resume").ok();
    add.wait().ok();
    assert_eq!(pool.status()["cache_drives"][0]["state"], "online");
}

#[test]
fn a_command_that_a_later_one_has_overruled_does_not_report_success() {
    let sandbox = sandbox!(Loop);
    let (pool, _) = slow_pool(&sandbox);
    for (first, later, complaint) in [
        ("recode --tolerate 2", "recode --tolerate 1", "changed the pool's settings again"),
        ("drive remove d3", "drive add d3; peelfs job resume", "still in the pool"),
    ] {
        pool.drives[0].disk().throttle(Duration::from_millis(400));
        let first = pool.spawn(&format!("peelfs {first}"));
        await_job(&pool, "reshape");
        pool.sh("peelfs job pause").ok();
        pool.drives[0].disk().throttle(Duration::ZERO);
        pool.sh(&format!("peelfs {later}")).ok();
        first.wait().exits(1).says(&[complaint]);
    }
}

#[test]
fn a_scrub_does_not_answer_for_a_drive_that_joined_meanwhile_and_a_second_one_waits() {
    let sandbox = sandbox!(Loop);
    let (mut pool, _) = slow_pool(&sandbox);
    pool.plug_in(Directory);
    let first = pool.spawn("peelfs scrub");
    await_job(&pool, "scrub");
    pool.sh("peelfs job pause").ok();
    pool.drives[0].disk().throttle(Duration::ZERO);

    pool.sh("peelfs drive replace d3 d4; peelfs scrub")
        .exits(0)
        .says(&["resumed the paused scrub"]);
    first.wait().exits(0).says(&["d4 joined meanwhile"]);
    assert_eq!(pool.status()["last_scrub"]["result"], "clean");
}
