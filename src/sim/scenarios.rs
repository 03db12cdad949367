//! Stories too particular for random runs to tell.

use std::sync::Arc;

use libc::S_IFREG;

use super::Rig;
use super::operation::noise;
use crate::drive::sim::Image;
use crate::fs::{Error, Fs, Ino, NewFile, ROOT, Rename, SetAttr, Writer};
use crate::store::{self, Access, DriveState, Policy};
use crate::upkeep::Upkeep;

fn create(fs: &Fs, name: &str) -> Ino {
    fs.create(ROOT, Some(name.as_bytes()), &NewFile::new(S_IFREG | 0o644, (0, 0))).unwrap().ino
}

fn names(fs: &Fs) -> Vec<String> {
    let entries = fs.readdir(ROOT, 0, usize::MAX).unwrap().into_iter();
    entries.map(|entry| String::from_utf8(entry.name).unwrap()).collect()
}

/// Mounts on some drives, makes a file, and unmounts.
fn visit(rig: &mut Rig, present: &[usize], access: Access, name: &str) {
    rig.connect(present);
    let fs = rig.open(access).unwrap();
    fs.write(create(&fs, name), 0, &noise(0, 50_000), Writer::Ordinary).unwrap();
    fs.close().unwrap();
}

fn states(fs: &Fs) -> Vec<DriveState> {
    fs.store().health().drives.iter().map(|drive| drive.state).collect()
}

fn crash(rig: &mut Rig, fs: Arc<Fs>) -> Arc<Fs> {
    fs.store().close();
    rig.disks.iter().for_each(|disk| disk.platter().cut());
    rig.open(Access::ReadWrite).unwrap()
}

#[test]
fn half_a_pool_writes_only_if_it_saw_the_other_half_leave() {
    let mut rig = Rig::plain(0, 4, 2);
    let fs = rig.open(Access::ReadWrite).unwrap();
    rig.connect(&[0, 1]);
    create(&fs, "after");
    fs.close().unwrap();
    assert!(!rig.open(Access::ReadWrite).unwrap().store().is_read_only());
    rig.connect(&[2, 3]);
    let stale = rig.open(Access::ReadWrite).unwrap();
    assert!(stale.store().health().read_only.unwrap().contains("/disk0, /disk1"));
    assert!(matches!(
        stale.remove(ROOT, b"x", false),
        Err(Error::Store(store::Error::ReadOnly(_)))
    ));
    rig.connect(&[0, 1, 2, 3]);
    assert_eq!(names(&rig.open(Access::ReadWrite).unwrap()), ["after"]);
}

