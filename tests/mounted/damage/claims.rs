//! What the pool says of repairs, of its margin and of its drives is what is so.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use crate::daemon::locking::RELEASED;
use crate::gauges::{four_plus_two, without_each};
use crate::harness::{FaultyExt4, Files, MIB, Pool, Sandbox, Tmpfs, eventually};

/// Ruins 32 KiB of a column on d1.
fn rot(pool: &Pool) {
    let column = File::options().write(true).open(pool.drives[1].largest_column()).unwrap();
    column.write_all_at(&[0x55; 32 << 10], 8192).unwrap();
}

/// A scrub that cannot write to d1 counts no repair, names the drive, and fails.
#[track_caller]
fn fails_to_repair(pool: &Pool, script: &str) {
    let scrub = pool.sh(script).exits(1);
    let report: Value = serde_json::from_str(&scrub.stdout).unwrap_or_else(|_| panic!("{scrub}"));
    assert_eq!(report["repaired"], 0, "{scrub}");
    assert!(report["unfinished"].to_string().contains("d1"), "{scrub}");
}

/// The unmounted pool still knows of the damage, and a mount repairs it without being asked.
#[track_caller]
fn has_a_lower_margin_until_it_is_repaired(pool: &Pool, files: &Files) {
    let status = pool.status();
    assert!(status["state"] == "degraded" && status["margin"] == 1, "{status:#}");

    pool.mount();
    pool.await_state("healthy", 2);
    pool.unmount();
    without_each(pool, &[vec![0, 2], vec![3, 4]], || files.verify());
}

#[test]
fn rot_on_a_read_only_drive_is_not_called_repaired_and_is_remembered() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 64);
    let files = Files::sample(&pool, "files", 8);
    pool.unmount();
    rot(&pool);

    pool.mount();
    pool.await_state("healthy", 2);
    eventually("d1 is read-only", || pool.sh("mount -o remount,bind,ro d1").code == Some(0));
    fails_to_repair(&pool, "peelfs scrub --json");
    assert_eq!(pool.status()["margin"], 1);

    pool.unmount();
    pool.sh("mount -o remount,bind,rw d1").ok();
    has_a_lower_margin_until_it_is_repaired(&pool, &files);
}

#[test]
fn rot_in_columns_that_the_owner_may_not_write_is_not_called_repaired_and_is_remembered() {
    let sandbox = sandbox!(Root, Tool("setpriv"));
    let pool = four_plus_two(&sandbox, 64);
    let files = Files::sample(&pool, "files", 8);
    pool.unmount();
    rot(&pool);

    pool.sh("chmod a+rx .. .; install \"$(command -v peelfs)\" .; sed -i /^log/d peelfs.toml
             chown -R 1003:1003 .; chown 0:0 d1/peelfs/*/*; chmod 644 d1/peelfs/*/*")
        .ok();
    let as_the_owner = "setpriv --reuid 1003 --regid 1003 --clear-groups";
    fails_to_repair(&pool, &format!("{as_the_owner} ./peelfs scrub --json"));

    pool.sh("chown -R 0:0 .").ok();
    has_a_lower_margin_until_it_is_repaired(&pool, &files);
}

#[test]
fn scrubs_that_race_with_deletes_repair_nothing_and_charge_no_drive() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 128);
    let scrubs = pool.spawn("until [ -e enough ]; do peelfs scrub; done");

    // The pause lets a scrub get into the file before it is deleted.
    pool.sh("while ((SECONDS < 12)); do
                 head -c 24M /dev/urandom >mnt/file; sync mnt/file; sleep 0.0$((RANDOM % 6))
                 rm mnt/file; peelfs sync
             done; touch enough")
        .ok();

    let scrubs = scrubs.wait().ok();
    assert_eq!([0, 1, 2, 3, 4, 5].map(|drive| pool.errors(drive)), [0; 6]);
    assert!(scrubs.lines().count() > 1, "{scrubs}");
    assert!(scrubs.lines().all(|line| line.ends_with("repaired 0 B.")), "{scrubs}");
}

/// A mounted 4+2 pool on drives of `size` MiB, with 16 MiB on each. The reads of d0 can be throttled.
/// Its code is fixed, so a drive that is away falls behind.
fn with_a_slow_drive(sandbox: &Sandbox, size: u64) -> (Pool<'_>, Files) {
    let mut media = [Tmpfs(size); 6];
    media[0] = FaultyExt4(size);
    let pool = sandbox.blank_drives(&media);
    pool.init("--code bcode:n=6");
    pool.mount();
    let files = Files::sample(&pool, "files", 64);
    (pool, files)
}

/// The part of the running scrub that is done.
fn scrub_progress(pool: &Pool) -> Option<f64> {
    let job = &pool.status()["job"];
    let number = |key: &str| job[key].as_f64().unwrap();
    (job["name"] == "scrub").then(|| number("done") / number("total").max(1.0))
}

