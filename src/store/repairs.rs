//! What each drive still lacks, and how far a scrub has come. Jobs report from this, so that what
//! they say rests on the table and not on what they meant to do.

use std::path::PathBuf;

use super::Store;
use super::error::size;
use super::notes::ScrubPosition;
use super::seats::State;
use super::segment::Seat;
use crate::drive::{DriveId, PAGE};

/// Changes whenever there may be more to heal. Cheap enough to ask for between any two segments.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Arrears {
    seating: u64,
    repairs: u64,
    behind: u64,
}

/// What one attached or absent drive should have and does not, in bytes.
#[derive(Clone, Debug)]
pub struct Shortfall {
    pub id: DriveId,
    pub path: PathBuf,
    pub is_attached: bool,
    pub is_writable: bool,
    /// Columns that it has yet to be given.
    pub behind: u64,
    /// Bad pages that could be repaired from the other drives.
    pub flawed: u64,
}

impl State {
    /// With `tried`, only the pages for which no repair is due.
    fn flawed_bytes(&self, seat: Seat, tried: bool) -> u64 {
        let flaws = self.table.flaws.iter().filter(|(_, known)| !(tried && known.due.is_some()));
        let pages = flaws.filter_map(|(id, known)| {
            let segment = self.table.get(id).filter(|s| s.live > 0 && !s.damaged)?;
            let column = segment.column_on(seat)?;
            let owed = segment.pages_within_mark(column);
            let runs = known.pages.get(&column)?.iter();
            Some(
                runs.map(|run| u64::from(run.end.min(owed).saturating_sub(run.start))).sum::<u64>(),
            )
        });
        pages.sum::<u64>() * PAGE as u64
    }

    /// Has a repair tried again wherever one has failed, on the drives that take writes. Where the
    /// sector itself is at fault, only moving the data helps.
    pub(super) fn retry_repairs(&mut self) {
        let flawed =
            self.table.flaws.iter().filter(|(_, known)| !known.unfit).filter_map(|(id, known)| {
                let segment = self.table.get(id)?;
                let positions = known.pages.iter().filter_map(|(&column, runs)| {
                    self.writable(segment.columns[column].seat)?;
                    Some(segment.layout.positions(column, &(runs.first()?.start..runs.last()?.end)))
                });
                Some((id, positions.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))?))
            });
        let damaged =
            self.table.alive().filter(|segment| segment.damaged).map(|s| (s.id, 0..s.len));
        for (id, positions) in flawed.chain(damaged).collect::<Vec<_>>() {
            self.table.flaws.schedule(id, positions);
        }
    }

    /// A warning for each drive with damage that is not about to be repaired.
    pub(super) fn unmended_warnings(&self) -> Vec<String> {
        let warning = |(seat, path): (Seat, PathBuf)| {
            let is_healing = self.read_only.is_none() && self.writable(seat).is_some();
            let bytes = self.flawed_bytes(seat, is_healing);
            let path = path.display();
            (bytes > 0).then(|| {
                format!("{path} has up to {} of damage that is not repaired yet", size(bytes))
            })
        };
        self.paths().into_iter().filter_map(warning).collect()
    }
}

impl Store {
    /// `None` if no drive that takes writes is behind, and no repair is due.
    pub fn arrears(&self) -> Option<Arrears> {
        let state = self.state.lock();
        let present = state.seats.keys().filter(|&&seat| state.writable(seat).is_some());
        let behind = present.map(|&seat| state.table.ledger.of(seat).behind).sum();
        let (flaws, seating) = (&state.table.flaws, state.seating);
        (behind > 0 || flaws.is_any_due()).then(|| Arrears {
            seating,
            repairs: flaws.scheduled(),
            behind,
        })
    }

    /// The drives that lack anything.
    pub fn shortfalls(&self) -> Vec<Shortfall> {
        let state = self.state.lock();
        let shortfalls = state.paths().into_iter().map(|(seat, path)| Shortfall {
            id: state.seats[&seat].member.id,
            path,
            is_attached: state.seats[&seat].attached.is_some(),
            is_writable: state.writable(seat).is_some(),
            behind: state.table.ledger.of(seat).behind,
            flawed: state.flawed_bytes(seat, false),
        });
        shortfalls.filter(|shortfall| shortfall.behind + shortfall.flawed > 0).collect()
    }

    /// Has the repairs that have failed tried again.
    pub fn retry_repairs(&self) {
        self.state.lock().retry_repairs();
    }

    /// Has even the pages that are slow to fail asked for again.
    pub fn retry_slow_pages(&self) {
        self.peers.retry_slow_pages();
    }

    pub fn scrub_position(&self) -> Option<ScrubPosition> {
        self.state.lock().notes.scrub.clone()
    }

    /// Has the next commit record it.
    pub fn set_scrub_position(&self, position: Option<ScrubPosition>) {
        let mut state = self.state.lock();
        state.dirty |= state.notes.scrub != position;
        state.notes.scrub = position;
    }
}
