//! The work that the segment table shows to be due. Choosing it takes no I/O, and since it follows
//! from what is committed, every job resumes after a crash without notes of its own.

use std::sync::Arc;

use super::address::SegmentId;
use super::layout::Layout;
use super::margin::Situation;
use super::placement::Placer;
use super::record::{Charter, Restripe};
use super::seats::State;
use super::segment::{Class, Seat, Segment};
use super::{Policy, Store, Tuning};
use crate::drive::PAGE;

/// A segment to work on.
#[derive(Clone, Copy, Debug)]
pub struct DueSegment {
    pub id: SegmentId,
    pub class: Class,
    pub live: u64,
    /// The bytes that the job at hand will read, write or gain.
    pub bytes: u64,
}

impl DueSegment {
    pub(super) fn new(segment: &Segment, bytes: u64) -> Self {
        Self { id: segment.id, class: segment.class, live: segment.live, bytes }
    }
}

impl State {
    /// Whether the segment can be neither read nor given up on until a drive returns.
    pub(super) fn is_out_of_reach(&self, segment: &Segment, absent: &[Seat]) -> bool {
        if !segment.columns.iter().any(|column| absent.contains(&column.seat)) {
            return false;
        }
        let incomplete = self.incomplete(segment, absent);
        let unreadable = segment.columns.iter().enumerate().filter(|(index, column)| {
            let drive = || self.seats.get(&column.seat).and_then(|o| o.drive());
            incomplete & 1 << index != 0
                && (column.good < segment.settled || !drive().is_some_and(|d| d.is_readable()))
        });
        unreadable.count() > segment.layout.code.tolerate()
    }

    /// The columns that are behind, on drives that could take them now.
    pub(super) fn wanting(
        &self,
        segment: &Segment,
        absent: &[Seat],
        tuning: &Tuning,
    ) -> Vec<usize> {
        let columns = segment.columns.iter().enumerate().filter(|(_, column)| {
            column.good < segment.settled
                && self
                    .writable(column.seat)
                    .is_some_and(|drive| drive.space().with_ballast() > tuning.slack / 2)
        });
        let columns: Vec<_> = columns.map(|(index, _)| index).collect();
        if columns.is_empty() || self.is_out_of_reach(segment, absent) {
            return Vec::new();
        }
        columns
    }
}

/// What segments should be like, worked out once for a pass over the table.
struct Aim {
    leaving: Vec<Seat>,
    /// By class, the width of a segment begun now; and the width if every drive had room.
    widths: [usize; 2],
    widest: usize,
    all_present: bool,
}

impl Aim {
    fn is_missed_by(&self, segment: &Segment, charter: &Charter, placer: &mut Placer) -> bool {
        let code = &segment.layout.code;
        let too_narrow = code.width() < self.widths[segment.class as usize];
        if segment.columns.iter().any(|column| self.leaving.contains(&column.seat))
            || (segment.narrow && too_narrow && self.all_present)
        {
            return true;
        }
        let Some(restripe) = charter.restripe.filter(|r| segment.id < r.before) else {
            return false;
        };
        match &charter.policy {
            _ if segment.class == Class::Tree => true,
            Policy::Fixed(wanted) => restripe.level || wanted != code,
            // Even where it cannot be wider yet: moving it makes room on the full drives.
            Policy::Auto { .. } if restripe.level && code.width() < self.widest => true,
            &Policy::Auto { tolerate } => {
                let proper = (code.width() > tolerate).then(|| placer.auto(code.width(), tolerate));
                too_narrow || proper.flatten().is_none_or(|proper| proper.code != *code)
            }
        }
    }
}

impl Store {
    /// Changes whenever the work that is due may have.
    pub fn situation(&self) -> Situation {
        self.state.lock().situation()
    }

