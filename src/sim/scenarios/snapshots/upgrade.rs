//! Upgrading the frozen pools of format 1, with the power failing at every write.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::drive::sim::Image;
use crate::drive::{PoolId, read_label};
use crate::fs::{Error, Kind, ROOT, Time};
use crate::sim::rig::Rig;
use crate::sim::snapshots::describe;
use crate::store::{Access, Feature, Tuning};

fn children(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// The pool's id, and what is on each of its drives.
fn unpack(archive: &Path) -> (PoolId, Vec<Image>) {
    let folder = tempfile::tempdir().unwrap();
    let tar = Command::new("tar").arg("-xzf").arg(archive).arg("-C").arg(folder.path()).status();
    assert!(tar.unwrap().success());

    let (mut pool, mut images) = (None, Vec::new());
    for drive in children(folder.path()) {
        let Ok(Some(label)) = read_label(&drive) else { continue };
        let top = drive.join("peelfs");
        let files = children(&top)
            .into_iter()
            .flat_map(|it| if it.is_dir() { children(&it) } else { vec![it] });
        let files = files.filter(|file| !file.ends_with("label")).map(|file| {
            (
                file.strip_prefix(&top).unwrap().to_str().unwrap().to_owned(),
                std::fs::read(&file).unwrap(),
            )
        });
        images.push(Image::of(label, files));
        pool = Some(label.pool);
    }
    (pool.expect("the archive holds no drive"), images)
}

/// Returns false if the upgrade ended before it had made this many writes.
fn cut_upgrade(rig: &mut Rig, writes: u64, expected: &[String], may_lose_a_drive: bool) -> bool {
    let fs = rig.open(Access::Force).unwrap();
    let refusal = fs.snapshots().create(None, Kind::Manual, Time::default());
    assert!(matches!(refusal, Err(Error::Refused(why)) if why.contains("peelfs upgrade")));

    rig.power.lock().left = Some(writes);
    let is_acknowledged = fs.upgrade().is_ok();
    let was_cut = rig.power.lock().is_off();
    assert!(is_acknowledged || was_cut);

    fs.store().close();
    rig.disks.iter().for_each(|disk| disk.platter().cut());
    rig.power.lock().left = None;
    if may_lose_a_drive {
        let lost = writes as usize % rig.disks.len();
        rig.connect(&Vec::from_iter((0..rig.disks.len()).filter(|&drive| drive != lost)));
    }

    let fs = rig.open(Access::ReadWrite).unwrap();
    assert!(fs.store().features().has(Feature::Snapshots) || !is_acknowledged);
    fs.upgrade().unwrap();
    let snapshot = fs.snapshots().create(None, Kind::Manual, Time::default()).unwrap();
    assert_eq!(describe(&fs, snapshot.root()).unwrap(), expected);
    fs.store().close();
    was_cut
}

#[test]
fn the_power_may_fail_at_any_write_of_the_upgrade_of_each_frozen_pool() {
    let archives = children(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/frozen/v1"));
    let pools: Vec<_> =
        archives.iter().filter(|archive| !archive.ends_with("files.tar.gz")).collect();
    assert_eq!(pools.len(), 4);

    for archive in pools {
        let (pool, images) = unpack(archive);
        let thaw = |seed| {
            let mut rig = Rig::plain(seed, images.len(), 1);
            rig.disks.iter().zip(&images).for_each(|(disk, it)| disk.platter().restore(it.clone()));
            rig.tuning = Tuning { ballast_bytes: rig.tuning.ballast_bytes, ..Tuning::default() };
            rig.pool = pool;
            rig
        };

        let fs = thaw(0).open(Access::ReadOnly).unwrap();
        let (expected, has_spare) = (describe(&fs, ROOT).unwrap(), fs.store().health().margin > 0);
        assert!(expected.len() > 10);
        let cuts = (1..)
            .take_while(|&writes| cut_upgrade(&mut thaw(writes), writes, &expected, has_spare));
        assert!(cuts.count() >= images.len(), "{archive:?} took too few writes");
    }
}
