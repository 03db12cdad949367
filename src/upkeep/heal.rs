//! Restoring the margin, and saying what stands in its way.

use std::collections::BTreeSet;

use indicatif::HumanBytes;

use super::pace::{Run, bytes};
use super::{Outcome, Upkeep};
use crate::fs::{Error, Result};
use crate::store::{self, DueSegment, Scope, Shortfall, Skipped};

impl Upkeep {
    /// Takes back returned drives, and returns once every present drive is up to date.
    pub fn heal(&self) -> Result<Outcome> {
        self.run("heal", false, |run| {
            self.fs.store().probe_all();
            self.fs.store().retry_slow_pages();
            self.fs.store().retry_repairs();
            // A drive that is there but refuses repairs is not up to date.
            let shortfalls = self.fs.store().shortfalls().into_iter();
            let flawed = shortfalls.filter(|drive| drive.is_attached && drive.flawed > 0);
            run.answers_for.extend(flawed.map(|drive| drive.id));
            run.heal()?;
            run.restripe()?;
            run.conclude()
        })
    }
}

impl Run<'_> {
    /// Closes a segment that is still being written, and commits what is known of it.
    fn rest(&self, victim: &DueSegment) -> Result<()> {
        let fs = &self.upkeep.fs;
        if fs.store().needs_commit(victim.id) {
            fs.store().close_segments(|id| id == victim.id);
            fs.checkpoint()?;
        }
        Ok(())
    }

    pub fn verify(&mut self, victim: &DueSegment, scope: Scope) -> Result<Skipped> {
        self.rest(victim)?;
        let store = self.upkeep.fs.store();
        Ok(store.verify(victim.id, scope, &mut |step| self.mended(step)))
    }

    pub fn await_slow_drives(&self) {
        self.upkeep.fs.store().await_slow_drives(|| self.check().is_ok());
    }

    /// Breaks off for a heal of its own, if a drive has come back or a read has met damage.
    pub fn give_way_to_healing(&mut self) -> Result<()> {
        let store = self.upkeep.fs.store();
        if self.is_healing || store.arrears().is_none_or(|now| Some(now) == self.left_to_heal) {
            return Ok(());
        }
        let healed = self.upkeep.run("heal", self.background, |run| {
            run.heal()?;
            run.account();
            Ok(())
        });
        self.outcome.repaired += healed.map_or(0, |outcome| outcome.repaired);
        // What that could not do has been reported, and is not tried again until something changes.
        self.left_to_heal = store.arrears();
        self.check()
    }

    /// Repairs the damage that reads have met, and rebuilds the columns that drives lack.
    pub fn heal(&mut self) -> Result<()> {
        self.is_healing = true;
        let healed = self.repair_and_rebuild();
        (self.is_healing, self.left_to_heal) = (false, self.upkeep.fs.store().arrears());
        healed
    }

    fn repair_and_rebuild(&mut self) -> Result<()> {
        let (fs, store) = (&self.upkeep.fs, self.upkeep.fs.store());
        store.ensure_writable()?;
        let due = |run: &mut Self| {
            let waiting = store.shortfalls().into_iter().filter(|drive| drive.is_writable);
            run.answers_for.extend(waiting.map(|drive| drive.id));
            if !run.answers_for.is_empty() {
                run.await_slow_drives();
            }
            store.measure();
            [store.to_repair(), store.to_rebuild()].concat()
        };
        fs.give_back()?;
        let left = self.until_done(due, |run, victims| {
            run.expect(bytes(victims));
            run.each(&store.to_repair(), |run, victim| {
                run.verify(victim, Scope::Suspected).map(drop)
            })?;
            run.each(&store.to_rebuild(), |run, victim| {
                run.rest(victim)?;
                Ok(store.rebuild(victim.id, &mut |step| run.mended(step))?)
            })
        })?;
        fs.checkpoint()?;
        if left.is_empty() {
            return Ok(());
        }
        Ok(store.check_space_to_heal().and(Err(store::Error::Interrupted))?)
    }

    /// Saves what can be saved of the segments that cannot be repaired where they are.
    pub fn evacuate(&mut self) -> Result<()> {
        let victims = self.upkeep.fs.store().to_evacuate();
        self.relocate(&victims).or_else(Error::unless_full)
    }

    /// Ends a job: lets replaced and drained drives go, and says what is lost, out of reach or left
    /// undone.
    pub fn conclude(&mut self) -> Result<()> {
        let (fs, store) = (&self.upkeep.fs, self.upkeep.fs.store());
        fs.reap_all();
        self.evacuate()?;
        self.dismiss()?;
        // Each of a drive's two records takes a commit to repair.
        fs.checkpoint()?;
        fs.give_back()?;

        let doubtful: BTreeSet<_> = store.doubtful().iter().map(|victim| victim.id).collect();
        if doubtful.is_empty() {
            store.check_space_to_heal()?;
        } else {
            let unreadable = fs.unreadable_paths(&doubtful);
            let is_needed = !(unreadable.lost.is_empty() && unreadable.out_of_reach.is_empty());
            if !is_needed && fs.prune_lost_nodes(&doubtful)? {
                return self.conclude();
            }
            self.outcome.damaged = unreadable.lost;
            self.outcome.unreachable = unreadable.out_of_reach;
        }
        self.account();
        Ok(())
    }

    /// Notes, from the table, all that the drives which this job answers for still lack.
    pub fn account(&mut self) {
        let store = self.upkeep.fs.store();
        let shortfalls = store.shortfalls().into_iter();
        let ours =
            shortfalls.filter(|drive| drive.is_writable || self.answers_for.contains(&drive.id));
        self.outcome.unfinished.extend(ours.map(|drive| describe(&drive)));

        let is_named = !(self.outcome.damaged.is_empty() && self.outcome.unreachable.is_empty());
        if !is_named && !store.doubtful().is_empty() {
            let why = match store.health().damaged {
                true => "some stripes are beyond repair; `peelfs scrub` names any files in them",
                false => "some stripes cannot be repaired until absent drives are back or replaced",
            };
            self.outcome.unfinished.push(why.to_owned());
        }
    }
}

fn describe(drive: &Shortfall) -> String {
    let (behind, flawed) = (HumanBytes(drive.behind), HumanBytes(drive.flawed));
    let lack = match (drive.behind, drive.flawed) {
        (_, 0) => format!("still lacks {behind}"),
        (0, _) => format!("has {flawed} of damage that could not be repaired"),
        _ => format!("still lacks {behind}, and has {flawed} of damage that could not be repaired"),
    };
    let cause = if drive.is_writable { "" } else { ", since it has left or takes no writes" };
    format!("{} {lack}{cause}; see `peelfs status`", drive.path.display())
}
