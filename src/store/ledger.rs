//! Running totals over the segment table, so that asking for them never takes a scan.

use std::collections::BTreeMap;

use super::segment::{Seat, Segment};

/// Bytes of column files on one drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Used {
    /// Those that it has.
    pub held: u64,
    /// Those that it has yet to be given.
    pub behind: u64,
}

impl Used {
    pub fn due(&self) -> u64 {
        self.held + self.behind
    }
}

#[derive(Default)]
pub struct Ledger {
    seats: BTreeMap<Seat, Used>,
    /// Segments that hold live blocks and are damaged.
    pub damaged: u64,
    /// The most bytes that any segment has held since the pool was opened.
    pub largest: u64,
}

impl Ledger {
    pub fn of(&self, seat: Seat) -> Used {
        self.seats.get(&seat).copied().unwrap_or_default()
    }

    pub fn add(&mut self, segment: &Segment) {
        self.largest = self.largest.max(segment.live);
        self.post(segment, |total, part| *total += part);
    }

    pub fn subtract(&mut self, segment: &Segment) {
        self.post(segment, |total, part| *total -= part);
    }

    fn post(&mut self, segment: &Segment, book: impl Fn(&mut u64, u64)) {
        let damaged = segment.damaged && segment.live > 0;
        book(&mut self.damaged, damaged.into());
        for (index, column) in segment.columns.iter().enumerate() {
            let len = |position| segment.layout.file_len(index, position);
            let behind = len(segment.settled.min(segment.len)).saturating_sub(len(column.good));
            let (held, used) =
                (len(segment.len) - behind, self.seats.entry(column.seat).or_default());
            book(&mut used.held, held);
            book(&mut used.behind, if segment.dead { 0 } else { behind });
        }
    }
}
