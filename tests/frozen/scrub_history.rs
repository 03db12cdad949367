//! The notes on past scrubs: in the pool under `scrubs/`, and in one that release 0.1.0 also uses.

use std::fs;

use serde_json::json;

use crate::harness::{Need, are_met};
use crate::reader::{Record, Wire, checksum};
use crate::thawed::Thawed;
use crate::upgrades::RELEASED;

/// Moves the time since which the pool has not been checked in full back by 2^28 seconds, or 8 years.
fn age(pool: &Thawed) {
    let since = Record::newest(&pool.drives()).scrub_history.unwrap().unchecked_since;
    for drive in pool.drives() {
        for file in ["peelfs/commit-a", "peelfs/commit-b"].map(|name| drive.join(name)) {
            let mut record = fs::read(&file).unwrap();
            let frame = 64 + Wire(&record[36..]).u32() as usize;
            let notes = frame + 12..frame + 12 + Wire(&record[frame..]).u32() as usize;

            // A number's fifth byte holds its bits from the 28th on.
            let mut wire = Wire(&record[notes.clone()]);
            let history = (0..wire.num().count_ones()).map(|_| wire.blob()).last().unwrap();
            assert!(Wire(history).num() <= since);
            let fifth = notes.end - history.len() + 4;
            record[fifth] -= 1;

            let sum = checksum(Wire(&record[48..]).u64(), &record[notes]);
            record[frame + 4..frame + 12].copy_from_slice(&sum.to_le_bytes());
            fs::write(file, record).unwrap();
        }
    }
}

#[test]
fn both_readers_find_the_frozen_scrub_and_only_a_whole_one_ends_being_overdue() {
    let pool = Thawed::pool("scrubs", "scrubbed");
    let history = Record::newest(&pool.drives()).scrub_history.unwrap();
    let last = history.last.unwrap();
    assert!(history.unchecked_since < last.ended && !last.is_unfinished);
    assert_eq!((last.repaired, last.errors, last.unchecked_drives), (4096, 1, 1));

    age(&pool);
    pool.import();
    let status = pool.json("peelfs status --json");
    let expected = json!({
        "ended": last.ended, "result": "incomplete", "checked": last.checked, "repaired": 4096,
        "errors": 1, "damaged": last.damaged, "unreachable": last.unreachable, "unchecked_drives": 1,
    });
    assert_eq!((&status["last_scrub"], &status["state"]), (&expected, &json!("healthy")));
    pool.sh("peelfs status").exits(0).says(&["A scrub is overdue"]);
    let overdue = || pool.sh("peelfs status --prometheus | grep ^peelfs_scrub_overdue").ok();
    assert!(overdue().ends_with("} 1\n"));

    pool.pull(&pool.drives()[..1]);
    pool.sh("peelfs scrub").ok();
    pool.put_back();
    pool.sh("peelfs heal").ok();
    assert!(overdue().ends_with("} 1\n"));
    pool.sh("peelfs scrub").ok();
    assert!(overdue().ends_with("} 0\n"));
}

#[test]
fn the_last_release_opens_a_pool_that_has_the_notes() {
    if !are_met(&[Need::Fuse, Need::Root, Need::Tool(RELEASED)]) {
        return;
    }
    let pool = Thawed::pool("v1", "4+2");
    pool.import();
    let status = pool.json("peelfs status --json");
    assert_eq!((&status["last_scrub"], &status["scrub_overdue"]), (&json!(null), &json!(false)));

    pool.sh("peelfs scrub").ok();
    let record = Record::newest(&pool.drives());
    assert!(record.features == 0 && record.scrub_history.unwrap().last.is_some());
    pool.sh(&format!("{RELEASED:?} scrub")).ok();
    pool.assert_holds(None, "files");
}
