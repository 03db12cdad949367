//! Drives that run out of space or inodes behind the pool's back, and a daemon that runs short.

use std::sync::Arc;
use std::time::Duration;

use libc::S_IFREG;

use super::support::{FILE_BYTES, create, errors, idle, read, states, twenty_files};
use crate::clock;
use crate::drive::sim::{Fault, Quirks};
use crate::fs::{Error, Fs, NewFile, ROOT, Writer};
use crate::planted::Bug;
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::store::{self, Access, DriveState, Policy};
use crate::upkeep::Upkeep;

const CHUNK: usize = 20_000;

fn with_quirks(seed: u64, sizes: &[u64], tolerate: usize, quirks: Quirks) -> Rig {
    let rig = Rig::new(seed, sizes, Policy::Auto { tolerate });
    rig.disks.iter().for_each(|disk| disk.platter().quirks = quirks);
    rig
}

/// Appends to a file until that is refused, calling `between` before each write. Returns the bytes
/// that were accepted.
fn fill(fs: &Fs, name: &str, mut between: impl FnMut(usize)) -> Vec<u8> {
    let (file, mut accepted) = (create(fs, name), Vec::new());
    loop {
        between(accepted.len() / CHUNK);
        let chunk = noise(accepted.len() as u64, CHUNK);
        match fs.write(file, accepted.len() as u64, &chunk, Writer::Ordinary) {
            Ok(()) => accepted.extend(chunk),
            Err(Error::NoSpace) => return accepted,
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
fn what_was_accepted_is_kept_when_drives_fill_and_the_pool_still_mounts_and_deletes() {
    for (seed, crowded_at) in (50..).zip([0, 7, 33, 60, usize::MAX].repeat(4)) {
        let (reports_late, errs_late) = (seed % 2 == 0, seed / 2 % 2 == 0);
        let quirks = Quirks { copies_on_write: true, reports_late, errs_late, ..Quirks::default() };
        let mut rig = with_quirks(seed, &[3 << 20; 3], 1, quirks);
        let fs = rig.open(Access::ReadWrite).unwrap();
        let accepted = fill(&fs, "file", |chunks| {
            let crowded = rig.disks.iter().filter(|_| chunks == crowded_at);
            crowded.for_each(|disk| disk.platter().arm(0, Fault::Full));
        });
        fs.close().unwrap();

        let fs = rig.open(Access::ReadWrite).unwrap();
        assert!(read(&fs, "file").unwrap() == accepted, "seed {seed}");
        fs.remove(ROOT, b"file", false).unwrap();
        fs.give_back().unwrap();
        assert_eq!((states(&fs), errors(&fs)), (vec![DriveState::Online; 3], vec![0; 3]));
        assert!(fs.space().available + 400_000 >= accepted.len() as u64 || crowded_at < usize::MAX);
    }
}

#[test]
fn running_out_of_inodes_is_refused_in_time_and_named_and_deleting_helps() {
    let mut rig =
        with_quirks(70, &[64 << 20; 6], 2, Quirks { inodes: Some(48), ..Quirks::default() });
    rig.tuning.column_bytes = (256 << 10, 256 << 10);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let offered = fs.space().available;
    let accepted = fill(&fs, "file", |_| {});
    assert!(accepted.len() as u64 >= offered && offered > 20 << 20, "{offered}");
    assert!(fs.store().health().warnings[0].contains("/disk0 has run out of inodes"));
    fs.close().unwrap();

    let fs = rig.open(Access::ReadWrite).unwrap();
    assert!(read(&fs, "file").unwrap() == accepted);
    fs.remove(ROOT, b"file", false).unwrap();
    assert!(fill(&fs, "again", |_| {}).len() > accepted.len() * 8 / 10);
}

#[test]
fn a_pool_that_is_mounted_without_a_drive_keeps_its_reserve() {
    let mut rig = with_quirks(71, &[8 << 20; 3], 2, Quirks::default());
    rig.tuning.ballast_bytes = (2 << 20, 2 << 20);
    let fs = rig.open(Access::ReadWrite).unwrap();
    create(&fs, "file");
    fs.fsync().unwrap();
    let whole = fs.store().free_space().reserve;
    rig.disks[2].platter().arm(0, Fault::Leave { yanked: false });
    create(&fs, "without the drive");
    fs.close().unwrap();

    let fs = rig.open(Access::ReadWrite).unwrap();
    create(&fs, "after the mount");
    fs.fsync().unwrap();
    assert!(whole > 2_000_000, "{whole}");
    assert_eq!(fs.store().free_space().reserve, whole);
}

#[test]
fn a_write_is_refused_if_the_space_that_is_freed_for_it_never_turns_up() {
    let mut rig = with_quirks(72, &[3 << 20; 3], 1, Quirks::default());
    let fs = rig.open(Access::ReadWrite).unwrap();

    Bug::ReclaimNothing.plant();
    let accepted = fill(&fs, "file", |_| {});
    Bug::remove();
    assert!(read(&fs, "file").unwrap() == accepted);
}

/// A 4+2 pool that was filled with small files, of which every third has been deleted.
fn thinned(seed: u64) -> (Rig, Arc<Fs>) {
    let mut rig = with_quirks(seed, &[4 << 20; 6], 2, Quirks::default());
    // In shorter segments, headers and padding would take most of what compaction gains.
    (rig.tuning.stripe_pages, rig.tuning.column_bytes) = (4, (64 << 10, 64 << 10));
    let fs = rig.open(Access::ReadWrite).unwrap();
    let write = |name: &String| {
        let file = fs.create(ROOT, Some(name.as_bytes()), &NewFile::new(S_IFREG, (0, 0)))?;
        fs.write(file.ino, 0, &[1; CHUNK], Writer::Ordinary)
    };
    let names: Vec<_> =
        (0..).map(|n| format!("{n}")).take_while(|name| write(name).is_ok()).collect();
    names.iter().step_by(3).for_each(|name| fs.remove(ROOT, name.as_bytes(), false).unwrap());
    fs.give_back().unwrap();
    (rig, fs)
}

#[test]
fn dead_space_is_reclaimed_while_idle_and_offered_only_if_it_can_be_had() {
    let fits = [false, true].map(|is_idle| {
        let (rig, fs) = thinned(71);
        if is_idle {
            idle(&fs);
        }
        rig.connect(&[0, 1, 2, 3]);
        fs.store().check_drives();
        let (offered, fits) = (fs.space().available, fill(&fs, "more", |_| {}).len() as u64);
        assert!(fits + CHUNK as u64 >= offered, "{fits} of {offered}");
        fits
    });
    assert!(fits[0] < 500_000 && fits[1] > 1_400_000, "{fits:?}");
}

#[test]
fn a_small_drive_makes_small_segments_only_while_it_takes_part() {
    let mut rig = with_quirks(72, &[1 << 40, 1 << 40, 1 << 40, 1 << 20], 2, Quirks::default());
    rig.tuning.column_bytes.1 = 4 << 20;
    let fs = rig.open(Access::ReadWrite).unwrap();
    let file = create(&fs, "file");
    (0..100).for_each(|n| fs.write(file, n * 100_000, &[1; 100_000], Writer::Ordinary).unwrap());
    fs.checkpoint().unwrap();
    let [large, small] = [0, 3]
        .map(|index| fs.store().live_columns(fs.store().health().drives[index].id.unwrap()).len());
    assert!(small > 0 && large <= small + 5, "{large} files against {small}");
}

#[test]
fn a_shortage_of_descriptors_is_no_drives_fault_and_no_loss() {
    let mut rig = twenty_files(73);
    let run_short = |rig: &Rig, seconds| {
        let fault = Fault::Shortage(Duration::from_secs(seconds));
        rig.disks.iter().for_each(|disk| disk.platter().arm(0, fault));
    };
    run_short(&rig, 60);
    let refusal = rig.open_store(Access::ReadWrite).err().unwrap().to_string();
    assert!(refusal.contains("Too many open files"), "{refusal}");
    clock::sleep(Duration::from_secs(60));

    let fs = rig.open(Access::ReadWrite).unwrap();
    run_short(&rig, 1);
    assert_eq!(read(&fs, "1").unwrap(), noise(1, FILE_BYTES));
    run_short(&rig, 600);
    assert!(matches!(read(&fs, "2"), Err(Error::Store(store::Error::OutOfReach { .. }))));
    create(&fs, "new");
    assert!(fs.fsync().is_err());

    clock::sleep(Duration::from_secs(600));
    fs.fsync().unwrap();
    assert_eq!(Upkeep::new(fs.clone()).scrub().unwrap().failure(), None);
    assert_eq!((states(&fs), errors(&fs)), (vec![DriveState::Online; 6], vec![0; 6]));
}

#[test]
fn a_drive_without_space_for_a_record_does_not_keep_the_others_awake() {
    let quirks = Quirks { copies_on_write: true, ..Quirks::default() };
    let mut rig = with_quirks(74, &[4 << 20; 3], 1, quirks);
    let fs = rig.open(Access::ReadWrite).unwrap();
    rig.disks[0].platter().take_all_space_for_good();
    create(&fs, "file");
    idle(&fs);
    assert_eq!(fs.store().health().drives[0].note.as_deref(), Some("it is full"));

    let records =
        || ["commit-a", "commit-b"].map(|record| rig.disks[1].platter().file(record).clone());
    let before = records();
    idle(&fs);
    assert!(records() == before && errors(&fs) == [0; 3]);

    rig.disks[0].platter().recover();
    idle(&fs);
    assert_eq!(states(&fs), [DriveState::Online; 3]);
}

#[test]
fn one_drive_that_others_fill_under_a_write_costs_no_margin() {
    for errs_late in [false, true] {
        let mut rig = with_quirks(75, &[8 << 20; 3], 1, Quirks { errs_late, ..Quirks::default() });
        let fs = rig.open(Access::ReadWrite).unwrap();
        let file = create(&fs, "file");
        fs.write(file, 0, &noise(0, CHUNK), Writer::Ordinary).unwrap();
        fs.checkpoint().unwrap();

        rig.disks[1].platter().arm(0, Fault::Full);
        fs.write(file, CHUNK as u64, &noise(1, 5 * CHUNK), Writer::Ordinary).unwrap();
        fs.checkpoint().unwrap();
        assert_eq!(fs.store().health().margin, 1);
    }
}
