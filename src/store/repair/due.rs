//! Which segments need repairing, rebuilding or checking.

use crate::drive::PAGE;
use crate::store::format::{Class, Segment};
use crate::store::members::{Availability, Roster};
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
        let mut due = self.select(|segment| {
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
        self.select(|segment| {
            Some(self.drives.present_columns(segment).map(|c| segment.synced_bytes(c)).sum())
        })
    }

    /// The segments that cannot be repaired where they are, so that what is left of them should move.
    pub fn to_evacuate(&self) -> Vec<DueSegment> {
        self.select(|segment| {
            let must_move =
                self.table.damage().of(segment.id).is_some_and(|damage| damage.must_move);
            (segment.damaged || must_move).then_some(segment.live)
        })
    }

    /// The segments that may hold blocks which cannot be read now.
    pub fn doubtful(&self) -> Vec<DueSegment> {
        self.select(|s| (s.damaged || self.drives.is_out_of_reach(s)).then_some(s.live))
    }

    /// The columns that are behind, and whose drives could take them now.
    pub(super) fn columns_to_rebuild(&self, segment: &Segment) -> Vec<usize> {
        let can_take_it = |column: usize| {
            let drive = self.roster.writable(segment.columns[column].slot);
            drive.is_some_and(|drive| drive.space().with_ballast() > self.tuning.slack / 2)
        };
        let columns =
            (0..segment.columns.len()).filter(|&c| segment.is_behind(c) && can_take_it(c));
        let columns: Vec<_> = columns.collect();
        if columns.is_empty() || self.drives.is_out_of_reach(segment) {
            Vec::new()
        } else {
            columns
        }
    }

    /// The segments in use for which `bytes` says how much there is to do.
    fn select(&self, bytes: impl Fn(&Segment) -> Option<u64>) -> Vec<DueSegment> {
        let due = |segment| Some(DueSegment::new(segment, bytes(segment)?));
        self.table.in_use().filter_map(due).collect()
    }
}