    fn select(&self, bytes: impl Fn(&State, &Segment, &[Seat]) -> Option<u64>) -> Vec<DueSegment> {
        let state = self.state.lock();
        let absent = state.absent();
        let chosen = |segment| Some(DueSegment::new(segment, bytes(&state, segment, &absent)?));
        state.table.alive().filter(|s| s.live > 0).filter_map(chosen).collect()
    }

    /// Segments with columns to rebuild, the tree's first.
    pub fn to_rebuild(&self) -> Vec<DueSegment> {
        let mut victims = self.select(|state, segment, absent| {
            let behind = state.wanting(segment, absent, &self.tuning).into_iter().map(|column| {
                let len = |position| segment.layout.file_len(column, position);
                len(segment.len) - len(segment.columns[column].good)
            });
            behind.reduce(|a, b| a + b)
        });
        victims.sort_by_key(|victim| victim.class == Class::Data);
        victims
    }

    /// Segments in which reads have met damage.
    pub fn to_repair(&self) -> Vec<DueSegment> {
        let state = self.state.lock();
        let absent = state.absent();
        let suspects = state.table.flaws.iter().filter_map(|(id, known)| {
            let segment = state.table.get(id).filter(|segment| segment.live > 0)?;
            let bytes = known.due.as_ref()?.positions.len() * PAGE * segment.columns.len();
            (!state.is_out_of_reach(segment, &absent))
                .then(|| DueSegment::new(segment, bytes as u64))
        });
        suspects.collect()
    }

    /// Every segment that holds live blocks, in the order of their ids.
    pub fn to_scrub(&self) -> Vec<DueSegment> {
        self.select(|_, segment, absent| {
            let columns = segment.columns.iter().enumerate();
            let present = columns.filter(|(_, column)| !absent.contains(&column.seat));
            Some(present.map(|(index, column)| segment.layout.file_len(index, column.good)).sum())
        })
    }

    /// Segments that cannot be repaired where they are, so that what is left of them should move.
    pub fn to_evacuate(&self) -> Vec<DueSegment> {
        self.select(|state, segment, _| {
            let is_unfit = state.table.flaws.of(segment.id).is_some_and(|known| known.unfit);
            (segment.damaged || is_unfit).then_some(segment.live)
        })
    }

    /// Segments that may hold blocks which cannot be read now.
    pub fn doubtful(&self) -> Vec<DueSegment> {
        self.select(|state, s, absent| {
            (s.damaged || state.is_out_of_reach(s, absent)).then_some(s.live)
        })
    }

    /// Segments on drives that are leaving, or with another code or width than they should have.
    pub fn to_restripe(&self) -> Vec<DueSegment> {
        let state = &mut *self.state.lock();
        let leaving = state.seats.values().filter(|o| o.member.leaving).map(|o| o.member.seat);
        let leaving: Vec<_> = leaving.collect();
        let staying = state.seats.len() - leaving.len();
        let width = |layout: Option<Arc<Layout>>| layout.map_or(0, |layout| layout.width());
        let aim = Aim {
            leaving,
            widths: [Class::Data, Class::Tree]
                .map(|class| width(state.next_layout(&self.tuning, class))),
            widest: width(state.placer.layout(&state.charter.policy, Class::Data, staying)),
            all_present: state.absent().is_empty(),
        };
        let misplaced = state.table.alive().filter(|segment| {
            segment.live > 0 && aim.is_missed_by(segment, &state.charter, &mut state.placer)
        });
        let victims: Vec<_> = misplaced.map(|s| DueSegment::new(s, s.live)).collect();
        let is_met =
            |restripe: &Restripe| victims.iter().all(|victim| victim.id >= restripe.before);
        if state.charter.restripe.as_ref().is_some_and(is_met) && state.read_only.is_none() {
            state.dirty |= state.charter.restripe.take().is_some();
        }
        victims
    }

    /// Whether a removal, a recode or a rebalance is unfinished.
    pub fn is_reshaping(&self) -> bool {
        let state = self.state.lock();
        state.charter.restripe.is_some() || state.seats.values().any(|o| o.member.leaving)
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
}
