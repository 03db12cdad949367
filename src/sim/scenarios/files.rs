//! Files in unusual states.

use libc::S_IFREG;

use super::support::{crash, create, names, read};
use crate::fs::{Error, ROOT, Rename, SetAttr, Writer};
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::store::Access;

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
fn nothing_is_accepted_once_the_last_commit_has_begun() {
    let mut rig = Rig::plain(15, 3, 1);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let file = create(&fs, "file");
    rig.connect(&[0]);
    assert!(fs.close().is_err());
    rig.connect(&[0, 1, 2]);
    assert!(matches!(fs.write(file, 0, b"late", Writer::Ordinary), Err(Error::Stopped)));
    fs.close().unwrap();
}

#[test]
fn a_lost_tree_node_does_not_hold_up_other_changes() {
    let mut rig = Rig::plain(16, 2, 1);
    rig.tuning.node_bytes = 300;
    let fs = rig.open(Access::ReadWrite).unwrap();
    let name = |n: usize| format!("a name that is long enough to be found again, {n:03}");
    (0..600).for_each(|n| _ = create(&fs, &name(n)));
    fs.close().unwrap();
    // Only in the listing does a name follow the file's type.
    let listed = [&[(S_IFREG >> 12) as u8], name(300).as_bytes()].concat();
    assert!(rig.disks.iter().all(|disk| disk.platter().spoil(&listed) > 0));
    let fs = rig.open(Access::ReadWrite).unwrap();
    // The index by name makes up for it.
    assert_eq!(names(&fs), Vec::from_iter((0..600).map(name)));
    fs.remove(ROOT, name(300).as_bytes(), false).unwrap();
    fs.write(create(&fs, "new"), 0, &noise(4, 200_000), Writer::Ordinary).unwrap();
    fs.checkpoint().unwrap();
    let fs = crash(&mut rig, fs);
    assert_eq!(read(&fs, "new").unwrap(), noise(4, 200_000));
    assert!(matches!(read(&fs, &name(300)), Err(Error::NotFound)));
}
