//! What an operation costs must not follow the size of the pool, and nothing may go unnoticed for it.

use std::sync::Arc;

use super::support::{create, errors, idle, read};
use crate::counted::Step;
use crate::drive::Volume;
use crate::drive::sim::Fault;
use crate::fs::{Fs, Writer};
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::store::{Access, Policy};
use crate::upkeep::Upkeep;

const FOLDERS: u64 = 8;
const FILE_BYTES: usize = 100_000;

fn write(fs: &Fs, name: &str, bytes: &[u8]) {
    let file = create(fs, name);
    for (offset, chunk) in (0..).step_by(50_000).zip(bytes.chunks(50_000)) {
        fs.write(file, offset, chunk, Writer::Ordinary).unwrap();
    }
}

/// A closed 2+1 pool with one file in each of its folders, named by its number. A probe lists only
/// the newest folder.
fn many_folders() -> Rig {
    let mut rig = Rig::plain(50, 3, 1);
    rig.tuning.files_surveyed_first = 1;
    let fs = rig.open(Access::ReadWrite).unwrap();
    for number in 0..FOLDERS {
        fs.store().skip_to_next_folder();
        write(&fs, &number.to_string(), &noise(number, FILE_BYTES));
        fs.checkpoint().unwrap();
    }
    fs.close().unwrap();
    rig
}

/// The name of the oldest column file on the first disk.
fn oldest_column(rig: &Rig) -> String {
    let medium = rig.disks[0].attach().unwrap().unwrap();
    medium.files(&medium.folders().unwrap()[0]).unwrap().remove(0).0
}

fn assert_whole_without_second_disk(rig: &mut Rig, fs: Arc<Fs>) {
    assert_eq!(fs.store().health().margin, 1);
    fs.close().unwrap();
    rig.connect(&[0, 2]);
    let fs = rig.open(Access::ReadOnly).unwrap();
    for number in 0..FOLDERS {
        assert_eq!(read(&fs, &number.to_string()).unwrap(), noise(number, FILE_BYTES));
    }
}

#[test]
fn a_mount_lists_only_the_newest_files_and_upkeep_finds_a_short_one_among_the_rest() {
    for access in [Access::ReadOnly, Access::ReadWrite] {
        let mut rig = many_folders();
        let name = oldest_column(&rig);
        rig.disks[0].platter().file(&name).pop();

        let mut fs = None;
        let at_mount = Step::ListFile.count_in(|| fs = rig.open(access).ok());
        let fs = fs.unwrap();
        assert!(!fs.store().health().is_surveyed);

        let upkeep = Upkeep::new(fs.clone());
        let later = Step::ListFile.count_in(|| (1..FOLDERS).for_each(|_| assert!(upkeep.step())));
        assert!(at_mount > 0 && later > 4 * at_mount, "{at_mount} and then {later}");
        let health = fs.store().health();
        assert_eq!((health.is_surveyed, health.margin, errors(&fs)), (true, 0, vec![1, 0, 0]));

        if access == Access::ReadWrite {
            idle(&fs);
            assert_whole_without_second_disk(&mut rig, fs);
        }
    }
}

