//! The steps of a run that concern snapshots.

use super::checks::{check_diff, describe};
use super::replica::Replica;
use crate::fs::{Error, Kind, Result, Snapshot};
use crate::sim::model::{Model, observe_below};
use crate::sim::operation::{SNAPSHOT_LETTERS, created_at, find_snapshot};
use crate::sim::trace::note;
use crate::sim::world::World;

impl World {
    pub fn use_snapshots(&mut self) {
        // Most of these steps are short, and a fault would seldom meet them by chance.
        match self.rng.u8(..8) {
            0 if !self.outage && !self.cut_is_final => self.fault(),
            1 if !self.outage && !self.cut_is_final => {
                self.rig.power.lock().left = Some(self.rng.u64(1..60));
            }
            _ => {}
        }

        let letters = self.model().snapshot_letters();
        match (self.rng.u8(..16), self.rng.choice(letters.clone())) {
            (_, None) => self.take_snapshot(),
            (0..=4, _) if letters.len() <= self.seed as usize % 4 => self.take_snapshot(),
            (0..=7, Some(letter)) => self.delete_snapshot(letter),
            (8..=9, Some(letter)) => _ = self.roll_back(letter),
            (10..=11, Some(letter)) => self.compare(letter),
            (12..=13, Some(letter)) => _ = self.replicate(letter),
            (_, Some(letter)) => self.receive_from_replica(letter),
        }
        self.carry_on();
    }

    fn unused_letter(&self) -> Option<u8> {
        let used = self.model().snapshot_letters();
        SNAPSHOT_LETTERS.into_iter().find(|letter| !used.contains(letter))
    }

