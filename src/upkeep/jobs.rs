//! Healing, scrubbing and compacting.

use std::collections::BTreeSet;

use super::pace::Run;
use super::{Outcome, Upkeep};
use crate::fs::{Error, Result};
use crate::store::{self, LAST_RESORT, Scope, Victim};

/// A job gives up after this many passes in a row that left as much to do.
const FUTILE: usize = 3;

pub fn bytes(victims: &[Victim]) -> u64 {
    victims.iter().map(|victim| victim.bytes).sum()
}

impl Upkeep {
    /// Takes back returned drives, and returns once every present drive is up to date.
    pub fn heal(&self) -> Result<Outcome> {
        self.run("heal", false, |run| {
            self.fs.store().survey();
            run.heal()?;
            run.restripe()?;
            run.conclude()
        })
    }

    /// Verifies everything on the present drives, and repairs what can be.
    pub fn scrub(&self) -> Result<Outcome> {
        self.run("scrub", false, |run| {
            let store = self.fs.store();
            store.survey();
            store.verify_records()?;
            store.close_segments(|_| true);
            self.fs.checkpoint()?;
            let victims = store.to_scrub();
            run.expect(bytes(&victims));
            run.each(&victims, |run, victim| run.verify(victim, Scope::Whole))?;
            run.heal()?;
            run.conclude()
        })
    }

    /// Gives back all the dead space that is worth moving blocks for.
    pub fn compact(&self) -> Result<Outcome> {
        self.run("compact", false, |run| {
            let store = self.fs.store();
            let used = || store.health().drives.iter().map(|drive| drive.used).sum::<u64>();
            store.writable()?;
            let before = used();
            self.fs.reap_all();
            self.fs.give_back()?;
            // Moving data changes the tree, so a second pass finds dead nodes.
            for _ in 0..2 {
                run.relocate(&store.to_compact(LAST_RESORT, true))?;
            }
            run.outcome.freed = before.saturating_sub(used());
            if store.to_compact(LAST_RESORT, true).iter().all(|v| store.is_safe_to_move(v)) {
                return Ok(());
            }
            let why = "some dead space stays until the absent drives are back or replaced, since \
                       moving the data beside it now would leave that less safe";
            Err(store::Error::Refused(why.to_owned()).into())
        })
    }
}

impl Run<'_> {
    /// Closes a segment that is still being written, and commits what is known of it.
    fn rest(&self, victim: &Victim) -> Result<()> {
        let fs = &self.upkeep.fs;
        if fs.store().needs_commit(victim.id) {
            fs.store().close_segments(|id| id == victim.id);
            fs.checkpoint()?;
        }
        Ok(())
    }

    fn verify(&mut self, victim: &Victim, scope: Scope) -> Result<()> {
        self.rest(victim)?;
        let store = self.upkeep.fs.store();
        Ok(store.verify(victim.id, scope, &mut |step| self.mended(step))?)
    }

    /// Repeats `pass` until `due` finds nothing. Returns what is left if the passes get nowhere.
    pub fn until_done(
        &mut self,
        due: impl Fn() -> Vec<Victim>,
        mut pass: impl FnMut(&mut Self, &[Victim]) -> Result<()>,
    ) -> Result<Vec<Victim>> {
        let (mut seen, mut futile) = (BTreeSet::new(), 0);
        loop {
            let victims = due();
            let fresh = victims.iter().filter(|v| seen.insert((v.id, v.bytes))).count();
            futile = if fresh > 0 { 0 } else { futile + 1 };
            if victims.is_empty() || futile == FUTILE {
                return Ok(victims);
            }
            pass(self, &victims)?;
        }
    }

    /// Repairs the damage that reads have met, and rebuilds the columns that drives lack.
    pub fn heal(&mut self) -> Result<()> {
        let (fs, store) = (&self.upkeep.fs, self.upkeep.fs.store());
        store.writable()?;
        fs.give_back()?;
        let due = || {
            store.measure();
            [store.to_repair(), store.to_rebuild()].concat()
        };
        let left = self.until_done(due, |run, victims| {
            run.expect(bytes(victims));
            run.each(&store.to_repair(), |run, victim| run.verify(victim, Scope::Suspected))?;
            run.each(&store.to_rebuild(), |run, victim| {
                run.rest(victim)?;
                Ok(store.rebuild(victim.id, &mut |step| run.mended(step))?)
            })
        })?;
        fs.checkpoint()?;
        if left.is_empty() {
            return Ok(());
        }
        Ok(store.check_room_to_heal().and(Err(store::Error::Interrupted))?)
    }

    /// Moves the live blocks out of segments, and gives their room back.
    pub fn relocate(&mut self, victims: &[Victim]) -> Result<()> {
        let fs = &self.upkeep.fs;
        self.expect(victims.iter().map(|victim| victim.live).sum());
        self.each(victims, |run, victim| fs.relocate(victim, &mut |bytes| run.moved(bytes)))?;
        fs.give_back()
    }

    /// Ends a job: saves what can be saved of damaged segments, lets replaced and drained drives
    /// go, and lists what is lost. Fails if a present drive is still behind for another reason.
    pub fn conclude(&mut self) -> Result<()> {
        let (fs, store) = (&self.upkeep.fs, self.upkeep.fs.store());
        fs.reap_all();
        self.relocate(&store.damaged()).or_else(Error::unless_full)?;
        self.dismiss()?;
        // Each of a drive's two records takes a commit to repair.
        fs.checkpoint()?;
        fs.give_back()?;
        let doubtful: BTreeSet<_> = store.doubtful().iter().map(|victim| victim.id).collect();
        if !doubtful.is_empty() {
            self.outcome.damaged = fs.damaged_paths(&doubtful);
            if self.outcome.damaged.is_empty() && fs.prune_lost_nodes(&doubtful)? {
                return self.conclude();
            }
            if let (Some(&segment), []) = (doubtful.first(), &self.outcome.damaged[..]) {
                return Err(store::Error::Unreadable { segment }.into());
            }
            return Ok(());
        }
        Ok(store.check_room_to_heal()?)
    }
}