#[test]
fn a_heal_surveys_a_drive_that_has_returned_and_deletes_its_garbage() {
    let mut rig = many_folders();
    let name = oldest_column(&rig);
    let stray = format!("{}99", &name[..name.len() - 2]);
    let medium = rig.disks[0].attach().unwrap().unwrap();
    medium.write(&stray, 0, &[0; 4096]).and_then(|()| medium.remove(&name)).unwrap();
    rig.connect(&[1, 2]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    fs.store().survey();

    rig.connect(&[0, 1, 2]);
    fs.store().probe_all();
    assert!(!fs.store().is_surveyed());
    assert_eq!(Upkeep::new(fs.clone()).heal().unwrap().failure(), None);
    assert_eq!(rig.disks[0].platter().column_bytes(), fs.store().health().drives[0].used);
    assert_whole_without_second_disk(&mut rig, fs);
}

#[test]
fn a_drive_that_dies_during_its_survey_does_not_keep_the_survey_open() {
    let mut rig = many_folders();
    let fs = rig.open(Access::ReadWrite).unwrap();
    rig.disks[0].platter().arm(0, Fault::Dead);

    fs.store().survey();
    let health = fs.store().health();
    assert_eq!((health.is_surveyed, health.margin), (true, 0));
}

#[test]
fn a_replaced_drive_is_kept_until_its_successor_has_been_surveyed() {
    let mut rig = many_folders();
    let fs = rig.open(Access::ReadWrite).unwrap();
    let new = rig.add_disk(64 << 20);
    fs.store().reshaper().replace_drive(rig.disks[0].path(), new).unwrap();
    fs.checkpoint().unwrap();
    for segment in fs.store().repairer().due(|due| due.to_rebuild()) {
        fs.store().repairer().rebuild(segment.id, &mut |_| true).unwrap();
    }
    fs.close().unwrap();

    let fs = rig.open(Access::ReadWrite).unwrap();
    assert!(!fs.store().reshaper().has_drives_to_dismiss());
    fs.store().survey();
    assert!(fs.store().reshaper().has_drives_to_dismiss());
}

/// How many entries of the table are looked at while a mirror with so many full segments is used.
fn visits_in_everyday_use(segments: usize) -> usize {
    const COLUMN: u64 = 256 << 10;
    let mut rig = Rig::plain(51, 2, 1);
    (rig.tuning.stripe_pages, rig.tuning.column_bytes) = (16, (COLUMN, COLUMN));
    // A new base takes a pass over the table, but only once for many commits.
    rig.tuning.table_changes = usize::MAX;
    let fs = rig.open(Access::ReadWrite).unwrap();
    write(&fs, "large", &vec![7; segments * COLUMN as usize]);
    fs.checkpoint().unwrap();

    Step::VisitSegment.count_in(|| {
        for round in 0..4 {
            write(&fs, &round.to_string(), &noise(round, FILE_BYTES));
            fs.fsync().unwrap();
            fs.checkpoint().unwrap();
            assert_eq!(fs.store().health().margin, 1);
            assert!(fs.space().available > 0);
            Upkeep::new(fs.clone()).step();
        }
    })
}

#[test]
fn writes_commits_status_df_and_the_search_for_work_pass_over_no_full_segment() {
    let [small, large] = [8, 72].map(visits_in_everyday_use);
    assert!(large < small + 64, "{small} and {large}");
}

/// How many nodes the walks of the tree come to, and how many it has, as so many files are recoded.
fn visits_in_a_recode(files: usize) -> (usize, usize) {
    let mut rig = Rig::plain(52, 3, 1);
    (rig.tuning.node_bytes, rig.tuning.node_cache) = (500, 16 << 20);
    (rig.tuning.stripe_pages, rig.tuning.column_bytes) = (2, (16 << 10, 16 << 10));
    let fs = rig.open(Access::ReadWrite).unwrap();
    (0..files).for_each(|number| _ = create(&fs, &number.to_string()));

    let upkeep = Upkeep::new(fs.clone());
    upkeep.recode(Policy::Auto { tolerate: 2 }, None).unwrap();
    assert!(fs.store().reshaper().to_restripe().len() > files / 200);
    let visits = Step::VisitNode.count_in(|| assert_eq!(upkeep.finish().unwrap().failure(), None));
    assert!(fs.store().reshaper().to_restripe().is_empty());
    fs.audit().unwrap();
    (visits, fs.nodes(0).unwrap().len())
}

#[test]
fn a_recode_walks_the_tree_once_however_many_segments_that_fills() {
    for (visits, leaves) in [500, 5000].map(visits_in_a_recode) {
        assert!((leaves..2 * leaves).contains(&visits), "{visits} visits for {leaves} leaves");
    }
}
