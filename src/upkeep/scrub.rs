//! Reading and checking every column.
//!
//! A scrub goes through the segments in the order of their ids, and has the commit record note how
//! far it has come. It fails if it could not read all that a drive which was there should have.
//! Only a scrub that has come to the last segment is noted as the pool's last one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use indicatif::HumanBytes;

use super::conclude::conclude;
use super::heal::{for_each_segment, heal, verify};
use super::run::{Run, total_bytes};
use crate::clock::{self, seconds_since_1970};
use crate::drive::DriveId;
use crate::fs::{Error, Result};
use crate::store::{
    DriveState, DueSegment, EndedScrub, Scope, ScrubPosition, ScrubTally, SegmentId, Skipped, Store,
};

/// How often the position is saved. Each time costs a commit.
const SAVE_EVERY: Duration = Duration::from_secs(2);
/// After this long, what an interrupted scrub has checked is worth checking again.
const STALE_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);
/// How often one segment is begun again because a drive was dropped over it and came back.
const MOST_ATTEMPTS: usize = 8;

pub fn scrub(run: &mut Run) -> Result<()> {
    let store = run.store();
    run.await_earlier_run()?;
    store.probe_all();
    let (away, errors_before) = (drives_away(store), errors_by_member(store));
    store.repairer().verify_records();
    store.ensure_writable()?;
    store.close_segments(|_| true);
    run.fs().checkpoint()?;

    let (segments, resumed) = choose_segments(run);
    run.expect(total_bytes(&segments));
    let mut pass = Pass::new(away, errors_before, resumed);
    pass.last_segment = segments.last().map(|segment| segment.id);
    let visited = segments.iter().try_for_each(|segment| pass.visit(run, segment));
    if let Err(error) = visited.and_then(|()| pass.revisit(run)) {
        pass.break_off(run);
        return Err(error);
    }
    store.repairer().set_scrub_position(None);

    let finished = finish(run, &mut pass);
    if run.is_cancelled() || matches!(finished, Err(Error::Stopped)) {
        pass.break_off(run);
    } else {
        store.repairer().note_ended_scrub(pass.result(run, finished.is_err()));
    }
    finished
}

/// Repairs what the pass has found, and says what is left.
fn finish(run: &mut Run, pass: &mut Pass) -> Result<()> {
    pass.answer_for_drives(run);
    pass.heal_and_read_back(run)?;
    pass.report(run);
    conclude(run)?;

    if !rebuilt_and_unread(run).is_empty() {
        let why = "some columns were rebuilt too late to be read back; run `peelfs scrub` again";
        run.outcome().unfinished.push(why.to_owned());
    }
    Ok(())
}

fn rebuilt_and_unread(run: &mut Run) -> Vec<DueSegment> {
    let mut segments = run.store().repairer().due(|due| due.to_scrub());
    segments.retain(|segment| run.rebuilt().contains(&segment.id));
    segments
}

/// The segments that an interrupted scrub has yet to check, if what it did check still counts.
pub fn left_over(store: &Store) -> Vec<DueSegment> {
    let Some(position) = store.repairer().scrub_position() else {
        return Vec::new();
    };
    let (away, age) = (drives_away(store), seconds_since_1970().abs_diff(position.time));
    if age > STALE_AFTER.as_secs() || !position.without.iter().all(|id| away.contains(id)) {
        return Vec::new();
    }

    let mut segments = store.repairer().due(|due| due.to_scrub());
    segments.retain(|segment| segment.id > position.after);
    segments
}

/// The segments to check, and the position that they follow if an interrupted scrub is resumed.
fn choose_segments(run: &mut Run) -> (Vec<DueSegment>, Option<ScrubPosition>) {
    let store = run.store();
    let (all, rest) = (store.repairer().due(|due| due.to_scrub()), left_over(store));
    if rest.is_empty() || rest.len() == all.len() {
        store.retry_slow_pages();
        return (all, None);
    }

    let checked = HumanBytes(total_bytes(&all).saturating_sub(total_bytes(&rest)));
    run.outcome().remarks.push(format!(
        "resumed an interrupted scrub, which had checked {checked}; scrub again to check that anew"
    ));
    (rest, store.repairer().scrub_position())
}

/// The drives that are not there to be read. A failing one is there.
fn drives_away(store: &Store) -> Vec<DriveId> {
    drives_in(store, &[DriveState::Missing, DriveState::Offline, DriveState::Foreign])
}

