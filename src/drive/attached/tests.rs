//! A drive on a real directory, with real threads.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::drive::Drive;
use super::status::{Condition, DriveCounters};
use crate::drive::buffer::{Buffer, PAGE};
use crate::drive::dir::directory;
use crate::drive::error::is_shortage;
use crate::drive::label::{DriveId, Label, PoolId};
use crate::drive::queue::{Limits, Peers};

/// Longer than any test takes, even on a loaded machine.
const LONG: Duration = Duration::from_secs(120);
const FILE: &str = "folder/file";

fn attach(path: &Path) -> Arc<Drive> {
    let volume = directory(path);
    volume.claim(Label { pool: PoolId([1; 16]), drive: DriveId([2; 16]) }).unwrap();
    Drive::new(volume.attach().unwrap().unwrap(), &Peers::new(LONG))
}

/// How many handles this process has at or below a path.
fn handles_under(path: &Path) -> usize {
    let path = path.canonicalize().unwrap();
    let handles = std::fs::read_dir("/proc/self/fd").unwrap().flatten();
    handles.filter(|fd| fd.path().read_link().is_ok_and(|target| target.starts_with(&path))).count()
}

/// Writes a page without syncing it, and checks that this leaves handles open.
fn write_unsynced(drive: &Drive) {
    let written = drive.write(PAGE, |medium| {
        medium.write(FILE, 0, &Buffer::padded(b"kept", PAGE))?;
        Ok(handles_under(medium.path()))
    });
    assert!(written.wait().unwrap() > 0);
}

fn wait_until(what: &str, condition: impl Fn() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < LONG, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[test]
fn an_idle_drive_closes_its_handles_and_opens_them_again_on_use() {
    let top = tempfile::tempdir().unwrap();
    let drive = attach(top.path());
    write_unsynced(&drive);
    wait_until("the handles are closed", || handles_under(top.path()) == 0);

    let page = drive.read(PAGE, |medium| {
        let mut page = Buffer::new(PAGE);
        medium.read(FILE, 0, &mut page).map(|_| page)
    });
    assert!(page.wait().unwrap().starts_with(b"kept"));
    assert_eq!(drive.condition(), Condition::Good);
}

#[test]
fn a_sync_that_fails_while_the_drive_is_idle_fails_the_writers_own_sync() {
    let top = tempfile::tempdir().unwrap();
    let drive = attach(top.path());

    // A file that was replaced behind the drive's back cannot be synced through the old handle.
    let replaced = drive.write(PAGE, |medium| {
        medium.write(FILE, 0, &Buffer::padded(b"lost", PAGE))?;
        let path = medium.path().join("peelfs").join(FILE);
        std::fs::remove_file(&path).and_then(|()| std::fs::write(&path, ""))
    });
    replaced.wait().unwrap();

    wait_until("the idle sync has failed", || drive.condition() == Condition::Gone);
    assert!(drive.write(0, |medium| medium.sync(FILE)).wait().is_err());
}

#[test]
fn a_lack_of_threads_is_not_held_against_the_drive() {
    Limits { threads: 0, ..Limits::NONE }.impose();
    let top = tempfile::tempdir().unwrap();
    let drive = attach(top.path());

    assert!(is_shortage(&drive.measure(None).wait().unwrap_err()));
    assert!(is_shortage(&drive.check().wait().unwrap_err()));
    assert_eq!((drive.condition(), drive.counters()), (Condition::Good, DriveCounters::default()));
}
