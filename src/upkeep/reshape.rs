//! Changing the pool's drives or its code, and seeing the change through.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use super::pace::Run;
use super::{Outcome, Upkeep};
use crate::drive::Volume;
use crate::fs::Result;
use crate::store::{self, DueSegment, Policy, Store};

impl Upkeep {
    /// Makes a decision, and commits it.
    fn decide(&self, decision: impl FnOnce(&Store) -> store::Result<()>) -> Result<()> {
        // So that a refusal counts only the data that is really there.
        self.fs.reap_all();
        self.fs.give_back()?;
        self.fs.store().probe_all();
        let _working = self.working.lock();
        decision(self.fs.store())?;
        // A new drive has two records to be given.
        self.fs.checkpoint().and_then(|()| self.fs.checkpoint())
    }

    pub fn add_drive(&self, volume: Arc<dyn Volume>) -> Result<()> {
        self.decide(|store| store.add_drive(volume))
    }

    pub fn remove_drive(&self, path: &Path) -> Result<()> {
        self.decide(|store| store.remove_drive(path))
    }

    pub fn replace_drive(&self, old: &Path, new: Arc<dyn Volume>) -> Result<()> {
        self.decide(|store| store.replace_drive(old, new))
    }

    pub fn recode(&self, policy: Policy) -> Result<()> {
        self.decide(|store| store.recode(policy))
    }

    pub fn rebalance(&self) -> Result<()> {
        self.decide(Store::rebalance)
    }

    /// Returns once every replacement, removal, recode and rebalance is complete, or with the
    /// damaged paths that are in the way.
    pub fn finish(&self) -> Result<Outcome> {
        let store = self.fs.store();
        let job = if store.is_reshaping() { "reshape" } else { "heal" };
        self.run(job, false, |run| {
            run.heal()?;
            run.restripe()?;
            run.conclude()?;
            match store.unfinished() {
                Some(why) if run.outcome.failure().is_none() => {
                    return Err(store::Error::Refused(why).into());
                }
                Some(why) if !run.outcome.unfinished.is_empty() => run.outcome.unfinished.push(why),
                _ => {}
            }
            Ok(())
        })
    }
}

impl Run<'_> {
    /// Moves blocks until every segment has the code and the drives that it should have.
    pub fn restripe(&mut self) -> Result<()> {
        let store = self.upkeep.fs.store();
        self.until_done(|_| store.to_restripe(), Self::relocate).map(drop)
    }

    /// Notes it if some of the segments that were to move have not.
    pub fn account_for_restriping(&mut self, victims: &[DueSegment]) {
        let left: BTreeSet<_> = self.upkeep.fs.store().to_restripe().iter().map(|v| v.id).collect();
        if victims.iter().any(|victim| left.contains(&victim.id)) {
            self.outcome
                .unfinished
                .push("some data could not be moved; see `peelfs status`".to_owned());
        }
    }

    /// Lets go of the drives that have been replaced or drained.
    pub fn dismiss(&mut self) -> Result<()> {
        let fs = &self.upkeep.fs;
        let _working = self.upkeep.working.lock();
        if fs.store().conclude() {
            // The first record still counts on the old drives; the second no longer does.
            fs.checkpoint().and_then(|()| fs.checkpoint())?;
            fs.store().dismiss();
        }
        Ok(())
    }
}
