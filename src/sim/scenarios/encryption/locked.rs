//! Upkeep of a pool that was opened without its key.

use super::support::{assert_whole, encrypted, write};
use crate::drive::Volume;
use crate::fs::{Error, NewFile, ROOT, Writer};
use crate::sim::rig::passphrase;
use crate::sim::scenarios::support::{create, read};
use crate::store::{self, Access, Unlock};
use crate::upkeep::Upkeep;

#[test]
fn a_drive_is_replaced_without_the_key_and_what_the_record_carried_survives() {
    let mut rig = encrypted(1, 3, 1);
    (rig.tuning.carried_bytes, rig.tuning.table_changes) = (32 << 10, 0);
    let fs = rig.open(Access::ReadWrite).unwrap();
    fs.write(create(&fs, "small"), 0, b"only in the record", Writer::Ordinary).unwrap();
    fs.fsync().unwrap();
    fs.store().close();

    rig.connect(&[0, 1]);
    let new = rig.add_disk(64 << 20);
    let fs = rig.open_with(Access::ReadWrite, Unlock::Locked).unwrap();
    let upkeep = Upkeep::new(fs.clone());
    upkeep.replace_drive(rig.disks[2].path(), new).unwrap();
    assert_eq!(upkeep.finish().unwrap().failure(), None);
    assert_eq!(upkeep.scrub().unwrap().failure(), None);
    assert_eq!(fs.store().health().margin, 1);
    fs.close().unwrap();

    rig.connect(&[1, 3]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    assert_whole(&fs);
    assert_eq!(read(&fs, "small").unwrap(), b"only in the record");
    fs.audit().unwrap();
}

#[test]
fn a_locked_pool_neither_shows_nor_takes_files() {
    let fs = encrypted(1, 2, 1).open_with(Access::ReadWrite, Unlock::Either).unwrap();
    let file = NewFile::new(libc::S_IFREG, (0, 0));
    for result in [fs.lookup(ROOT, b"0"), fs.create(ROOT, Some(b"new"), &file)] {
        assert!(matches!(result, Err(Error::Store(store::Error::NeedsKey))));
    }
}

#[test]
fn a_heal_without_the_key_says_what_it_leaves_for_later() {
    let mut rig = encrypted(1, 4, 1);
    rig.connect(&[0, 1, 2]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    write(&fs, "narrow", 9);
    fs.close().unwrap();
    rig.connect(&[0, 1, 2, 3]);

    let mut heal = |unlock| {
        let fs = rig.open_with(Access::ReadWrite, unlock).unwrap();
        let outcome = Upkeep::new(fs.clone()).heal().unwrap();
        fs.close().map(|()| outcome).unwrap()
    };
    let locked = heal(Unlock::Locked);
    assert!(locked.failure().is_none() && locked.moved == 0, "{locked:?}");
    assert!(matches!(&locked.remarks[..], [remark] if remark.contains("needs the key")));
    assert!(heal(Unlock::With(passphrase("old"))).moved > 0);
}

#[test]
fn an_interrupted_recode_is_said_to_wait_for_the_key_and_not_for_space() {
    let mut rig = encrypted(1, 4, 1);
    let fs = rig.open(Access::ReadWrite).unwrap();
    Upkeep::new(fs.clone()).recode(store::Policy::Auto { tolerate: 2 }, None).unwrap();
    fs.close().unwrap();

    let fs = rig.open_with(Access::ReadWrite, Unlock::Locked).unwrap();
    let why = Upkeep::new(fs).finish().unwrap_err().to_string();
    assert!(why.contains("needs the key") && !why.contains("space"), "{why}");
}

#[test]
fn a_scrub_without_the_key_says_that_it_cannot_name_the_lost_files() {
    let mut rig = encrypted(1, 2, 1);
    let fs = rig.open(Access::ReadOnly).unwrap();
    let block = fs.addresses(fs.lookup(ROOT, b"0").unwrap().ino).unwrap()[0];
    fs.store().close();
    for disk in &rig.disks {
        let mut platter = disk.platter();
        let found = platter.files().find(|(name, _)| name.contains(&block.segment.to_string()));
        let name = found.unwrap().0.to_owned();
        platter.file(&name)[(1 + block.stripe.start as usize) << 12] ^= 1;
    }

    let fs = rig.open_with(Access::ReadWrite, Unlock::Locked).unwrap();
    let outcome = Upkeep::new(fs.clone()).scrub().unwrap();
    assert!(outcome.damaged.is_empty() && fs.store().health().damaged);
    assert!(outcome.failure().unwrap().contains("cannot be named"), "{outcome:?}");
    fs.close().unwrap();

    let outcome = Upkeep::new(rig.open(Access::ReadWrite).unwrap()).scrub().unwrap();
    assert_eq!(outcome.damaged, [std::path::Path::new("/0")]);
}
