//! Which columns of a segment can be had from the drives that are here now.

use super::member::Member;
use super::roster::Roster;
use crate::store::format::{MemberSlot, Segment};

/// The roster's drives at one moment, for a pass over many segments.
pub struct Availability<'a> {
    roster: &'a Roster,
    absent: Vec<MemberSlot>,
}

impl<'a> Availability<'a> {
    pub fn new(roster: &'a Roster) -> Self {
        Self { roster, absent: roster.absent().map(Member::slot).collect() }
    }

    /// How many members are away or take no writes.
    pub fn absent_count(&self) -> usize {
        self.absent.len()
    }

    /// The columns of a segment that are on present drives.
    pub fn present_columns(&self, segment: &Segment) -> impl Iterator<Item = usize> {
        (0..segment.columns.len()).filter(|&column| !self.is_on_absent_drive(segment, column))
    }

    /// The columns that cannot be relied on for all of the segment, one bit for each.
    pub fn incomplete_columns(&self, segment: &Segment) -> u64 {
        let is_on_replaced_drive = |column: usize| {
            let member = self.roster.get(segment.columns[column].slot);
            let replaced = member.and_then(|member| member.replaced_drive_with(segment.id));
            replaced.is_some_and(|drive| drive.is_writable())
        };
        let incomplete =
            self.lacking_columns(segment).filter(|&column| !is_on_replaced_drive(column));
        incomplete.fold(0, |bits, column| bits | 1 << column)
    }

    /// Whether a drive that is being replaced may stand in for a column. If not, the segment has the
    /// same incomplete columns as the others of its group.
    pub fn may_have_stand_in(&self, segment: &Segment) -> bool {
        self.lacking_columns(segment).any(|column| {
            let member = self.roster.get(segment.columns[column].slot);
            member.and_then(Member::replaced_drive).is_some()
        })
    }

    /// Whether its members' own drives lack more columns than its code tolerates.
    pub fn lacks_too_many(&self, segment: &Segment) -> bool {
        self.lacking_columns(segment).count() > segment.layout.code.tolerate()
    }

    /// Whether the segment can be neither read nor given up on until a drive returns.
    pub fn is_out_of_reach(&self, segment: &Segment) -> bool {
        let columns = 0..segment.columns.len();
        if !columns.clone().any(|column| self.is_on_absent_drive(segment, column)) {
            return false;
        }

        // A failing drive counts as absent, but what it has can still be read.
        let can_be_read = |column: usize| {
            let drive = self.roster.get(segment.columns[column].slot).and_then(Member::drive);
            !segment.is_behind(column) && drive.is_some_and(|drive| drive.is_readable())
        };
        let incomplete = self.incomplete_columns(segment);
        let lacking = columns.filter(|&c| incomplete & 1 << c != 0 && !can_be_read(c));
        lacking.count() > segment.layout.code.tolerate()
    }

    /// The columns that are behind, or on absent drives.
    fn lacking_columns(&self, segment: &Segment) -> impl Iterator<Item = usize> {
        let columns = 0..segment.columns.len();
        columns.filter(|&c| segment.is_behind(c) || self.is_on_absent_drive(segment, c))
    }

    fn is_on_absent_drive(&self, segment: &Segment, column: usize) -> bool {
        self.absent.contains(&segment.columns[column].slot)
    }
}
