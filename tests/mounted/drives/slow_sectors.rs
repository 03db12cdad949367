//! A sector that takes seconds to give `EIO`, as on a real disk that keeps retrying.

use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{FaultyExt4, Files, MIB, Pool, Sandbox, Tmpfs, eventually};

/// The drive with the bad sector.
const BAD: usize = 2;

/// The config's `drive_timeout`, and how long the sector takes to fail, in seconds.
#[derive(Clone, Copy)]
struct Timing {
    time_out: u64,
    delay: u64,
}

/// One try ends within the time-out, but two in a row do not.
const IN_TIME: Timing = Timing { time_out: 3, delay: 2 };
const TOO_LATE: Timing = Timing { time_out: 2, delay: 3 };

/// An unmounted 4+2 pool. Each file was synced, so no two share a stripe.
fn stocked(sandbox: &Sandbox, timing: Timing) -> (Pool<'_>, Files) {
    let mut media = [Tmpfs(64); 6];
    media[BAD] = FaultyExt4(64);
    let pool = sandbox.blank_drives(&media);
    pool.init("--tolerate 2");
    pool.configure(&format!("drive_timeout = {}", timing.time_out));

    pool.mount();
    let mut files = Files::new(&pool, "files");
    (0..10).for_each(|number| files.write(&number.to_string(), 2 * MIB));
    pool.unmount();
    (pool, files)
}

/// Spoils a page of file data in the first full column, so that most of a job comes after it.
fn spoil(pool: &Pool, timing: Timing) {
    let drive = &pool.drives[BAD];
    let mut columns = drive.columns().into_iter();
    let column = columns.find(|column| column.metadata().unwrap().len() > 500_000).unwrap();
    drive.spoil(&column, 5, Duration::from_secs(timing.delay));
}

/// Loses two drives and replaces them. Returns what the second replacement printed, and the name
/// of the one file that is gone.
fn rebuild_past_the_sector(timing: Timing, sandbox: &Sandbox) -> (String, String) {
    let (pool, files) = stocked(sandbox, timing);
    spoil(&pool, timing);
    pool.sh("rm -r d0/* d1/*").ok();
    pool.mount();

    // For all that the pool knows, d1 may come back with what is missing.
    let first = pool.sh("peelfs drive replace d0 d0").exits(4);
    assert!(first.stdout.starts_with("out of reach: /files/"), "{first}");
    assert_eq!(first.stdout.lines().count(), 1, "{first}");
    assert!(!first.stderr.contains("beyond repair") && !first.stderr.contains("delete"), "{first}");

    let second = pool.sh("peelfs drive replace d1 d1").exits(4);

    // The new drives now stand in for two others, for all but one file.
    pool.unmount();
    pool.pull(&[BAD, 3]);
    pool.sh("peelfs mount -o ro,force mnt").ok();
    let lost = files.unreadable();
    assert_eq!(lost.len(), 1, "{lost:?}");
    (second.stdout, lost[0].to_owned())
}

#[test]
fn a_rebuild_passes_a_slow_sector_and_names_the_one_file() {
    let sandbox = sandbox!(Loop);
    let (printed, lost) = rebuild_past_the_sector(IN_TIME, &sandbox);
    assert_eq!(printed, format!("damaged: /files/{lost}\n"));
}

#[test]
fn a_rebuild_passes_a_sector_that_outlasts_the_time_out() {
    let sandbox = sandbox!(Loop);
    let (printed, lost) = rebuild_past_the_sector(TOO_LATE, &sandbox);
    // Whether the late answer is waited for is up to the pool.
    let verdicts = ["damaged", "out of reach"].map(|verdict| format!("{verdict}: /files/{lost}\n"));
    assert!(verdicts.contains(&printed), "{printed}");
}

/// The exit code and the report of a scrub.
fn scrub(pool: &Pool) -> (i32, Value) {
    let outcome = pool.sh("peelfs scrub --json");
    let report = serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome}"));
    (outcome.code.unwrap(), report)
}

