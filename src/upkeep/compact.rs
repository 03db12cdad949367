//! Giving dead space back.

use super::pace::Run;
use super::{Outcome, Upkeep};
use crate::fs::Result;
use crate::store::{self, DueSegment, LAST_RESORT};

impl Upkeep {
    /// Gives back all the dead space that is worth moving blocks for.
    pub fn compact(&self) -> Result<Outcome> {
        self.run("compact", false, |run| {
            let store = self.fs.store();
            let used = || store.health().drives.iter().map(|drive| drive.used).sum::<u64>();
            store.ensure_writable()?;
            let before = used();
            self.fs.reap_all();
            self.fs.give_back()?;
            // Moving data changes the tree, so a second pass finds dead nodes.
            let mut tried = Vec::new();
            for _ in 0..2 {
                tried = store.to_compact(LAST_RESORT, true);
                run.relocate(&tried)?;
            }
            run.outcome.freed = before.saturating_sub(used());

            let left = store.to_compact(LAST_RESORT, true);
            if !left.iter().all(|victim| store.is_safe_to_move(victim)) {
                let why = "some dead space stays until the absent drives are back or replaced, \
                           since moving the data beside it now would leave that less safe";
                return Err(store::Error::Refused(why.to_owned()).into());
            }
            if left.iter().any(|victim| tried.iter().any(|earlier| earlier.id == victim.id)) {
                let why = "some dead space stays, since data beside it could not be read; run \
                           `peelfs scrub`";
                run.outcome.unfinished.push(why.to_owned());
            }
            Ok(())
        })
    }
}

impl Run<'_> {
    /// Moves the live blocks out of segments, and gives their room back.
    pub fn relocate(&mut self, victims: &[DueSegment]) -> Result<()> {
        let fs = &self.upkeep.fs;
        self.expect(victims.iter().map(|victim| victim.live).sum());
        self.each(victims, |run, victim| fs.relocate(victim, &mut |bytes| run.moved(bytes)))?;
        fs.give_back()
    }
}
