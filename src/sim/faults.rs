//! What a run does to its drives, and to the pool's shape.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use libc::S_IFDIR;

use super::job::Job;
use super::model::{File, observe};
use super::operation::{Operation, SNAPSHOT_LETTERS, find_snapshot, full_path, resolve};
use super::trace::note;
use super::world::{World, random_policy, random_quirks, random_size};
use crate::drive::Volume;
use crate::drive::sim::{Disk, Fault, Image};
use crate::fs::Error;
use crate::store::{Access, Compression, FileLayout};
use crate::upkeep::Upkeep;

pub const FAULTS: [Fault; 13] = [
    Fault::Leave { yanked: false },
    Fault::Leave { yanked: true },
    Fault::Leave { yanked: true },
    Fault::ReadOnly,
    Fault::Dead,
    Fault::Full,
    Fault::Misplace,
    Fault::Drop,
    Fault::Refuse,
    Fault::Hang(Duration::from_secs(8)),
    Fault::Hang(Duration::from_secs(70)),
    Fault::Shortage(Duration::from_secs(1)),
    Fault::Shortage(Duration::from_secs(5)),
];

impl World {
    pub fn disk(&self, path: &Path) -> Arc<Disk> {
        self.rig.disks.iter().find(|disk| disk.path() == path).expect("no such disk").clone()
    }

    pub fn members(&self) -> Vec<PathBuf> {
        let rows = self.fs.store().health().drives.into_iter();
        rows.filter(|row| row.member).map(|row| row.path).collect()
    }

    /// A member slot goes by the path of the first disk that was in it.
    fn slot(&self, path: &Path) -> PathBuf {
        self.slots.get(path).map_or(path, |first| first).to_owned()
    }

    /// A member that may be hurt without passing the tolerance. It counts as hurt from now on.
    fn victim(&mut self) -> Option<Arc<Disk>> {
        let mut members = self.members();
        members
            .retain(|path| self.hurt.len() < self.budget || self.hurt.contains(&self.slot(path)));
        let path = self.rng.choice(members)?;
        self.hurt.insert(self.slot(&path));
        Some(self.disk(&path))
    }

    pub fn fault(&mut self) {
        let Some(disk) = self.victim() else { return };
        let (path, kind) = (disk.path().to_owned(), self.rng.u8(..23));
        note!("fault {kind} on {path:?}");
        match kind {
            0..=12 => {
                let calls = if self.rng.bool() { 0 } else { self.rng.u64(..40) };
                self.misplaced
                    .extend((FAULTS[usize::from(kind)] == Fault::Misplace).then_some(path));
                disk.platter().arm(calls, FAULTS[usize::from(kind)]);
            }
            13..=19 => (0..self.rng.u8(1..6)).for_each(|_| disk.platter().rot(|_| true)),
            20..=21 => match self.images.remove(&path) {
                Some(image) => disk.platter().restore(image),
                None => drop(self.images.insert(path, disk.platter().image())),
            },
            _ => disk.platter().restore(Image::default()),
        }
    }

    /// Takes away as many drives as may go.
    pub fn fault_all_spare(&mut self) {
        for _ in 0..4 * self.budget {
            self.victim().inspect(|disk| disk.platter().arm(0, Fault::Leave { yanked: true }));
        }
    }

    pub fn recover_one(&mut self) {
        let disk = &self.rig.disks[self.rng.usize(..self.rig.disks.len())];
        note!("recover {:?}", disk.path());
        disk.platter().recover();
        if self.rng.bool() {
            self.fs.store().probe_for_drives();
        }
    }

    /// Begins a change of shape. Later steps finish it, or crash in the middle of it.
    pub fn reshape(&mut self) {
        let members = self.members();
        let tight = self.rng.u8(..4) == 0;
        let size = random_size(&mut self.rng, tight);
        let kind = self.rng.u8(..5);
        let result = match kind {
            0 => {
                let new = self.rig.add_disk(size);
                new.platter().quirks = random_quirks(&mut self.rng);
                self.upkeep.add_drive(new)
            }
            1 => self.upkeep.remove_drive(&members[self.rng.usize(..members.len())]),
            2 => {
                let Some(old) = self.victim() else { return };
                let new = self.rig.add_disk(64 << 20);
                self.slots.insert(new.path().to_owned(), self.slot(old.path()));
                self.images.remove(old.path());
                self.upkeep.replace_drive(old.path(), new)
            }
            3 => {
                let policy = random_policy(&mut self.rng, members.len());
                if policy.tolerate() < self.hurt.len() {
                    return;
                }
                self.budget = self.budget.min(policy.tolerate());
                let compressions = [Compression::None, Compression::USUAL, Compression::Zstd(3)];
                let layouts = [FileLayout::Striped, FileLayout::Whole];
                let layout = layouts.get(self.rng.usize(..4)).copied();
                let goal = (policy, layout.unwrap_or(self.fs.store().file_layout()));
                self.upkeep.recode_to(goal, compressions.get(self.rng.usize(..5)).copied())
            }
            _ => self.upkeep.rebalance(),
        };
        note!("reshape {kind}: {result:?}");
        self.carry_on();
        if self.rng.bool() && !self.cut_is_final {
            if self.rng.bool() {
                self.rig.power.lock().left = Some(self.rng.u64(1..200));
            }
            self.fault();
            let job = if self.rng.bool() { Job::Finish } else { Job::Regroup };
            self.maintain(job);
        }
    }