    /// The result of a step that needs the drives, and perhaps space. `None` if it was excused.
    fn excuse<T>(&self, result: Result<T>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(Error::Store(_)) if self.is_excused() => None,
            Err(Error::NoSpace) if self.may_be_full() => None,
            Err(Error::Restoring) if self.fs.snapshot_counters().restoring.is_some() => None,
            Err(error) => panic!("a step with snapshots failed: {error}"),
        }
    }

    /// Follows a change that is durable once it has succeeded, and may have happened if it failed.
    fn settle<T>(
        &mut self,
        result: Result<T>,
        has_happened: bool,
        change: impl FnOnce(&mut Model),
    ) -> bool {
        note!("snapshots: {:?}, {has_happened}", result.as_ref().map(drop));
        let is_done = self.excuse(result).is_some();
        assert!(has_happened || !is_done, "a change was reported but not made");

        if has_happened {
            let mut next = self.model().clone();
            change(&mut next);
            self.states.push(next);
        }
        if is_done {
            self.states.drain(..self.states.len() - 1);
        }
        is_done
    }

    pub fn take_snapshot(&mut self) {
        let Some(letter) = self.unused_letter() else { return };
        note!("take {}", char::from(letter));
        let (before, name) = (self.fs.snapshot_counters().count, char::from(letter).to_string());

        let result = self.fs.snapshots().create(Some(&name), Kind::Manual, created_at(letter));
        let has_happened = self.fs.snapshot_counters().count > before;
        self.settle(result, has_happened, |model| model.take_snapshot(letter));
    }

    /// Even a full pool has to delete it, and to free just what it said that it would.
    pub fn delete_snapshot(&mut self, letter: u8) {
        note!("delete {}", char::from(letter));
        let fs = self.fs.clone();
        let is_quiet = !fs.has_unfinished_work();
        let Some(listed) = self.excuse(fs.snapshots().list_with_space()) else { return };
        let (snapshot, frees) =
            listed.into_iter().find(|(it, _)| it.created == created_at(letter)).unwrap();
        let before = fs.snapshot_counters();
        if before.restoring == Some(snapshot.horizon) {
            return assert!(matches!(
                fs.snapshots().delete(&[snapshot]),
                Err(Error::Refused(_) | Error::Store(_))
            ));
        }

        let freed_before = fs.snapshots().bytes_freed();
        let result = fs.snapshots().delete(std::slice::from_ref(&snapshot));
        assert!(!matches!(result, Err(Error::NoSpace)), "a full pool cannot delete a snapshot");
        let has_happened = fs.snapshot_counters().count < before.count;
        if !self.settle(result, has_happened, |model| model.delete_snapshot(letter)) {
            return;
        }

        let read = fs.getattr(snapshot.root());
        assert!(matches!(read, Err(Error::SnapshotGone)) || self.is_excused(), "{read:?}");
        // At times the history is left for the background to drop, as after a crash.
        if self.rng.u8(..4) > 0 && self.excuse(fs.snapshots().free_deleted()).is_some() && is_quiet
        {
            let freed = fs.snapshots().bytes_freed() - freed_before;
            assert_eq!(freed, before.held_bytes - fs.snapshot_counters().held_bytes);
            assert!(self.excuse(frees).is_none_or(|frees| frees == freed), "it freed {freed}");
        }
    }

    /// Returns whether it has succeeded.
    pub fn roll_back(&mut self, letter: u8) -> bool {
        let Some(replaced) = self.unused_letter() else { return false };
        note!("roll back to {}, keeping {}", char::from(letter), char::from(replaced));
        let Some(target) = self.excuse(find_snapshot(&self.fs, letter)) else { return false };

        let before = self.fs.snapshot_counters().count;
        let result = self.fs.snapshots().rollback(&target, created_at(replaced));
        let has_happened = self.fs.snapshot_counters().count > before;
        self.settle(result, has_happened, |model| {
            model.take_snapshot(replaced);
            model.replace_files(model.snapshot(letter).clone());
        })
    }

    /// Compares a snapshot with a later one, or with the live files.
    fn compare(&mut self, letter: u8) {
        let letters = self.model().snapshot_letters();
        let later = letters.into_iter().skip_while(|&other| other != letter).skip(1);
        let later = self.rng.choice(later.map(Some).chain([None]).collect::<Vec<_>>()).flatten();
        note!("compare {} with {:?}", char::from(letter), later.map(char::from));

        let diff = || {
            let new = later.map(|later| find_snapshot(&self.fs, later)).transpose()?;
            self.fs.snapshots().diff(&find_snapshot(&self.fs, letter)?, new.as_ref())
        };
        let Some(differences) = self.excuse(diff()) else { return };
        let new = later.map_or(self.model(), |later| self.model().snapshot(later));
        check_diff(&self.model().snapshot(letter).live_view(), &new.live_view(), &differences);
    }

    /// Sends a snapshot to the replica: only its changes if they have an older one in common, and
    /// otherwise all of it to a new replica. Returns it if it was sent.
    fn replicate(&mut self, letter: u8) -> Option<Snapshot> {
        let list = self.excuse(self.fs.snapshots().list())?;
        let index = list.iter().position(|it| it.created == created_at(letter)).unwrap();
        let snapshot = &list[index];

        let replica = self.replica.take().filter(|replica| replica.copy_of(snapshot).is_none());
        let base = list[..index]
            .iter()
            .rfind(|base| replica.as_ref().is_some_and(|it| it.copy_of(base).is_some()));
        note!("send {} since {:?}", snapshot.name, base.map(|base| &base.name));
        let replica =
            replica.filter(|_| base.is_some()).unwrap_or_else(|| Replica::new(self.rng.u64(..)));

        let mut stream = Vec::new();
        self.excuse(self.fs.snapshots().send(snapshot, base, &mut stream))?;
        base.inspect(|base| replica.prepare(base, &snapshot.name));
        let received = replica.receive(&stream);

        let view = observe_below(&replica.fs, crate::fs::ROOT).unwrap();
        assert!(view == self.model().snapshot(letter).live_view(), "the replica has other files");
        assert_eq!(received, self.excuse(describe(&self.fs, snapshot.root()))?);
        self.replica = Some(replica);
        Some(snapshot.clone())
    }

    /// The replica takes over for a while, and then sends its changes back.
    pub fn receive_from_replica(&mut self, letter: u8) {
        let Some(base) = self.replicate(letter) else { return };
        let files = self.model().snapshot(letter).clone();
        let is_changed = files.live_view() != self.model().live_view();
        let is_refused = is_changed && self.rng.u8(..4) == 0;
        if !is_refused && !self.roll_back(letter) {
            return;
        }

        let Some(new) = self.unused_letter() else { return };
        let replica = self.replica.as_ref().expect("a snapshot has just been sent to it");
        let (mut stream, files) = replica.diverge(&base, files, new, &mut self.rng);
        let at = self.rng.usize(..stream.len());
        let is_damaged = match self.rng.u8(..6) {
            0 => stream.drain(at..).count() > 0,
            1 => std::mem::replace(&mut stream[at], 0xa5) != 0xa5,
            _ => false,
        };
        note!("receive {} in {} bytes; {is_refused} {is_damaged}", char::from(new), stream.len());

        let before = self.fs.snapshot_counters().count;
        let result = self.fs.snapshots().receive(&mut &stream[..]);
        let has_happened = self.fs.snapshot_counters().count > before;
        if is_refused || is_damaged {
            assert!(!has_happened, "a stream was taken that should not have been");
            return assert!(
                matches!(result, Err(Error::Refused(_))) || self.excuse(result).is_none()
            );
        }
        self.settle(result, has_happened, |model| {
            model.replace_files(files);
            model.take_snapshot(new);
        });
    }

    /// On a full pool, freeing a deleted file or finishing a rollback may need space for history.
    /// Deleting snapshots, as a user is told to, has to be enough to get that done.
    pub fn finish_all_work(&mut self) {
        self.fs.catch_up();
        for letter in self.model().snapshot_letters().into_iter().rev() {
            if self.fs.has_unfinished_work() {
                assert!(self.may_be_full(), "work is left although there is space for it");
                self.delete_snapshot(letter);
                self.fs.catch_up();
            }
        }
    }
}