#[test]
fn a_segment_that_is_freed_under_a_scrub_is_charged_to_no_drive() {
    let sandbox = sandbox!(Loop);
    // Larger drives have larger segments, so the scrub stays in one for seconds.
    let (pool, mut files) = with_a_slow_drive(&sandbox, 1536);
    pool.drives[0].disk().throttle(Duration::from_millis(500));
    let scrub = pool.spawn("peelfs scrub");
    // The first segment also holds the small files, and so it is never freed.
    eventually("the scrub is in the second segment", || scrub_progress(&pool) > Some(0.5));

    files.remove("large");
    pool.sh("peelfs sync; peelfs sync").ok();
    scrub.wait().exits(0).says(&["repaired 0 B"]);
    assert_eq!([0, 1, 2, 3, 4, 5].map(|drive| pool.errors(drive)), [0; 6]);
}

#[test]
fn a_drive_that_returns_during_a_scrub_is_healed_before_the_scrub_goes_on() {
    let sandbox = sandbox!(Loop);
    let (pool, mut files) = with_a_slow_drive(&sandbox, 64);
    pool.pull(&[5]);
    pool.await_drive(5, "missing");
    files.write("missed", MIB);
    assert!(pool.drive_status(5)["behind"].as_u64() > Some(0));

    pool.drives[0].disk().throttle(Duration::from_millis(1500));
    let mut scrub = pool.spawn("peelfs scrub");
    eventually("the scrub has begun", || scrub_progress(&pool) > Some(0.0));
    pool.put_back(&[5]);
    pool.await_state("healthy", 2);
    assert!(scrub.is_running(), "the margin came back only after the scrub");

    // It may say that it did not see all of d5.
    pool.drives[0].disk().throttle(Duration::ZERO);
    let scrub = scrub.wait();
    assert!(scrub.code == Some(0) || scrub.stderr.contains("d5"), "{scrub}");
    pool.unmount();
    without_each(&pool, &[vec![1, 2]], || files.verify());
}

#[test]
fn a_mount_resumes_a_scrub_that_an_unmount_interrupted() {
    let sandbox = sandbox!(Loop);
    let (pool, _) = with_a_slow_drive(&sandbox, 64);
    pool.drives[0].disk().throttle(Duration::from_millis(400));
    let scrub = pool.spawn("peelfs scrub");
    eventually("half is scrubbed", || scrub_progress(&pool) > Some(0.45));
    pool.unmount();
    assert_ne!(scrub.wait().code, Some(0));

    pool.mount();
    eventually("the scrub goes on", || scrub_progress(&pool).is_some());
    pool.drives[0].disk().throttle(Duration::ZERO);
    eventually("the scrub ends", || scrub_progress(&pool).is_none());

    let drive = pool.drive_status(1);
    let part_read = drive["bytes_read"].as_f64().unwrap() / drive["used"].as_f64().unwrap();
    assert!((0.05..0.85).contains(&part_read), "{drive:#}");
}

#[test]
fn a_scrub_goes_on_from_where_ctrl_c_stopped_the_last_and_says_so() {
    let sandbox = sandbox!(Loop);
    let (pool, _) = with_a_slow_drive(&sandbox, 64);
    pool.unmount();
    let scrub = || -> Value { serde_json::from_str(&pool.sh("peelfs scrub --json").ok()).unwrap() };
    let checked = |report: &Value| report["checked"].as_f64().unwrap();
    let whole = checked(&scrub());

    pool.drives[0].disk().throttle(Duration::from_millis(400));
    let interrupted = pool.spawn("exec peelfs scrub");
    eventually("half is scrubbed", || scrub_progress(&pool) > Some(0.45));
    interrupted.signal(Signal::INT);
    assert_ne!(interrupted.wait().code, Some(0));
    pool.drives[0].disk().throttle(Duration::ZERO);

    let rest = scrub();
    assert!((0.05..0.85).contains(&(checked(&rest) / whole)), "{whole}: {rest}");
    assert!(rest["warnings"].to_string().contains("interrupted"), "{rest}");
    assert!(checked(&scrub()) / whole > 0.99, "the next one starts over");
}

#[test]
fn a_pool_of_the_last_release_remembers_damage_and_still_opens_there() {
    let sandbox = sandbox!(Root, Tool(RELEASED));
    let pool = sandbox.blank_drives(&[Tmpfs(64); 6]);
    pool.sh(&format!("{RELEASED:?} init d{{0..5}}; {RELEASED:?} mount mnt")).ok();
    let mut files = Files::sample(&pool, "files", 8);
    pool.unmount();
    pool.mounted_without(&[], || files.write("later", MIB));

    rot(&pool);
    fails_to_repair(&pool, "mount -o remount,bind,ro d1; peelfs scrub --json");
    pool.sh("mount -o remount,bind,rw d1").ok();
    assert_eq!(pool.status()["margin"], 1);

    // Its records are now followed by notes, and its drives hold ballast.
    pool.sh(&format!("{RELEASED:?} mount mnt")).ok();
    files.write("last", MIB);
    files.verify();
    pool.sh(&format!("{RELEASED:?} scrub; {RELEASED:?} unmount mnt")).ok();
    without_each(&pool, &[vec![0, 2]], || files.verify());
}