/// The read and checksum errors that have been counted against each member.
fn errors_by_member(store: &Store) -> BTreeMap<DriveId, u64> {
    let members = store.health().drives.into_iter().filter(|drive| drive.member);
    members.filter_map(|it| Some((it.id?, it.read_errors + it.checksum_errors))).collect()
}

fn drives_in(store: &Store, states: &[DriveState]) -> Vec<DriveId> {
    let drives = store.health().drives.into_iter();
    drives.filter(|drive| states.contains(&drive.state)).filter_map(|drive| drive.id).collect()
}

/// How a scrub is getting on.
struct Pass {
    /// The drives that were away when it began. It need not read those.
    away: Vec<DriveId>,
    /// The members when it began, and their counts of errors then.
    errors_before: BTreeMap<DriveId, u64>,
    /// Where an earlier run of this scrub was interrupted.
    resumed: Option<ScrubPosition>,
    /// The segments of which something was not read.
    incomplete: Vec<(DueSegment, Skipped)>,
    /// The position to resume at: all up to this segment has been read, but for the drives `away`.
    checked_to: Option<SegmentId>,
    /// The position stays short of this segment, so that a scrub which is stopped after its pass has
    /// something to be resumed for.
    last_segment: Option<SegmentId>,
    /// A drive that was there has left something unread, so the position cannot advance any more.
    is_position_stuck: bool,
    saved_at: Instant,
}

impl Pass {
    fn new(
        away: Vec<DriveId>,
        errors_before: BTreeMap<DriveId, u64>,
        resumed: Option<ScrubPosition>,
    ) -> Self {
        Self {
            away,
            errors_before,
            resumed,
            incomplete: Vec::new(),
            checked_to: None,
            last_segment: None,
            is_position_stuck: false,
            saved_at: clock::now(),
        }
    }

    /// The members that have joined since it began, and have data by now. It may have passed their
    /// segments before they got their columns.
    fn newcomers(&self, store: &Store) -> Vec<DriveId> {
        let holders = store.health().drives.into_iter().filter(|it| it.member && it.used > 0);
        holders.filter_map(|it| it.id).filter(|id| !self.errors_before.contains_key(id)).collect()
    }

    fn is_excused(&self, skipped: &Skipped) -> bool {
        skipped.keys().all(|id| self.away.contains(id))
    }

    /// What this run and the earlier ones have done.
    fn tally(&self, run: &mut Run) -> ScrubTally {
        let earlier = self.resumed.as_ref().map(|position| position.tally).unwrap_or_default();
        let errors = errors_by_member(run.store()).into_iter().map(|(id, errors)| {
            errors.saturating_sub(self.errors_before.get(&id).copied().unwrap_or(0))
        });
        ScrubTally {
            errors: errors.fold(earlier.errors, u64::saturating_add),
            checked: earlier.checked.saturating_add(run.outcome().checked),
            repaired: earlier.repaired.saturating_add(run.outcome().repaired),
        }
    }

    /// What to keep of the scrub. A drive that an earlier run went without counts as not checked,
    /// even if it is back by now.
    fn result(&self, run: &mut Run, has_failed: bool) -> EndedScrub {
        let skipped = self.incomplete.iter().flat_map(|(_, skipped)| skipped.keys());
        let missed_earlier = self.resumed.iter().flat_map(|position| &position.without);
        let newcomers = self.newcomers(run.store());
        let unchecked: BTreeSet<_> =
            skipped.chain(missed_earlier).chain(&self.away).chain(&newcomers).collect();

        let (tally, outcome) = (self.tally(run), run.outcome());
        EndedScrub {
            time: seconds_since_1970(),
            tally,
            damaged: outcome.damaged.len() as u64,
            unreachable: outcome.unreachable.len() as u64,
            unchecked_drives: unchecked.len() as u64,
            is_unfinished: has_failed || !outcome.unfinished.is_empty(),
        }
    }

    /// Leaves the scrub to be resumed, unless it was cancelled.
    fn break_off(&mut self, run: &mut Run) {
        match run.is_cancelled() {
            true => run.store().repairer().set_scrub_position(None),
            false => self.save_position(run),
        }
    }

    fn save_position(&mut self, run: &mut Run) {
        if let Some(after) = self.checked_to {
            let without = [self.away.clone(), self.newcomers(run.store())].concat();
            let time = seconds_since_1970();
            let position = ScrubPosition { after, time, without, tally: self.tally(run) };
            run.store().repairer().set_scrub_position(Some(position));
        }
        self.saved_at = clock::now();
    }

