//! Waiting for appended stripes to become durable, and letting go of them when they are.
//!
//! A stripe that reached too few drives is stranded: it stays in memory and is sent again, to the
//! same address, when drives return. So is one that a working drive has refused, which has given up
//! its ballast by then.

use std::ops::Range;
use std::sync::Arc;

use super::address::SegmentId;
use super::outlet::{Held, Outlet};
use super::seats::State;
use super::{Error, Result, Store};
use crate::drive::{Drive, Pending};

/// Syncs under way for part of a segment.
pub(super) struct Flight {
    segment: SegmentId,
    positions: Range<u32>,
    syncs: Vec<(Outlet, Pending<bool>)>,
}

impl Flight {
    pub fn new(segment: SegmentId, positions: Range<u32>, outlets: &[Outlet]) -> Self {
        Self { segment, positions, syncs: outlets.iter().map(|o| (o.clone(), o.sync())).collect() }
    }

    fn is_ready(&self) -> bool {
        self.syncs.iter().all(|(_, sync)| sync.is_ready())
    }
}

impl State {
    /// Raises a column's mark if `positions` were synced through `outlet`. Nothing is raised
    /// over a gap, or for a drive that has been attached anew since.
    pub(super) fn credit(
        &mut self,
        outlet: &Outlet,
        positions: &Range<u32>,
        synced: std::io::Result<bool>,
    ) -> bool {
        let (id, index) = (outlet.file.segment, outlet.file.column);
        if !matches!(synced, Ok(true)) {
            // If the drive is well, its file may have been deleted.
            if outlet.drive.is_writable() && self.table.get(id).is_some() {
                self.table.flaws.schedule(id, positions.start..positions.start);
            }
            return false;
        }
        let earned = self.table.get(id).is_some_and(|segment| {
            let column = segment.columns[index];
            let seated = self.seats.get(&column.seat).and_then(|o| o.drive());
            column.good >= positions.start && seated.is_some_and(|d| Arc::ptr_eq(d, &outlet.drive))
        });
        if earned {
            self.table.update(id, |segment| {
                let good = &mut segment.columns[index].good;
                *good = positions.end.max(*good);
            });
        }
        earned
    }

    fn held_in(&self, id: SegmentId) -> impl Iterator<Item = &Arc<Held>> {
        self.held.range((id, 0)..=(id, u32::MAX)).map(|(_, held)| held)
    }

    /// Drops a segment's held stripes before `end`.
    pub(super) fn let_go(&mut self, id: SegmentId, end: u32) {
        let settled = self.held.extract_if((id, 0)..(id, end), |_, _| true);
        self.held_bytes -= settled.map(|(_, held)| held.capacity).sum::<usize>();
        self.table.update(id, |segment| segment.settled = end.max(segment.settled));
        if self.held_in(id).next().is_none() {
            self.stranded.remove(&id);
        }
    }
}

impl Store {
    fn land(&self, flight: Flight, is_resend: bool) {
        let answers = flight.syncs.into_iter().map(|(outlet, sync)| (outlet, sync.wait()));
        let answers: Vec<_> = answers.collect();
        let (id, end) = (flight.segment, flight.positions.end);
        let mut state = self.state.lock();
        let mut was_refused = false;
        for (outlet, answer) in answers {
            was_refused |= !matches!(answer, Ok(true)) && outlet.drive.is_writable();
            state.credit(&outlet, &flight.positions, answer);
        }
        let Some(segment) = state.table.get(id).filter(|segment| segment.settled < end) else {
            return;
        };
        let behind = segment.columns.iter().filter(|column| column.good < end);
        if behind.count() <= segment.layout.code.tolerate() && (is_resend || !was_refused) {
            state.let_go(id, end);
        } else {
            state.stranded.insert(id);
        }
    }

    fn land_next(&self, wanted: impl FnOnce(&mut Flight) -> bool) -> bool {
        let flight = self.flights.lock().pop_front_if(wanted);
        flight.map(|flight| self.land(flight, false)).is_some()
    }

    pub(super) fn land_all(&self) {
        let flying = self.flights.lock().len();
        for _ in 0..flying {
            self.land_next(|_| true);
        }
    }

    /// Takes in the syncs that have ended, without waiting.
    pub(super) fn settle_ready(&self) {
        if let Some(_settling) = self.settling.try_lock() {
            while self.land_next(|flight| flight.is_ready()) {}
        }
    }

    /// How many bytes of stripes may wait for their sync.
    pub(super) fn most_unsettled(&self) -> usize {
        self.tuning.unsynced_bytes.min(self.free_space().backlog as usize)
    }

    /// Waits until there is memory, and ballast, for another stripe.
    pub fn throttle(&self) -> Result<()> {
        let most = self.most_unsettled();
        let is_full = || self.state.lock().held_bytes > most;
        while is_full() {
            let settling = self.settling.lock();
            if is_full() && !self.land_next(|_| true) {
                drop(settling);
                self.launch_all();
                return self.settle();
            }
        }
        Ok(())
    }

    /// Waits for every sync that has been asked for. Fails if a stripe is not durable then.
    pub(super) fn settle(&self) -> Result<()> {
        let _settling = self.settling.lock();
        self.land_all();
        let stranded = self.state.lock().stranded.clone();
        if stranded.is_empty() {
            return Ok(());
        }
        self.close_segments(|id| stranded.contains(&id));
        self.land_all();
        self.look_now();
        self.state.lock().check_writable()?;
        stranded.iter().for_each(|&id| self.send_again(id));
        let state = self.state.lock();
        let is_full = |drive: &Arc<Drive>| drive.space().with_ballast() < self.tuning.slack;
        match stranded.is_disjoint(&state.stranded) {
            true => Ok(()),
            false if state.writable_drives().iter().any(is_full) => Err(Error::NoSpace),
            false => Err(Error::Unsynced),
        }
    }

    /// Completes each column that lacks nothing but held stripes.
    fn send_again(&self, id: SegmentId) {
        let state = self.state.lock();
        let held: Vec<_> = state.held_in(id).cloned().collect();
        let Some(segment) = state.table.get(id).cloned() else {
            return;
        };
        let columns = segment.columns.iter().enumerate();
        let columns = columns.filter(|(_, c)| (segment.settled..segment.len).contains(&c.good));
        let outlets = columns.filter_map(|(index, column)| {
            Some(Outlet::new(state.writable(column.seat)?, segment.file(index)))
        });
        let outlets: Vec<_> = outlets.collect();
        drop(state);
        for outlet in &outlets {
            let good = segment.columns[outlet.file.column].good;
            for held in held.iter().filter(|held| held.stripe.start >= good) {
                outlet.send(self.pool, &segment.layout, held);
            }
        }
        self.land(Flight::new(id, segment.settled..segment.len, &outlets), true);
    }
}