    /// Too many drives leave, losing their caches, and return. Nothing accepted may be lost.
    pub fn go_past_the_tolerance(&mut self) {
        self.converge();
        if !self.hurt.is_empty() {
            return;
        }
        note!("outage");
        let mut members = self.members();
        self.rng.shuffle(&mut members);
        for path in &members[..self.rng.usize(self.budget + 1..=members.len())] {
            self.disk(path).platter().arm(self.rng.u64(..12), Fault::Leave { yanked: true });
        }
        self.outage = true;
        for _ in 0..20 {
            self.work();
            let turn = self.rng.u8(..10);
            match turn {
                0 | 1 => self.sync(turn == 0),
                2 => self.use_snapshots(),
                _ => {}
            }
        }
        self.outage = false;
        self.converge();
    }

    /// Other programs take all the space on every drive, with writes under way. Those must be kept,
    /// and the pool must go on mounting and deleting.
    pub fn let_others_fill_every_drive(&mut self) {
        self.converge();
        if !self.hurt.is_empty() {
            return;
        }
        note!("crowded");
        (0..self.rng.u8(..12)).for_each(|_| self.work());
        for disk in &self.rig.disks {
            disk.platter().arm(self.rng.u64(..4), Fault::Full);
        }
        (0..8).for_each(|_| self.work());
        self.sync(true);
        self.reboot();
        for (path, kind) in self.model().known().into_iter().rev().take(3) {
            self.apply(&Operation::Remove(path, kind == S_IFDIR));
        }
        self.sync(true);
        self.converge();
    }

    /// After [`World::converge`], any set of drives as large as the tolerance may go.
    pub fn lose_any_tolerable_set(&mut self) {
        let mut members = self.members();
        self.fs.close().expect("cannot close");
        self.rng.shuffle(&mut members);
        let spare = if self.hurt.is_empty() { self.budget } else { 0 };
        for path in &members[..spare] {
            self.disk(path).platter().arm(0, Fault::Leave { yanked: true });
        }
        let view = self.rig.open(Access::ReadOnly).and_then(|fs| observe(&fs));
        assert!(view.expect("cannot read with drives away") == self.model().view());
        self.rig.disks.iter().for_each(|disk| disk.platter().recover());
    }

    /// Column files rot on every drive. What still reads must be right, and a scrub must name
    /// exactly the rest.
    pub fn rot_past_the_tolerance(&mut self) {
        for disk in &self.rig.disks {
            (0..self.rng.u8(..8)).for_each(|_| disk.platter().rot(|name| name.contains('/')));
        }
        // What a scrub calls lost while a drive is away must still be so once that is back.
        let away = self.rig.disks[self.rng.usize(..self.rig.disks.len())].clone();
        if self.rng.bool() && self.hurt.is_empty() {
            away.platter().arm(0, Fault::Leave { yanked: false });
        }
        self.wait_for_disks();
        let fs = match self.rig.open(Access::ReadWrite) {
            Err(error) => return assert!(error.is_unavailable(), "{error}"),
            Ok(fs) => fs,
        };
        let mut called_lost = Vec::new();
        if away.platter().has_left() {
            called_lost = Upkeep::new(fs.clone()).scrub().map_or(Vec::new(), |o| o.damaged);
            away.platter().recover();
        }
        let outcome = Upkeep::new(fs.clone()).scrub();
        note!("{outcome:?}");
        let listed =
            outcome.ok().filter(|o| o.unreachable.is_empty()).map(|outcome| outcome.damaged);
        let (view, mut lost) = (self.model().view(), BTreeSet::new());
        let is_lost = |error: Error| assert!(error.is_unavailable(), "{error}");
        let mut tree_is_whole = fs.audit().is_ok();
        for (path, (expected, _)) in &view {
            match File::read(&fs, path) {
                Ok(file) => assert!(file == **expected, "wrong bytes at {path:?}"),
                Err(error) => {
                    is_lost(error);
                    lost.insert(path.clone());
                }
            }
            if expected.mode & libc::S_IFMT == S_IFDIR {
                let children = view.keys().filter(|child| child[..child.len() - 1] == path[..]);
                match resolve(&fs, path).and_then(|dir| fs.readdir(dir, 0, usize::MAX)) {
                    Ok(entries) => assert_eq!(entries.len(), children.count()),
                    Err(error) => is_lost(error),
                }
            }
        }
        let lost_paths = lost.iter().filter_map(|path| full_path(&fs, path).ok());
        let lost_paths: BTreeSet<_> = lost_paths.map(PathBuf::from).collect();
        for path in called_lost.iter().chain(listed.iter().flatten()) {
            let is_so = lost_paths.contains(path) || !tree_is_whole;
            assert!(is_so, "{path:?} was called lost, but can be read");
        }
        tree_is_whole &= self.hurt.is_empty();
        if let (true, Some(listed)) = (tree_is_whole, listed) {
            assert!(listed.iter().eq(&lost_paths), "{listed:?} against {lost_paths:?}");
            for path in lost {
                if SNAPSHOT_LETTERS.contains(&path[0]) {
                    let snapshot = find_snapshot(&fs, path[0]).ok();
                    fs.snapshots().delete(snapshot.as_slice()).expect("cannot delete a snapshot");
                    continue;
                }
                Operation::Remove(path, false).run(&fs).expect("cannot delete a damaged file");
            }
            let after = Upkeep::new(fs.clone()).scrub();
            assert!(after.as_ref().map_or(true, |outcome| outcome.damaged.is_empty()), "{after:?}");
            observe(&fs).expect("damage is left that the scrub did not list");
        }
    }
}