    fn visit(&mut self, run: &mut Run, segment: &DueSegment) -> Result<()> {
        let skipped = self.check_segment(run, segment)?;
        self.is_position_stuck |= !self.is_excused(&skipped);
        if !self.is_position_stuck && Some(segment.id) != self.last_segment {
            self.checked_to = Some(segment.id);
        }
        if !skipped.is_empty() {
            self.incomplete.push((*segment, skipped));
        }

        if clock::since(self.saved_at) >= SAVE_EVERY {
            self.save_position(run);
        }
        Ok(())
    }

    /// Verifies a segment, and again if a drive was dropped over it and came back. Returns what no
    /// attempt has read.
    fn check_segment(&self, run: &mut Run, segment: &DueSegment) -> Result<Skipped> {
        let (store, mut unread) = (run.store(), None::<Skipped>);
        for _ in 0..MOST_ATTEMPTS {
            let (generation, mut skipped) = (store.membership_generation(), Skipped::new());
            for_each_segment(run, &[*segment], |run, segment| {
                run.rebuilt().remove(&segment.id);
                verify(run, segment, Scope::Whole).map(|left| skipped = left)
            })?;
            skipped.retain(|id, _| unread.as_ref().is_none_or(|unread| unread.contains_key(id)));
            if self.is_excused(unread.insert(skipped)) {
                break;
            }

            run.await_slow_drives();
            if store.membership_generation() == generation {
                break;
            }
        }
        Ok(unread.unwrap_or_default())
    }

    /// Goes back to what was skipped on drives that have returned since.
    fn revisit(&mut self, run: &mut Run) -> Result<()> {
        let back = drives_in(run.store(), &[DriveState::Online, DriveState::Healing]);
        self.away.retain(|id| !back.contains(id));

        let is_due = |(_, skipped): &mut (_, Skipped)| skipped.keys().any(|id| back.contains(id));
        let due: Vec<_> = self.incomplete.extract_if(.., is_due).collect();
        if !due.is_empty() {
            // A position saved from now on would claim that these drives have been checked.
            self.checked_to = None;
            run.expect(due.iter().map(|(segment, _)| segment.bytes).sum());
        }
        for (segment, mut skipped) in due {
            let again = self.check_segment(run, &segment)?;
            skipped.retain(|id, _| again.contains_key(id));
            self.incomplete.push((segment, skipped));
        }
        Ok(())
    }

    /// Has the job answer for every drive that was there.
    fn answer_for_drives(&self, run: &mut Run) {
        let drives = run.store().health().drives.into_iter().filter_map(|drive| drive.id);
        run.answer_for(drives.filter(|id| !self.away.contains(id)));
    }

    /// Heals, and checks each segment that has been rebuilt since it was last checked. A new column
    /// may have been written onto a bad sector, which only reading it shows.
    fn heal_and_read_back(&mut self, run: &mut Run) -> Result<()> {
        for _ in 0..MOST_ATTEMPTS {
            heal(run)?;
            let segments = rebuilt_and_unread(run);
            if segments.is_empty() {
                return Ok(());
            }

            run.expect(total_bytes(&segments));
            for segment in segments {
                let skipped = self.check_segment(run, &segment)?;
                self.incomplete.retain(|(earlier, _)| earlier.id != segment.id);
                self.incomplete.push((segment, skipped));
            }
        }
        heal(run)
    }

    /// Says what was not checked.
    fn report(&self, run: &mut Run) {
        let mut unread = BTreeMap::<DriveId, u64>::new();
        for (&id, bytes) in self.incomplete.iter().flat_map(|(_, skipped)| skipped) {
            *unread.entry(id).or_default() += bytes;
        }

        let newcomers = self.newcomers(run.store());
        for drive in run.store().health().drives {
            let (Some(id), path) = (drive.id, drive.path.display()) else { continue };
            if self.away.contains(&id) {
                run.outcome().remarks.push(format!("{path} is away, so it was not checked"));
                continue;
            }
            if newcomers.contains(&id) {
                run.outcome()
                    .remarks
                    .push(format!("{path} joined meanwhile, so it was not checked in full"));
            }
            if let Some(&bytes) = unread.get(&id) {
                let bytes = HumanBytes(bytes);
                let why = drive.note.unwrap_or_else(|| "it left or did not answer".to_owned());
                run.outcome().unfinished.push(format!("{bytes} on {path} were not checked: {why}"));
            }
        }
    }
}
