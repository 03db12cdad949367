//! Most of a pool's drives are swapped for old copies of themselves, and later swapped back.

use std::sync::Arc;

use super::support::{FILE_BYTES, create, idle, read};
use crate::counted::Step;
use crate::drive::sim::{Fault, Image};
use crate::fs::{Fs, ROOT, Writer};
use crate::planted::Bug;
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::store::{Access, Policy};
use crate::upkeep::Upkeep;

const FILES: u64 = 6;

/// Puts images onto the first disks, and returns what those held.
fn swap(rig: &Rig, images: Vec<Image>) -> Vec<Image> {
    let before = copy_four(rig);
    rig.disks.iter().zip(images).for_each(|(disk, image)| disk.platter().restore(image));
    before
}

fn copy_four(rig: &Rig) -> Vec<Image> {
    rig.disks[..4].iter().map(|disk| disk.platter().image()).collect()
}

/// A 4+2 pool that is mounted with four old drives, and the images that those should have. Its
/// numbered files are on the old drives too, and the one named "new" is not.
fn mounted_on_old_copies(leave_work: fn(&Arc<Fs>)) -> (Rig, Arc<Fs>, Vec<Image>) {
    // The tree goes to the five emptiest drives. With two columns on the newest, it can be read.
    let sizes = [32 << 20, 64 << 20, 64 << 20, 64 << 20, 64 << 20, 64 << 20];
    let mut rig = Rig::new(60, &sizes, Policy::Auto { tolerate: 2 });
    (rig.tuning.stripe_pages, rig.tuning.column_bytes) = (4, (128 << 10, 128 << 10));
    rig.tuning.table_changes = 2;
    let fs = rig.open(Access::ReadWrite).unwrap();
    let write = |name: &str, seed, len| {
        fs.write(create(&fs, name), 0, &noise(seed, len), Writer::Ordinary).unwrap();
        fs.checkpoint().unwrap();
    };
    for number in 0..FILES {
        write(&number.to_string(), number, FILE_BYTES);
        write(&format!("filler {number}"), number, 4 * FILE_BYTES);
    }
    fs.store().close_segments(|_| true);
    let old = copy_four(&rig);

    write("new", FILES, FILE_BYTES);
    leave_work(&fs);
    fs.close().unwrap();
    let newest = swap(&rig, old);
    // With the last disk full, a new tree segment has only one column on the newest drives.
    rig.disks[5].platter().arm(0, Fault::Full);
    let fs = rig.open(Access::ReadWrite).unwrap();
    (rig, fs, newest)
}

fn leave_dead_space(fs: &Arc<Fs>) {
    (0..FILES).for_each(|n| fs.remove(ROOT, format!("filler {n}").as_bytes(), false).unwrap());
}

fn leave_a_recode(fs: &Arc<Fs>) {
    Upkeep::new(fs.clone()).recode(Policy::Auto { tolerate: 3 }, None).unwrap();
}

/// Whether every file is whole again once the right drives are back.
fn survives(leave_work: fn(&Arc<Fs>)) -> bool {
    let (mut rig, fs, newest) = mounted_on_old_copies(leave_work);
    idle(&fs);
    assert!(read(&fs, "new").is_err());
    fs.close().unwrap();

    swap(&rig, newest);
    let files = (0..FILES).map(|number| (number.to_string(), number));
    let mut files = files.chain([("new".to_owned(), FILES)]);
    rig.open(Access::ReadWrite).is_ok_and(|fs| {
        files.all(|(name, seed)| read(&fs, &name).is_ok_and(|got| got == noise(seed, FILE_BYTES)))
    })
}

#[test]
fn the_background_moves_nothing_onto_old_copies() {
    for leave_work in [leave_dead_space, leave_a_recode] {
        assert!(survives(leave_work));
        Bug::MoveUnasked.plant();
        assert!(!survives(leave_work));
        Bug::remove();
    }
}

#[test]
fn the_table_gets_no_new_base_on_old_copies() {
    // Each closed segment is another entry for records to carry.
    let change_many_entries = |fs: &Arc<Fs>| {
        for number in 0..4 {
            let file = create(fs, &format!("more {number}"));
            fs.write(file, 0, &noise(number, FILE_BYTES), Writer::Ordinary).unwrap();
            fs.checkpoint().unwrap();
            fs.store().close_segments(|_| true);
        }
    };
    assert!(survives(change_many_entries));
    Bug::WriteBaseAnywhere.plant();
    assert!(!survives(change_many_entries));
    Bug::remove();
}

#[test]
fn the_background_tries_the_files_once_and_goes_on_when_the_unreadable_one_is_deleted() {
    let (_rig, fs, _) = mounted_on_old_copies(leave_dead_space);
    let upkeep = idle(&fs);
    let has_dead_space = || !fs.store().to_compact(0.5, false).is_empty();
    assert!(has_dead_space());

    let paths_tried = Step::TryPath.count_in(|| {
        for round in 0..5 {
            fs.store().repairer().retry_repairs();
            create(&fs, &format!("later {round}"));
            crate::clock::sleep(std::time::Duration::from_secs(60));
            assert!(upkeep.step());
        }
    });
    assert_eq!(paths_tried, 0);

    fs.remove(ROOT, b"new", false).unwrap();
    assert!((0..50).any(|_| !upkeep.step()));
    assert!(!has_dead_space());
}
