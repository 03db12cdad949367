//! Changing a pool's keys.

use super::support::{assert_whole, encrypted, write};
use crate::fs::{Error, Fs, Result};
use crate::sim::rig::{Rig, passphrase};
use crate::store::{self, Access, KeyCost, KeyKind, Unlock};

/// Adds the passphrase `new`, with the help of `old`.
fn add_new(rig: &Rig, fs: &Fs) -> Result<()> {
    let (from, old, new) = (fs.store().key_slots().unwrap(), passphrase("old"), passphrase("new"));
    let slot = from.make_another((rig.pool, &old), (KeyKind::Passphrase, &new), KeyCost::LEAST)?;
    fs.change_key_slots(&from, from.with(slot)?)
}

fn remove_old(fs: &Fs) -> Result<()> {
    let from = fs.store().key_slots().unwrap();
    fs.change_key_slots(&from, from.without(0)?)
}

/// Whether these words open the pool. If they do, its files must be whole.
fn opens(rig: &mut Rig, words: &str) -> bool {
    match rig.open_with(Access::Salvage, Unlock::With(passphrase(words))) {
        Ok(fs) => assert_whole(&fs),
        Err(Error::Store(store::Error::WrongKey)) => return false,
        Err(error) => panic!("{error}"),
    }
    true
}

fn columns(rig: &Rig) -> Vec<u64> {
    rig.disks.iter().map(|disk| disk.platter().column_bytes()).collect()
}

#[test]
fn the_power_may_fail_at_any_write_of_a_key_change_and_drives_be_lost_too() {
    for writes in 1.. {
        let mut rig = encrypted(writes, 4, 2);
        let fs = rig.open_with(Access::ReadWrite, Unlock::Locked).unwrap();
        rig.power.lock().left = Some(writes);
        let is_added = add_new(&rig, &fs).is_ok();
        let is_removed = is_added && remove_old(&fs).is_ok();
        let was_cut = rig.power.lock().is_off();

        fs.store().close();
        rig.disks.iter().for_each(|disk| disk.platter().cut());
        rig.power.lock().left = None;
        for present in [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]] {
            rig.connect(&present);
            let (old, new) = (opens(&mut rig, "old"), opens(&mut rig, "new"));
            assert!(if is_added { new } else { old }, "locked out after {writes} writes");
            assert!(!(is_removed && old), "the old key still opens after {writes} writes");
        }
        if !was_cut {
            return assert!(is_removed && writes > 30, "it made only {writes} writes");
        }
    }
}

#[test]
fn a_removed_key_stays_only_on_an_absent_drive_and_no_data_is_rewritten() {
    let mut rig = encrypted(1, 3, 1);
    rig.connect(&[0, 1]);
    let (fs, before) = (rig.open(Access::ReadWrite).unwrap(), columns(&rig));
    let mut old_slot = Vec::new();
    fs.store().key_slots().unwrap().put(&mut old_slot);
    add_new(&rig, &fs).and_then(|()| remove_old(&fs)).unwrap();

    let has_old_slot = |index: usize| {
        let (platter, slot) = (rig.disks[index].platter(), &old_slot[1..]);
        platter.files().any(|(_, bytes)| bytes.windows(slot.len()).any(|window| window == slot))
    };
    assert_eq!([0, 1, 2].map(has_old_slot), [false, false, true]);
    assert_eq!(columns(&rig), before);
}

#[test]
fn a_change_from_outdated_slots_is_refused() {
    let mut rig = encrypted(1, 2, 1);
    let fs = rig.open(Access::ReadWrite).unwrap();
    add_new(&rig, &fs).unwrap();
    let both = fs.store().key_slots().unwrap();
    remove_old(&fs).unwrap();

    let refusal = fs.change_key_slots(&both, both.without(1).unwrap()).unwrap_err();
    assert!(refusal.to_string().contains("changed meanwhile"), "{refusal}");
    fs.close().unwrap();
    assert!(opens(&mut rig, "new") && !opens(&mut rig, "old"));
}

/// Each half of a mirror is forced onto a branch. The first gets a file, and the second `other`.
fn rejoin_after(other: impl Fn(&Rig, &Fs)) -> Result<()> {
    let mut rig = encrypted(1, 2, 1);
    for half in [0, 1] {
        rig.connect(&[half]);
        let fs = rig.open(Access::Force).unwrap();
        if half == 0 {
            write(&fs, "new", 9)
        } else {
            other(&rig, &fs)
        }
        fs.close().unwrap();
    }
    rig.connect(&[0, 1]);
    rig.open(Access::ReadWrite).map(drop)
}

#[test]
fn a_branch_counts_as_changed_by_a_new_key_but_not_by_being_mounted() {
    rejoin_after(|_, fs| fs.checkpoint().unwrap()).unwrap();
    let rejoined = rejoin_after(|rig, fs| add_new(rig, fs).unwrap());
    assert!(matches!(rejoined, Err(Error::Store(store::Error::Diverged(_)))), "{rejoined:?}");
}
