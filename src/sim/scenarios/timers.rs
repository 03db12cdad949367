//! When changes are committed without anybody asking.

use std::time::Duration;

use super::support::{crash, create, read};
use crate::clock;
use crate::fs::{Fs, Ino, Writer};
use crate::sim::rig::Rig;
use crate::store::Access;

const TICK: Duration = Duration::from_millis(50);
const LINE: &[u8] = b"a line of a log\n";

/// Runs the timer for a while. Returns at how many of its ticks something was written to a drive.
fn pass(rig: &Rig, fs: &Fs, ticks: usize) -> usize {
    let writes = |_: &usize| {
        clock::sleep(TICK);
        let before = rig.power.lock().changes;
        fs.tick();
        rig.power.lock().changes > before
    };
    (0..ticks).filter(writes).count()
}

fn append(fs: &Fs, log: Ino) {
    fs.write(log, fs.getattr(log).unwrap().size, LINE, Writer::Ordinary).unwrap();
}

#[test]
fn a_log_that_gets_a_line_every_half_second_is_committed_every_few_seconds() {
    let mut rig = Rig::plain(0, 6, 2);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let log = create(&fs, "log");

    let line = |_| {
        append(&fs, log);
        pass(&rig, &fs, 10)
    };
    let commits: usize = (0..60).map(line).sum();
    assert!((7..=10).contains(&commits), "{commits} commits in 30 s");

    pass(&rig, &fs, 20);
    assert_eq!(read(&crash(&mut rig, fs), "log").unwrap(), LINE.repeat(60));
}

#[test]
fn a_lone_write_is_committed_at_once_also_after_a_log_has_fallen_quiet() {
    let mut rig = Rig::plain(0, 6, 2);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let log = create(&fs, "log");
    for _ in 0..10 {
        append(&fs, log);
        pass(&rig, &fs, 10);
    }
    pass(&rig, &fs, 80);

    append(&fs, log);
    pass(&rig, &fs, 5);
    assert_eq!(read(&crash(&mut rig, fs), "log").unwrap(), LINE.repeat(11));
}
