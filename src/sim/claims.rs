//! Checking what peelfs says of itself against what the simulated drives really hold.

use std::path::PathBuf;
use std::sync::Arc;

use libc::S_IFREG;

use super::job::Job;
use super::media::check_files_are_whole;
use super::model::observe;
use super::operation::noise;
use super::trace::note;
use super::world::World;
use crate::drive::Volume;
use crate::fs::{Fs, NewFile, ROOT, Search, Writer};
use crate::store::{Access, DriveState, Store};
use crate::upkeep::Outcome;

/// Filling more than this would take too long.
const MOST_TO_FILL: u64 = 6 << 20;

impl World {
    /// A drive is charged only with faults that were injected into it, and within the tolerance
    /// nothing is called beyond repair.
    pub fn check_blame(&self) {
        let health = self.fs.store().health();
        assert!(!health.damaged, "data is called beyond repair");
        for row in health.drives.iter().filter(|row| row.member) {
            let errors = row.read_errors + row.write_errors + row.checksum_errors;
            assert!(
                errors == 0 || self.disk(&row.path).platter().is_at_fault,
                "{row:?} is blameless"
            );
        }
    }

    /// Any `margin` drives can go with nothing lost, as far as the damage that peelfs has met goes.
    /// They are taken from a copy of the pool, which has only that damage.
    pub fn check_margin(&mut self) {
        self.fs.store().check_drives();
        // Reading is what meets damage.
        drop(observe(&self.fs));
        self.sync(true);
        self.fs.store().check_drives();
        let (margin, is_settled) =
            (self.fs.store().health().margin, !self.fs.store().wants_commit());
        note!("margin {margin}");
        if self.is_excused() || !is_settled || margin <= 0 {
            return;
        }

        let mut copies: Vec<_> = self.rig.disks.iter().filter_map(|disk| disk.as_known()).collect();
        for _ in 0..if self.hurt.is_empty() { 1 } else { 4 } {
            self.rng.shuffle(&mut copies);
            let (gone, kept) = copies.split_at(margin as usize);
            let volumes = kept.iter().map(|disk| disk.clone() as Arc<dyn Volume>).collect();
            let store = Store::open(
                volumes,
                self.rig.pool,
                Access::ReadOnly,
                self.rig.unlock.clone(),
                self.rig.tuning.clone(),
            );
            let view = store.map_err(Into::into).and_then(Fs::open).and_then(|fs| observe(&fs));
            let gone: Vec<_> = gone.iter().map(|disk| disk.path()).collect();
            let view = view.unwrap_or_else(|error| panic!("{gone:?} could not be spared: {error}"));
            assert!(view == self.model().view(), "without {gone:?}, the pool is in an older state");
        }
    }

    /// What `df` offers can be written, unless the drives change meanwhile.
    pub fn check_available_space(&mut self) {
        let is_steady = |disk: &Arc<crate::drive::sim::Disk>| {
            let platter = disk.platter();
            platter.is_calm() || platter.has_left()
        };
        if !self.rig.disks.iter().all(is_steady) {
            return;
        }
        self.rig.power.lock().left = None;
        let (fs, store) = (self.fs.clone(), self.fs.store().clone());
        store.probe_all();
        let Ok(file) = fs.create(ROOT, Some(b"fill"), &NewFile::new(S_IFREG, (0, 0))) else {
            return;
        };
        fs.give_back().expect("cannot commit");
        store.measure();

        let drives = || store.health().drives.into_iter().map(|row| (row.state, row.behind));
        let (before, offered): (Vec<_>, _) = (drives().collect(), fs.space().available);
        note!("df offers {offered}");
        let bytes = noise(0, if offered <= MOST_TO_FILL { offered as usize } else { 0 });
        for (offset, chunk) in (0..).step_by(30_000).zip(bytes.chunks(30_000)) {
            if let Err(error) = fs.write(file.ino, offset, chunk, Writer::Ordinary) {
                assert!(!drives().eq(before), "only {offset} of {offered} bytes fit: {error}");
                break;
            }
        }
        fs.remove(ROOT, b"fill", false).expect("cannot delete on a full pool");
        self.sync(true);
    }

    /// The disks on which nothing will go wrong that has not already.
    pub fn calm_disks(&self) -> Vec<PathBuf> {
        let calm = self.rig.disks.iter().filter(|disk| disk.platter().is_calm());
        calm.map(|disk| disk.path().to_owned()).collect()
    }

    /// A job that reports success has done all of its work on the disks that were `calm`.
    pub fn check_outcome(&self, job: Job, outcome: &Outcome, calm: &[PathBuf]) {
        assert_eq!(outcome.damaged, [] as [PathBuf; 0]);
        if let Some(why) = outcome.failure() {
            return assert!(!self.hurt.is_empty() || self.may_be_full(), "{job:?} failed: {why}");
        }
        if job == Job::Compact {
            // Unless it has said why not, it has left nothing for a second run to sort.
            let has_said_why = outcome.remarks.iter().any(|remark| remark.contains("scattered"));
            let mut search = Search::of_all_files(self.fs.store());
            while self.hurt.is_empty() && !has_said_why && !search.is_done() {
                let Ok(left) = self.fs.sorter().search(&mut search) else { break };
                assert!(left.is_empty(), "compact left a file scattered");
            }
            return;
        }

        let store = self.fs.store();
        assert!(
            !matches!(job, Job::Finish | Job::Regroup) || store.reshaper().unfinished().is_none()
        );
        if job == Job::Regroup && outcome.remarks.is_empty() {
            check_files_are_whole(self);
        }
        let has_read_all =
            job == Job::Scrub && !outcome.remarks.iter().any(|r| r.contains("resumed"));
        for row in store.health().drives.iter().filter(|row| calm.contains(&row.path)) {
            assert!(row.state != DriveState::Healing || row.behind == 0, "{row:?}");
            let is_in_use = matches!(row.state, DriveState::Online | DriveState::Healing);
            let Some(id) = row.id.filter(|_| is_in_use) else { continue };
            for (name, len) in store.live_columns(id) {
                let mut left = self.disk(&row.path).platter().damage(&name, len);
                left.retain(|&(_, is_met)| is_met || has_read_all);
                assert_eq!(left, [], "{job:?} left damage in {name} on {:?}", row.path);
            }
        }
    }
}