#[test]
fn forced_branches_are_never_merged() {
    let mut rig = Rig::plain(1, 4, 2);
    visit(&mut rig, &[0, 1, 2, 3], Access::ReadWrite, "both");
    visit(&mut rig, &[0, 1], Access::Force, "left");
    visit(&mut rig, &[2, 3], Access::Force, "right");
    rig.connect(&[0, 1, 2, 3]);
    assert!(matches!(rig.open_store(Access::Force), Err(store::Error::Diverged(_))));
    rig.connect(&[0, 1]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    rig.connect(&[0, 1, 2, 3]);
    Upkeep::new(fs.clone()).heal().unwrap();
    assert_eq!(states(&fs)[1..3], [DriveState::Online, DriveState::Foreign]);
    assert_eq!(names(&fs), ["both", "left"]);
    fs.close().unwrap();
    rig.connect(&[2, 3]);
    assert_eq!(names(&rig.open(Access::ReadWrite).unwrap()), ["both", "right"]);
}

#[test]
fn a_commit_that_was_never_acknowledged_is_not_a_branch() {
    let mut rig = Rig::plain(2, 2, 1);
    rig.tuning.carried_bytes = 32 << 10;
    let fs = rig.open(Access::ReadWrite).unwrap();
    create(&fs, "unacknowledged");
    let before = rig.disks[1].platter().image();
    // Enough for the first drive to write and sync its record.
    rig.power.lock().left = Some(3);
    assert!(fs.fsync().is_err());
    rig.power.lock().left = None;
    rig.disks[1].platter().restore(before);
    rig.connect(&[0]);
    assert_eq!(names(&rig.open(Access::ReadOnly).unwrap()), ["unacknowledged"]);
    rig.connect(&[1]);
    assert!(names(&rig.open(Access::ReadOnly).unwrap()).is_empty());
    visit(&mut rig, &[1], Access::Force, "forced");
    rig.connect(&[0, 1]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    Upkeep::new(fs.clone()).heal().unwrap();
    assert_eq!((names(&fs), fs.store().health().margin), (vec!["forced".to_owned()], 1));
}

#[test]
fn a_daemon_that_finds_another_ones_record_stops_writing() {
    let mut rig = Rig::plain(3, 3, 1);
    let first = rig.open(Access::ReadWrite).unwrap();
    visit(&mut rig, &[0, 1, 2], Access::ReadWrite, "second");
    create(&first, "first");
    assert!(first.fsync().is_err());
    assert!(first.store().health().read_only.unwrap().contains("another mount"));
    assert_eq!(names(&rig.open(Access::ReadWrite).unwrap()), ["second"]);
}

#[test]
fn a_returning_drive_is_given_only_what_it_missed() {
    let mut rig = Rig::plain(4, 6, 2);
    let fs = rig.open(Access::ReadWrite).unwrap();
    fs.write(create(&fs, "old"), 0, &noise(1, 4 << 20), Writer::Ordinary).unwrap();
    fs.close().unwrap();
    visit(&mut rig, &[0, 1, 2, 3, 4], Access::ReadWrite, "new");
    rig.connect(&[0, 1, 2, 3, 4, 5]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    Upkeep::new(fs.clone()).heal().unwrap();
    assert!(fs.store().health().drives[5].bytes_written < 200_000);
}

#[test]
fn a_drive_being_replaced_keeps_up_the_margin() {
    let mut rig = Rig::plain(5, 4, 1);
    visit(&mut rig, &[0, 1, 2, 3], Access::ReadWrite, "file");
    let fs = rig.open(Access::ReadWrite).unwrap();
    let upkeep = Upkeep::new(fs.clone());
    upkeep.replace_drive("/disk0".as_ref(), rig.add_disk(64 << 20)).unwrap();
    assert_eq!(fs.store().health().margin, 1);
    rig.disks[1].platter().restore(Image::default());
    assert_eq!(upkeep.finish().unwrap().damaged.len(), 0);
    assert_eq!(fs.store().take_retired(), [std::path::Path::new("/disk0")]);
    assert_eq!(
        fs.read(fs.lookup(ROOT, b"file").unwrap().ino, 0, 50_000).unwrap(),
        noise(0, 50_000)
    );
}

#[test]
fn a_replacement_that_is_too_small_is_refused_and_left_blank() {
    let mut rig = Rig::plain(6, 2, 1);
    visit(&mut rig, &[0, 1], Access::ReadWrite, "file");
    let upkeep = Upkeep::new(rig.open(Access::ReadWrite).unwrap());
    let small = rig.add_disk(64 << 10);
    let error = upkeep.replace_drive("/disk0".as_ref(), small.clone()).unwrap_err();
    assert!(error.to_string().contains("must take"), "{error}");
    assert!(crate::drive::Volume::attach(&*small).unwrap().is_none());
}

#[test]
fn an_open_file_outlives_its_name_but_not_a_crash() {
    let mut rig = Rig::plain(7, 3, 1);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let file = create(&fs, "open");
    fs.hold(file);
    fs.write(file, 0, &noise(2, 100_000), Writer::Ordinary).unwrap();
    fs.remove(ROOT, b"open", false).unwrap();
    fs.checkpoint().unwrap();
    assert_eq!(fs.read(file, 0, 100_000).unwrap(), noise(2, 100_000));
    let fs = crash(&mut rig, fs);
    assert!(fs.reap_all());
    assert!(matches!(fs.getattr(file), Err(Error::NotFound)));
    fs.audit().unwrap();
}

#[test]
fn a_file_of_many_extents_is_cut_shared_and_deleted_in_steps() {
    let fs = Rig::plain(8, 3, 1).open(Access::ReadWrite).unwrap();
    let (file, copy) = (create(&fs, "file"), create(&fs, "copy"));
    (0..3000).for_each(|n| fs.write(file, 4 * n, b"ab", Writer::Ordinary).unwrap());
    fs.checkpoint().unwrap();
    let mut done = 0;
    while let step @ 1.. = fs.copy_range((file, done), (copy, done), u64::MAX).unwrap() {
        done += step;
    }
    for size in [5, 12_000] {
        fs.setattr(file, &SetAttr { size: Some(size), ..SetAttr::default() }).unwrap();
    }
    assert_eq!(fs.read(file, 0, 12_000).unwrap(), [&b"ab\0\0a"[..], &[0; 11_995]].concat());
    assert_eq!(fs.read(copy, 0, 12_000).unwrap(), b"ab\0\0".repeat(3000)[..11_998]);
    assert_eq!(
        (fs.seek_hole(copy, 4).unwrap(), fs.seek_data(copy, 6).unwrap()),
        (Some(6), Some(8))
    );
    fs.audit().unwrap();
    fs.remove(ROOT, b"copy", false).unwrap();
    fs.audit().unwrap();
}

#[test]
fn a_listing_meets_each_lasting_name_once_while_the_directory_changes() {
    let fs = Rig::plain(9, 3, 1).open(Access::ReadWrite).unwrap();
    let lasting: Vec<_> = (0..50).map(|n| format!("lasting{n}")).collect();
    lasting.iter().for_each(|name| _ = create(&fs, name));
    let (mut met, mut cookie) = (Vec::new(), 0);
    while let [entry] = &fs.readdir(ROOT, cookie, 1).unwrap()[..] {
        met.push(String::from_utf8(entry.name.clone()).unwrap());
        cookie = entry.cookie;
        create(&fs, "new");
        let over = lasting[met.len() * 7 % 50].as_bytes();
        fs.rename((ROOT, b"new"), (ROOT, over), Rename::Replace).unwrap();
    }
    assert_eq!(met, lasting);
}

#[test]
fn a_full_pool_refuses_at_once_keeps_all_and_gives_all_back() {
    let mut rig = Rig::new(10, &[4 << 20; 6], Policy::Auto { tolerate: 2 });
    let mut fs = rig.open(Access::ReadWrite).unwrap();
    let mut capacities = Vec::new();
    for round in 0..3 {
        let (file, chunk) = (create(&fs, "fill"), |n: u64| noise(n + round, 30_000));
        let refused = |&n: &u64| match fs.write(file, n * 30_000, &chunk(n), Writer::Ordinary) {
            Err(Error::NoSpace) => true,
            written => written.map(|()| false).unwrap(),
        };
        let count = (0..).find(refused).unwrap();
        fs.fsync().unwrap();
        fs = crash(&mut rig, fs);
        assert!((0..count).all(|n| fs.read(file, n * 30_000, 30_000).unwrap() == chunk(n)));
        fs.remove(ROOT, b"fill", false).unwrap();
        capacities.push(count);
    }
    assert!(
        capacities.iter().all(|&count| count.abs_diff(capacities[0]) <= 8 && count > 350),
        "{capacities:?}"
    );
}
