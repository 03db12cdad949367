//! How many more drives can go, counted from what is really on them.

use super::seats::State;
use super::segment::{Seat, Segment};

/// All that the answer to a question about segments and drives can depend on.
#[derive(Clone, PartialEq, Eq)]
pub struct Situation {
    table: u64,
    seating: u64,
    /// For each attached drive, whether it can be written and read.
    drives: Vec<(bool, bool)>,
    flaws: u64,
}

impl State {
    pub(super) fn situation(&self) -> Situation {
        let drives =
            self.drives().into_iter().map(|drive| (drive.is_writable(), drive.is_readable()));
        Situation {
            table: self.table.version,
            seating: self.seating,
            drives: drives.collect(),
            flaws: self.table.flaws.version(),
        }
    }

    pub(super) fn absent(&self) -> Vec<Seat> {
        self.seats.keys().copied().filter(|&seat| self.writable(seat).is_none()).collect()
    }

    /// The columns, as bits, that could not give all of the segment now.
    pub(super) fn incomplete(&self, segment: &Segment, absent: &[Seat]) -> u64 {
        let lent = |seat| {
            let donor = self.seats.get(&seat).and_then(|occupant| occupant.donor.as_ref());
            donor
                .is_some_and(|donor| donor.drive.is_writable() && donor.holds.contains(&segment.id))
        };
        let columns = segment.columns.iter().enumerate().filter(|(_, column)| {
            (column.good < segment.settled || absent.contains(&column.seat)) && !lent(column.seat)
        });
        columns.fold(0, |bits, (index, _)| bits | 1 << index)
    }

    pub(super) fn margin(&mut self) -> i32 {
        let (situation, absent) = (self.situation(), self.absent());
        let left = |segment: &Segment, flawed: u64| {
            let lacking = self.incomplete(segment, &absent) | flawed;
            segment.layout.code.tolerate() as i32 - lacking.count_ones() as i32
        };
        let sure = match &self.known_margin {
            Some((known, margin)) if *known == situation => *margin,
            _ => {
                let stored = self.table.alive().filter(|segment| segment.live > 0);
                let to_open = self.charter.policy.tolerate() as i32 - absent.len() as i32;
                stored.map(|s| if s.damaged { -1 } else { left(s, 0) }).fold(to_open, i32::min)
            }
        };
        // Bad pages in different columns seldom share a stripe, so they prove no loss.
        let flawed = self.table.flaws.iter().filter_map(|(id, known)| {
            Some(
                left(self.table.get(id).filter(|segment| segment.live > 0)?, known.columns())
                    .max(0),
            )
        });
        #[cfg(test)]
        let flawed = flawed.filter(|_| !crate::planted::Bug::IgnoreFlaws.is_planted());
        // The last record may carry data of its own, so one drive that has it must stay.
        let attached = self.seats.values().filter_map(|occupant| occupant.attached.as_ref());
        let recorded = attached.filter(|a| a.current && a.drive.is_writable()).count() as i32;
        let margin = flawed.fold(sure, i32::min).min((recorded - 1).max(0));
        self.known_margin = Some((situation, sure));
        margin
    }
}
