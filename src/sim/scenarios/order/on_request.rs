//! What `compact` does for scattered files.

use std::sync::Arc;

use super::torrent::{BYTES, PIECE, PIECES, contents, download, pool, runs, shuffled_pieces, used};
use crate::drive::sim::Fault;
use crate::fs::{Fs, Ino, ROOT, Writer};
use crate::sim::operation::noise;
use crate::sim::scenarios::support::{crash, create, read};
use crate::upkeep::{Outcome, Upkeep};

fn compact(fs: &Arc<Fs>) -> Outcome {
    Upkeep::new(fs.clone()).compact().unwrap()
}

fn share_piece(fs: &Fs, (from, piece): (Ino, usize), (to, place): (Ino, usize)) {
    let (source, target) = ((from, (piece * PIECE) as u64), (to, (place * PIECE) as u64));
    assert_eq!(fs.copy_range(source, target, PIECE as u64).unwrap(), PIECE as u64);
}

#[test]
fn a_scattered_file_is_sorted_once_and_takes_no_more_space() {
    let (mut rig, fs) = pool(64 << 20);
    // The search has to find the file behind several batches of keys.
    (0..700).for_each(|n| _ = create(&fs, &n.to_string()));
    let file = download(&fs, "file");
    let (before, attributes) = (used(&fs), fs.getattr(file).unwrap());

    let outcome = compact(&fs);
    assert_eq!((outcome.sorted, outcome.remarks.len(), runs(&fs, file)), (BYTES as u64, 0, 1));
    assert!(used(&fs) <= before);
    assert_eq!(fs.getattr(file).unwrap().ctime, attributes.ctime);

    let fs = crash(&mut rig, fs);
    assert!(read(&fs, "file").unwrap() == contents());
    assert_eq!((compact(&fs).sorted, runs(&fs, file)), (0, 1));
    fs.audit().unwrap();
}

#[test]
fn files_that_share_blocks_in_different_orders_stay_shared_and_come_to_rest() {
    let (_rig, fs) = pool(64 << 20);
    let (first, second) = (download(&fs, "first"), create(&fs, "second"));
    // The second file has each piece twice, so it also shares blocks with itself.
    let order = [shuffled_pieces(3), shuffled_pieces(4)].concat();
    for (place, &piece) in order.iter().enumerate() {
        share_piece(&fs, (first, piece), (second, place));
    }
    fs.give_back().unwrap();
    let (before, expected) = (used(&fs), read(&fs, "second").unwrap());

    assert_eq!((compact(&fs).sorted, runs(&fs, first)), (BYTES as u64, 1));
    assert_eq!(compact(&fs).sorted, 0);
    assert!(used(&fs) <= before);
    assert!(read(&fs, "first").unwrap() == contents() && read(&fs, "second").unwrap() == expected);

    // Now the blocks go with their first places in the second file.
    fs.remove(ROOT, b"first", false).unwrap();
    assert_eq!([compact(&fs).sorted, compact(&fs).sorted], [BYTES as u64, 0]);
    assert!(read(&fs, "second").unwrap() == expected);
    fs.audit().unwrap();
}

#[test]
fn a_few_overwrites_are_not_worth_sorting_for() {
    let (_rig, fs) = pool(64 << 20);
    let file = create(&fs, "file");
    fs.write(file, 0, &noise(0, 3 * BYTES), Writer::Ordinary).unwrap();
    fs.checkpoint().unwrap();
    (1..3).for_each(|n| fs.write(file, n * BYTES as u64, b"new", Writer::Ordinary).unwrap());
    assert_eq!((compact(&fs).sorted, runs(&fs, file)), (0, 5));
}

#[test]
fn compacting_keeps_in_order_what_was_in_order() {
    let (rig, fs) = pool(64 << 20);
    let (file, doomed) = (create(&fs, "file"), create(&fs, "doomed"));
    // Later segments get more dead space, and so are the better ones to compact.
    for piece in 0..PIECES {
        let offset = piece * PIECE;
        fs.write(file, offset as u64, &[1; PIECE], Writer::Ordinary).unwrap();
        fs.write(doomed, offset as u64, &vec![2; 6000 + 200 * piece], Writer::Ordinary).unwrap();
        fs.checkpoint().unwrap();
    }
    fs.remove(ROOT, b"doomed", false).unwrap();

    // Without a drive nothing is sorted, so this is the work of compaction alone.
    rig.connect(&[0, 1, 2, 3, 4]);
    fs.store().check_drives();
    let outcome = compact(&fs);
    assert_eq!((outcome.sorted, runs(&fs, file)), (0, 1));
}

#[test]
fn nothing_is_sorted_while_a_drive_is_away_or_full_or_a_file_is_unreadable() {
    for trouble in ["degraded", "drives are too full", "could not be read"] {
        let (rig, fs) = pool(64 << 20);
        let file = download(&fs, "file");
        match trouble {
            "degraded" => rig.connect(&[0, 1, 2, 3, 4]),
            "drives are too full" => rig.disks[0].platter().arm(0, Fault::Full),
            _ => {
                let column = |drive: usize| {
                    let id = fs.store().health().drives[drive].id.unwrap();
                    let segment = fs.addresses(file).unwrap()[0].segment.to_string();
                    let mut names = fs.store().live_columns(id).into_iter().map(|(name, _)| name);
                    names.find(|name| name.contains(&segment)).unwrap()
                };
                for (drive, name) in (0..6).map(column).enumerate().collect::<Vec<_>>() {
                    rig.disks[drive].platter().file(&name).fill(7);
                }
            }
        }
        fs.store().check_drives();
        fs.store().measure();

        let outcome = compact(&fs);
        assert_eq!(outcome.sorted, 0, "{trouble}");
        assert!(outcome.remarks.concat().contains(trouble), "{trouble}: {outcome:?}");
    }
}

#[test]
fn sorting_reclaims_its_old_copies_as_it_goes_and_leaves_a_full_pool_alone() {
    let (_rig, fs) = pool(4 << 20);
    let files: Vec<_> = (0..5).map(|n| download(&fs, &n.to_string())).collect();
    let filler = create(&fs, "filler");
    let fill = |n: &u64| fs.write(filler, n * 50_000, &[1; 50_000], Writer::Ordinary);
    (0..).find(|n| fill(n).is_err());

    let outcome = compact(&fs);
    assert!(outcome.sorted == 0 && outcome.remarks.concat().contains("the pool is too full"));

    fs.remove(ROOT, b"filler", false).unwrap();
    fs.give_back().unwrap();
    let available = fs.space().available;
    let outcome = compact(&fs);
    assert!(outcome.sorted > available && outcome.remarks.is_empty(), "{available} {outcome:?}");
    assert!(files.iter().all(|&file| runs(&fs, file) <= 3));
    assert_eq!(compact(&fs).sorted, 0);
}

#[test]
fn the_power_may_fail_anywhere_in_a_sort() {
    for writes in (1..).step_by(23) {
        let (mut rig, fs) = pool(64 << 20);
        let file = download(&fs, "file");
        rig.power.lock().left = Some(writes);
        drop(Upkeep::new(fs.clone()).compact());
        let has_failed = rig.power.lock().is_off();

        rig.power.lock().left = None;
        let fs = crash(&mut rig, fs);
        assert!(read(&fs, "file").unwrap() == contents());
        fs.audit().unwrap();

        if !has_failed {
            return assert!(writes > 200 && runs(&fs, file) == 1);
        }
    }
}
