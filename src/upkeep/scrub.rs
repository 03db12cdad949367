//! Reading and checking every column.
//!
//! A scrub goes through the segments in the order of their ids, and has the commit record note how
//! far it has come. It fails if it could not read all that a drive which was there should have.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use indicatif::HumanBytes;

use super::pace::{Run, bytes};
use super::{Outcome, Upkeep};
use crate::clock;
use crate::drive::DriveId;
use crate::fs::Result;
use crate::store::{DriveState, DueSegment, Scope, ScrubPosition, SegmentId, Skipped, Store};

/// How often the position is noted. Each time costs a commit.
const NOTE_EVERY: Duration = Duration::from_secs(2);
/// After this long, what an interrupted scrub has checked is worth checking again.
const STALE_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);
/// How often one segment is begun again because a drive was dropped over it and came back.
const MOST_ATTEMPTS: usize = 8;

fn seconds_since_1970() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}

/// The drives that are not there to be read. A failing one is there.
fn away(store: &Store) -> Vec<DriveId> {
    use DriveState::{Foreign, Missing, Offline};
    let drives = store.health().drives.into_iter();
    drives
        .filter(|drive| matches!(drive.state, Missing | Offline | Foreign))
        .filter_map(|d| d.id)
        .collect()
}

/// The segments that an interrupted scrub has yet to check, if what it did check still counts.
pub fn left_over(store: &Store) -> Vec<DueSegment> {
    let Some(position) = store.scrub_position() else {
        return Vec::new();
    };
    let (away, age) = (away(store), seconds_since_1970().abs_diff(position.time));
    if age > STALE_AFTER.as_secs() || !position.without.iter().all(|id| away.contains(id)) {
        return Vec::new();
    }
    store.to_scrub().into_iter().filter(|victim| victim.id > position.after).collect()
}

impl Upkeep {
    /// Verifies everything on the present drives, and repairs what can be.
    pub fn scrub(&self) -> Result<Outcome> {
        self.run("scrub", false, |run| run.scrub())
    }
}

/// How a scrub is getting on.
struct Tour {
    /// The drives that were away when it began.
    away: Vec<DriveId>,
    /// The segments of which something was not read.
    gaps: Vec<(DueSegment, Skipped)>,
    /// The last segment before any gap on a drive that was there.
    after: Option<SegmentId>,
    is_held_up: bool,
    noted: Instant,
}

impl Tour {
    fn is_excused(&self, skipped: &Skipped) -> bool {
        skipped.keys().all(|id| self.away.contains(id))
    }

    fn note(&mut self, store: &Store) {
        if let Some(after) = self.after {
            let (time, without) = (seconds_since_1970(), self.away.clone());
            store.set_scrub_position(Some(ScrubPosition { after, time, without }));
        }
        self.noted = clock::now();
    }
}

impl Run<'_> {
    pub fn scrub(&mut self) -> Result<()> {
        let (fs, store) = (&self.upkeep.fs, self.upkeep.fs.store());
        store.probe_all();
        let away = away(store);
        store.verify_records()?;
        store.close_segments(|_| true);
        fs.checkpoint()?;

        let victims = self.segments_to_scrub();
        self.expect(bytes(&victims));
        let mut tour =
            Tour { away, gaps: Vec::new(), after: None, is_held_up: false, noted: clock::now() };
        let toured = victims.iter().try_for_each(|victim| self.visit(victim, &mut tour));
        toured.and_then(|()| self.revisit(&mut tour)).inspect_err(|_| tour.note(store))?;
        store.set_scrub_position(None);

        let members = store.health().drives.into_iter().filter_map(|drive| drive.id);
        self.answers_for.extend(members.filter(|id| !tour.away.contains(id)));
        self.report_gaps(&tour);
        self.heal()?;
        self.conclude()
    }

    fn segments_to_scrub(&mut self) -> Vec<DueSegment> {
        let store = self.upkeep.fs.store();
        let (all, rest) = (store.to_scrub(), left_over(store));
        if rest.is_empty() || rest.len() == all.len() {
            store.retry_slow_pages();
            return all;
        }
        let checked = HumanBytes(bytes(&all).saturating_sub(bytes(&rest)));
        self.outcome.remarks.push(format!(
            "resumed an interrupted scrub, which had checked {checked}; scrub again to check that anew"
        ));
        rest
    }

    fn visit(&mut self, victim: &DueSegment, tour: &mut Tour) -> Result<()> {
        let skipped = self.check_segment(victim, tour)?;
        tour.is_held_up |= !tour.is_excused(&skipped);
        if !tour.is_held_up {
            tour.after = Some(victim.id);
        }
        if !skipped.is_empty() {
            tour.gaps.push((*victim, skipped));
        }
        if clock::since(tour.noted) >= NOTE_EVERY {
            tour.note(self.upkeep.fs.store());
        }
        Ok(())
    }

    /// Returns what no attempt has read.
    fn check_segment(&mut self, victim: &DueSegment, tour: &Tour) -> Result<Skipped> {
        let (store, mut unread) = (self.upkeep.fs.store(), None::<Skipped>);
        for _ in 0..MOST_ATTEMPTS {
            let (seating, mut skipped) = (store.membership_generation(), Skipped::new());
            self.each(&[*victim], |run, victim| {
                run.verify(victim, Scope::Whole).map(|left| skipped = left)
            })?;
            skipped.retain(|id, _| unread.as_ref().is_none_or(|unread| unread.contains_key(id)));
            if tour.is_excused(unread.insert(skipped)) {
                break;
            }
            self.await_slow_drives();
            if store.membership_generation() == seating {
                break;
            }
        }
        Ok(unread.unwrap_or_default())
    }

    /// Goes back to the gaps on drives that have returned since.
    fn revisit(&mut self, tour: &mut Tour) -> Result<()> {
        let drives = self.upkeep.fs.store().health().drives.into_iter();
        let back = drives.filter(|d| matches!(d.state, DriveState::Online | DriveState::Healing));
        let back: Vec<_> = back.filter_map(|drive| drive.id).collect();
        tour.away.retain(|id| !back.contains(id));

        let is_due = |(_, skipped): &mut (_, Skipped)| skipped.keys().any(|id| back.contains(id));
        let due: Vec<_> = tour.gaps.extract_if(.., is_due).collect();
        if !due.is_empty() {
            // The position would claim that these drives have been checked.
            tour.after = None;
            self.expect(due.iter().map(|(victim, _)| victim.bytes).sum());
        }
        for (victim, mut skipped) in due {
            let again = self.check_segment(&victim, tour)?;
            skipped.retain(|id, _| again.contains_key(id));
            tour.gaps.push((victim, skipped));
        }
        Ok(())
    }

    fn report_gaps(&mut self, tour: &Tour) {
        let mut unread = BTreeMap::<DriveId, u64>::new();
        for (&id, bytes) in tour.gaps.iter().flat_map(|(_, skipped)| skipped) {
            *unread.entry(id).or_default() += bytes;
        }
        for drive in self.upkeep.fs.store().health().drives {
            let (Some(id), path) = (drive.id, drive.path.display()) else { continue };
            if tour.away.contains(&id) {
                self.outcome.remarks.push(format!("{path} is away, so it was not checked"));
            } else if let Some(&bytes) = unread.get(&id) {
                let bytes = HumanBytes(bytes);
                let why = drive.note.unwrap_or_else(|| "it left or did not answer".to_owned());
                self.outcome.unfinished.push(format!("{bytes} on {path} were not checked: {why}"));
            }
        }
    }
}
