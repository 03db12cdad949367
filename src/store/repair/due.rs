//! Which segments need repairing, rebuilding or checking.

use crate::drive::PAGE;
use crate::store::format::{Class, Segment};
use crate::store::members::{Availability, Member, Roster};
use crate::store::segments::{DueSegment, Table};
use crate::store::tuning::Tuning;

/// A view of the members and the table. Each of its answers is a pure function of them.
pub struct DueWork<'a> {
    roster: &'a Roster,
    table: &'a Table,
    tuning: &'a Tuning,
    drives: Availability<'a>,
}

impl<'a> DueWork<'a> {
    pub fn new(roster: &'a Roster, table: &'a Table, tuning: &'a Tuning) -> Self {
        Self { roster, table, tuning, drives: Availability::new(roster) }
    }

    /// The segments with columns to rebuild. The tree's come first, since all else hangs on them.
    pub fn to_rebuild(&self) -> Vec<DueSegment> {
        let can_gain = |s: &Segment| (0..s.columns.len()).any(|c| self.can_gain(s, c));
        let mut due = select(self.table.in_groups(can_gain), |segment| {
            let columns = self.columns_to_rebuild(segment).into_iter();
            columns.map(|c| segment.full_bytes(c) - segment.synced_bytes(c)).reduce(|a, b| a + b)
        });
        due.sort_by_key(|segment| segment.class == Class::Data);
        due
    }

    /// The segments in which reads have met damage.
    pub fn to_repair(&self) -> Vec<DueSegment> {
        let due = self.table.damage().iter().filter_map(|(id, damage)| {
            let segment = self.table.get(id).filter(|segment| segment.live > 0)?;
            let bytes = damage.repair.as_ref()?.positions.len() * PAGE * segment.columns.len();
            (!self.drives.is_out_of_reach(segment)).then(|| DueSegment::new(segment, bytes as u64))
        });
        due.collect()
    }

    /// Every segment that holds live blocks, in the order of the ids.
    pub fn to_scrub(&self) -> Vec<DueSegment> {
        select(self.table.all(), |segment| {
            Some(self.drives.present_columns(segment).map(|c| segment.synced_bytes(c)).sum())
        })
    }

    /// The segments that cannot be repaired where they are, so that what is left of them should move.
    pub fn to_evacuate(&self) -> Vec<DueSegment> {
        let must_move = self.table.damage().iter().filter(|(_, damage)| damage.must_move);
        let mut segments = self.table.in_groups(|segment| segment.damaged);
        segments.extend(must_move.filter_map(|(id, _)| self.table.get(id).filter(|s| !s.damaged)));
        segments.sort_by_key(|segment| segment.id);
        select(segments, |segment| Some(segment.live))
    }

    /// The segments that may hold blocks which cannot be read now.
    pub fn doubtful(&self) -> Vec<DueSegment> {
        select(self.damaged_or_lacking(), |s| {
            (s.damaged || self.drives.is_out_of_reach(s)).then_some(s.live)
        })
    }

    /// Those, and the segments that lack too many columns but that no rebuild has tried yet.
    pub fn suspect(&self) -> Vec<DueSegment> {
        select(self.damaged_or_lacking(), |s| {
            let incomplete = self.drives.incomplete_columns(s).count_ones() as usize;
            (s.damaged || incomplete > s.layout.code.tolerate()).then_some(s.live)
        })
    }

    fn damaged_or_lacking(&self) -> Vec<&Segment> {
        self.table.in_groups(|segment| segment.damaged || self.drives.lacks_too_many(segment))
    }

    /// The columns that are behind, and whose drives could take them now.
    pub(super) fn columns_to_rebuild(&self, segment: &Segment) -> Vec<usize> {
        let columns = (0..segment.columns.len()).filter(|&column| self.can_gain(segment, column));
        let columns: Vec<_> = columns.collect();
        if columns.is_empty() || self.drives.is_out_of_reach(segment) {
            Vec::new()
        } else {
            columns
        }
    }

    /// A drive is surveyed first. Going on with a file that has been cut short would leave a hole in
    /// it, which its length would no longer show.
    fn can_gain(&self, segment: &Segment, column: usize) -> bool {
        let can_take_it = |member: &Member| {
            let free = member.writable().map(|drive| drive.space().with_ballast());
            member.is_surveyed() && free.is_some_and(|free| free > self.tuning.slack / 2)
        };
        segment.is_behind(column)
            && self.roster.get(segment.columns[column].slot).is_some_and(can_take_it)
    }
}

/// Those of the segments that are in use, and for which `bytes` says how much there is to do.
fn select<'a>(
    segments: impl IntoIterator<Item = &'a Segment>,
    bytes: impl Fn(&Segment) -> Option<u64>,
) -> Vec<DueSegment> {
    let in_use = segments.into_iter().filter(|segment| segment.live > 0);
    in_use.filter_map(|segment| Some(DueSegment::new(segment, bytes(segment)?))).collect()
}