/// Scrubs a whole pool with the sector. Returns whether that succeeded, which it may only do
/// after checking everything and rewriting the sector.
fn scrub_over_the_sector(timing: Timing, sandbox: &Sandbox) -> bool {
    let (pool, _) = stocked(sandbox, timing);
    pool.mount();
    let everything = scrub(&pool).1["checked"].as_u64().unwrap();
    spoil(&pool, timing);

    let (code, report) = scrub(&pool);
    assert!(pool.drives[BAD].disk().failures() > 0, "the sector was never read");
    assert_eq!((&report["damaged"], pool.errors(0)), (&json!([]), 0), "{report}");
    if code != 0 {
        assert!(code == 1 && report["unfinished"].to_string().contains("d2"), "{code}: {report}");
        return false;
    }

    assert!(report["checked"].as_u64().unwrap() >= everything * 99 / 100, "{everything}: {report}");
    assert_eq!(pool.drives[BAD].disk().bad_sectors(), 0, "{report}");
    assert!(pool.errors(BAD) > 0);
    true
}

#[test]
fn a_scrub_checks_everything_beyond_a_slow_sector_and_rewrites_it() {
    let sandbox = sandbox!(Loop);
    assert!(scrub_over_the_sector(IN_TIME, &sandbox));
}

#[test]
fn a_scrub_that_a_sector_holds_up_past_the_time_out_does_it_all_or_says_what_it_skipped() {
    let sandbox = sandbox!(Loop);
    scrub_over_the_sector(TOO_LATE, &sandbox);
}

#[test]
fn a_scrub_during_which_a_drive_leaves_fails_and_names_it() {
    let sandbox = sandbox!(Loop);
    let (pool, _) = stocked(&sandbox, IN_TIME);
    pool.mount();
    spoil(&pool, IN_TIME);

    let running = pool.spawn("peelfs scrub");
    eventually("the scrub is at the sector", || pool.drives[BAD].disk().failures() > 0);
    pool.pull(&[4]);
    let outcome = running.wait().exits(1);
    assert!(outcome.stdout.starts_with("Checked "), "{outcome}");
    let mut lines = outcome.stderr.lines();
    assert!(lines.any(|line| line.contains("not done: ") && line.contains("d4")), "{outcome}");

    // A drive that is away from start to end is only warned of.
    pool.sh("peelfs scrub").exits(0).says(&["d4 is away"]);
}

fn is_counted_and_rewritten_after_a_read(timing: Timing, sandbox: &Sandbox) {
    let (pool, files) = stocked(sandbox, timing);
    pool.mount();

    // A read leaves parity alone, so the sector must be under plain data. Pages are tried until
    // one is found that a read runs into.
    let (drive, delay) = (&pool.drives[BAD], Duration::from_secs(timing.delay));
    let column = drive.largest_column();
    let is_met = |page: u32| {
        drive.disk().repair();
        drive.spoil(&column, page, delay);
        files.verify();
        drive.disk().failures() > 0
    };
    assert!([5, 60, 110].into_iter().any(is_met), "no read met the sector");

    eventually("the sector is rewritten", || drive.disk().bad_sectors() == 0);
    pool.await_state("healthy", 2);
    assert!(pool.drive_status(BAD)["read_errors"].as_u64().unwrap() > 0);
    pool.unmount();
    pool.mounted_without(&[0, 1], || files.verify());
}

#[test]
fn a_slow_sector_that_a_read_goes_around_is_counted_and_rewritten() {
    let sandbox = sandbox!(Loop);
    is_counted_and_rewritten_after_a_read(Timing { time_out: 15, delay: 2 }, &sandbox);
}

#[test]
fn a_sector_that_holds_a_read_up_past_the_time_out_is_counted_and_rewritten() {
    let sandbox = sandbox!(Loop);
    is_counted_and_rewritten_after_a_read(TOO_LATE, &sandbox);
}
