//! The work that the segment table shows to be due. Choosing it takes no I/O, and since it follows
//! from what is committed, every job resumes after a crash without notes of its own.

use super::address::SegmentId;
use super::error::size;
use super::seats::State;
use super::segment::{Class, Segment};
use super::{Error, Policy, Result, Store, Tuning, join, slots};
use crate::drive::PAGE;

/// Segments this much smaller than a full one are merged once there are [`MANY_SCRAPS`].
const SCRAP: u64 = 16;
const MANY_SCRAPS: usize = 32;

/// A segment to work on.
#[derive(Clone, Copy, Debug)]
pub struct Victim {
    pub id: SegmentId,
    pub class: Class,
    pub live: u64,
    /// The bytes that the job at hand will read, write or gain.
    pub bytes: u64,
}

impl Victim {
    fn new(segment: &Segment, bytes: u64) -> Self {
        Self { id: segment.id, class: segment.class, live: segment.live, bytes }
    }
}

impl State {
    /// Whether the segment can be neither read nor given up on until a drive returns.
    fn is_out_of_reach(&self, segment: &Segment) -> bool {
        let absent = segment.columns.iter().any(|c| self.writable(c.seat).is_none());
        absent && self.unreadable_columns(segment) > segment.layout.code.tolerate()
    }

    fn unreadable_columns(&self, segment: &Segment) -> usize {
        let incomplete = self.incomplete(segment);
        let columns = segment.columns.iter().enumerate().filter(|(index, column)| {
            let drive = self.seats.get(&column.seat).and_then(|o| o.drive());
            let readable = column.good >= segment.settled && drive.is_some_and(|d| d.is_readable());
            incomplete & 1 << index != 0 && !readable
        });
        columns.count()
    }

    /// The columns that are behind, on drives that could take them now.
    pub(super) fn wanting(&self, segment: &Segment, tuning: &Tuning) -> Vec<usize> {
        let columns = segment.columns.iter().enumerate().filter(|(index, column)| {
            let len = |position| segment.layout.file_len(*index, position);
            column.good < segment.settled
                && self.writable(column.seat).is_some_and(|drive| {
                    drive.space().free >= len(segment.len) - len(column.good) + tuning.slack / 2
                })
        });
        let columns: Vec<_> = columns.map(|(index, _)| index).collect();
        if columns.is_empty() || self.is_out_of_reach(segment) {
            return Vec::new();
        }
        columns
    }

    /// Whether blocks moved now would get every column of their code.
    fn places_whole_stripes(&mut self, tuning: &Tuning) -> bool {
        let candidates = self.candidates(tuning, |_| 0);
        let placed = self.placer.place(&self.charter.policy, Class::Data, candidates);
        placed.is_some_and(|(_, chosen)| chosen.iter().all(|c| c.present))
    }

    fn is_misplaced(&mut self, segment: &Segment, widths: [usize; 2], all_present: bool) -> bool {
        let leaving = |seat| self.seats.get(seat).is_none_or(|o| o.member.leaving);
        let too_narrow = segment.layout.width() < widths[segment.class as usize];
        if segment.columns.iter().any(|c| leaving(&c.seat))
            || (segment.narrow && too_narrow && all_present)
        {
            return true;
        }
        let Some(restripe) = self.charter.restripe.filter(|r| segment.id < r.before) else {
            return false;
        };
        let code = &segment.layout.code;
        match &self.charter.policy {
            _ if restripe.level || segment.class == Class::Tree => true,
            Policy::Fixed(wanted) => wanted != code,
            &Policy::Auto { tolerate } => {
                let proper =
                    (code.width() > tolerate).then(|| self.placer.auto(code.width(), tolerate));
                too_narrow || proper.flatten().is_none_or(|proper| proper.code != *code)
            }
        }
    }
}

impl Store {
    fn select(&self, bytes: impl Fn(&State, &Segment) -> Option<u64>) -> Vec<Victim> {
        let state = self.state.lock();
        let chosen = |segment| Some(Victim::new(segment, bytes(&state, segment)?));
        state.table.alive().filter(|s| s.live > 0).filter_map(chosen).collect()
    }

    /// Segments with columns to rebuild, the tree's first.
    pub fn to_rebuild(&self) -> Vec<Victim> {
        let mut victims = self.select(|state, segment| {
            let behind = state.wanting(segment, &self.tuning).into_iter().map(|column| {
                let len = |position| segment.layout.file_len(column, position);
                len(segment.len) - len(segment.columns[column].good)
            });
            behind.reduce(|a, b| a + b)
        });
        victims.sort_by_key(|victim| victim.class == Class::Data);
        victims
    }

    /// Fails if a present drive lacks columns that it has no room for.
    pub fn check_room_to_heal(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.count_debts();
        for (seat, path) in state.paths() {
            let occupant = &state.seats[&seat];
            let free = occupant.space().free.saturating_sub(self.tuning.slack / 2);
            if occupant.writable().is_some() && occupant.owed > free {
                return Err(Error::Refused(format!(
                    "{} has no room for the {} that it lacks; free some, or replace it",
                    path.display(),
                    size(occupant.owed)
                )));
            }
        }
        Ok(())
    }

    /// Segments in which reads have met damage.
    pub fn to_repair(&self) -> Vec<Victim> {
        self.select(|state, segment| {
            let positions = &state.suspects.get(&segment.id)?.positions;
            let bytes = positions.len() * PAGE * segment.columns.len();
            (!state.is_out_of_reach(segment)).then_some(bytes as u64)
        })
    }

