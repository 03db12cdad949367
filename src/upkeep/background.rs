//! Choosing the work to do when nobody has asked for any. It ends, so an idle pool falls silent.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use super::Upkeep;
use super::pace::Run;
use crate::fs::{Error, Result};
use crate::store::{SegmentId, Victim};

/// The part of a segment that compaction must gain: with room to spare, and without.
const WORTH: f64 = 0.5;
const WORTH_WHEN_TIGHT: f64 = 0.15;
/// How many segments are compacted before more urgent work is looked for.
const HANDFUL: usize = 8;

#[derive(Default)]
pub(super) struct Background {
    /// The store's seating when `tried` was last emptied.
    seating: u64,
    /// Work that was done to no effect. It is not tried again until it, or the drives, change.
    tried: BTreeSet<(SegmentId, u64)>,
}

impl Upkeep {
    /// Does the most urgent work that is due. Returns false, without I/O, if there is none.
    pub fn step(&self) -> bool {
        let store = self.fs.store();
        if self.requested.load(SeqCst) > 0 || self.stopped.load(SeqCst) || !store.has_quorum() {
            return false;
        }
        let mut background = self.background.lock();
        if std::mem::replace(&mut background.seating, store.seating()) != background.seating {
            background.tried.clear();
        }
        let mut attempt =
            |job, due: &dyn Fn() -> Vec<Victim>, work: fn(&mut Run, &[Victim]) -> Result<()>| {
                let mut victims = due();
                victims.retain(|victim| !background.tried.contains(&(victim.id, victim.bytes)));
                victims.truncate(if job == "compact" { HANDFUL } else { usize::MAX });
                if victims.is_empty() {
                    return false;
                }
                match self.run(job, true, |run| work(run, &victims)) {
                    Err(Error::Stopped) => return false,
                    Err(error) => tracing::warn!("cannot {job} for now: {error}"),
                    Ok(_) => {}
                }
                let before: BTreeSet<_> = victims.iter().map(|v| (v.id, v.bytes)).collect();
                let after = due().into_iter().map(|victim| (victim.id, victim.bytes));
                background.tried.extend(after.filter(|victim| before.contains(victim)));
                true
            };
        let worth = if self.fs.is_tight() { WORTH_WHEN_TIGHT } else { WORTH };
        let movable = |victims| {
            if store.can_move_blocks() { victims } else { Vec::new() }
        };
        attempt("heal", &|| [store.to_repair(), store.to_rebuild()].concat(), |run, _| run.heal())
            || self.fs.reap_all()
            || attempt("reshape", &|| movable(store.to_restripe()), |run, victims| {
                run.relocate(victims)
            })
            || (store.may_conclude() && self.run("reshape", true, |run| run.dismiss()).is_ok())
            || attempt("compact", &|| movable(store.to_compact(worth, false)), |run, v| {
                run.relocate(v)
            })
    }
}