    pub fn to_scrub(&self) -> Vec<Victim> {
        self.select(|state, segment| {
            let columns = segment.columns.iter().enumerate();
            let present = columns.filter(|(_, column)| state.writable(column.seat).is_some());
            let bytes = present.map(|(index, column)| segment.layout.file_len(index, column.good));
            (!state.is_out_of_reach(segment)).then(|| bytes.sum())
        })
    }

    /// Segments with stripes beyond repair.
    pub fn damaged(&self) -> Vec<Victim> {
        self.select(|_, segment| segment.damaged.then_some(segment.live))
    }

    /// Segments that may hold blocks which cannot be read now.
    pub fn doubtful(&self) -> Vec<Victim> {
        self.select(|state, s| (s.damaged || state.is_out_of_reach(s)).then_some(s.live))
    }

    /// Whether blocks moved now would be as well protected as the pool promises.
    pub fn can_move_blocks(&self) -> bool {
        let mut state = self.state.lock();
        state.check_writable().is_ok() && state.places_whole_stripes(&self.tuning)
    }

    /// Segments on drives that are leaving, or with another code or width than they should have.
    pub fn to_restripe(&self) -> Vec<Victim> {
        let state = &mut *self.state.lock();
        let widths = [Class::Data, Class::Tree]
            .map(|class| state.next_layout(&self.tuning, class).map_or(0, |layout| layout.width()));
        let all_present = state.seats.values().all(|o| o.writable().is_some());
        let table = std::mem::take(&mut state.table);
        let misplaced =
            table.alive().filter(|s| s.live > 0 && state.is_misplaced(s, widths, all_present));
        let victims: Vec<_> = misplaced.map(|s| Victim::new(s, s.live)).collect();
        state.table = table;
        if victims.is_empty() && state.read_only.is_none() {
            state.dirty |= state.charter.restripe.take().is_some();
        }
        victims
    }

    /// Whether a removal, a recode or a rebalance is unfinished.
    pub fn is_reshaping(&self) -> bool {
        let state = self.state.lock();
        state.charter.restripe.is_some() || state.seats.values().any(|o| o.member.leaving)
    }

    /// Segments whose blocks would take less room if moved, best first. `worth` is the part of a
    /// segment that must be gained; with `open`, segments that are still growing count too.
    pub fn to_compact(&self, worth: f64, open: bool) -> Vec<Victim> {
        let mut state = self.state.lock();
        let next = [Class::Data, Class::Tree].map(|class| state.next_layout(&self.tuning, class));
        let column = state.column_bytes(&self.tuning);
        drop(state);
        let least = (column / 8).min(256 << 10);
        let is_scrap =
            |s: &Segment| !s.open && s.layout.file_len(0, s.len) < column.min(8 << 20) / SCRAP;
        let scraps = self.select(|_, segment| is_scrap(segment).then_some(0)).len();
        let mut victims = self.select(|state, segment| {
            // In bytes on the present drives, since the blocks may get another code.
            let next = next[segment.class as usize].as_ref()?;
            let present = segment.columns.iter().enumerate();
            let present = present.filter(|(_, column)| state.writable(column.seat).is_some());
            let freed: u64 = present.map(|(i, _)| segment.layout.file_len(i, segment.len)).sum();
            let width =
                next.width().min(state.seats.values().filter(|o| o.writable().is_some()).count());
            let least_stripe = next.stripe_for(0, 1).end() + next.header_pages;
            let padding = f64::from(least_stripe) * PAGE as f64;
            let taken = (segment.live as f64 / next.columns_of_data() + padding) * width as f64;
            let gain = freed.saturating_sub(taken as u64);
            let sparse = gain >= least && gain as f64 >= freed as f64 * worth;
            let movable =
                (open || !segment.open) && !segment.damaged && !state.is_out_of_reach(segment);
            (movable && (sparse || (scraps >= MANY_SCRAPS && is_scrap(segment)))).then_some(gain)
        });
        let cost = |victim: &Victim| victim.live as f64 / (victim.bytes + 1) as f64;
        victims.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
        victims
    }

    /// Whether a segment has to be closed, or a commit made, before it can be mended.
    pub fn needs_commit(&self, id: SegmentId) -> bool {
        let state = self.state.lock();
        let segment = state.table.get(id);
        segment.is_some_and(|s| !s.is_at_rest() || s.last_loss > state.table.losses_saved)
    }

    /// Has the store take its own blocks out of a segment, with the next commit.
    pub fn vacate(&self, id: SegmentId) {
        self.close_segments(|open| open == id);
        let mut state = self.state.lock();
        let inside = state.table.snapshot.iter().any(|piece| piece.segment == id);
        state.table.snapshot_must_move |= inside;
        state.dirty |= inside;
    }

    /// Verifies every drive's label and commit records. The next two commits repair the records.
    pub fn verify_records(&self) -> Result<()> {
        let _chair = self.chair.lock();
        let (pool, drives) = (self.pool, self.state.lock().writable_drives());
        let reads = drives.iter().map(|drive| {
            drive.read(0, move |medium| {
                medium.reread_label()?;
                slots::NAMES.iter().try_for_each(|name| medium.length(name).map(drop))?;
                slots::read(medium, pool)
            })
        });
        for (drive, read) in drives.iter().zip(reads.collect::<Vec<_>>()) {
            let Ok(found) = read.wait().inspect_err(|error| drive.fail(error)) else {
                continue;
            };
            join::mend_label(drive);
            let mut state = self.state.lock();
            let mut attached = state.seats.values_mut().filter_map(|o| o.attached.as_mut());
            if let Some(attached) = attached.find(|a| std::sync::Arc::ptr_eq(&a.drive, drive)) {
                let lost = attached.slots.revise(&found.slots);
                drive.count(|tally| tally.checksum_errors += lost);
            }
        }
        self.writable()
    }
}
