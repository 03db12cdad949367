//! How much room the drives have, and how much of it is kept back.

use std::sync::Arc;

use super::error::size;
use super::layout::Layout;
use super::ledger::Used;
use super::placement::Candidate;
use super::seats::State;
use super::segment::{Class, Seat};
use super::{Error, Result, Store, Tuning};
use crate::drive::{PAGE, Space};

/// A full segment takes this part of the smallest drive, within the tuning's bounds.
const SEGMENTS_TO_A_DRIVE: u64 = 200;

/// In bytes of data.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// What could be appended right now.
    pub free: u64,
    /// What a full segment holds.
    pub segment: u64,
    /// Kept back so that deleting and compacting always work: the largest segment's worth for data
    /// being moved, one segment's for deletes to use, and three for rewriting the tree.
    pub reserve: u64,
}

/// In bytes of data.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// What the pool would take if it were empty.
    pub total: u64,
    /// What it would take after compaction.
    pub available: u64,
}

impl State {
    /// Each staying seat, with its free bytes. Drives on one filesystem get equal parts of it.
    fn free_bytes(&self) -> Vec<(Seat, u64)> {
        let staying = self.seats.iter().filter(|(_, occupant)| !occupant.member.leaving);
        let spaces: Vec<_> = staying.map(|(&seat, occupant)| (seat, occupant.space())).collect();
        let part = |&(seat, space): &(Seat, Space)| {
            let sharing = spaces.iter().filter(|other| other.1.device == space.device).count();
            (seat, space.free / if space.device == 0 { 1 } else { sharing as u64 })
        };
        spaces.iter().map(part).collect()
    }

    /// The seats that new columns may go to, if each had `extra` more bytes free. Room is kept for
    /// the columns that absent and healing drives are owed.
    pub(super) fn candidates(&self, tuning: &Tuning, extra: fn(&Used) -> u64) -> Vec<Candidate> {
        let unusable = tuning.slack + u64::from(tuning.stripe_pages) * PAGE as u64;
        let candidate = |(seat, free): (Seat, u64)| {
            let used = self.table.ledger.of(seat);
            let room = free.saturating_add(extra(&used)).saturating_sub(unusable + used.behind);
            Candidate { seat, room, present: self.writable(seat).is_some() }
        };
        self.free_bytes().into_iter().map(candidate).collect()
    }

    /// Small drives get small segments, so that the reserve is small too. What counts is the room
    /// that the pool has on a drive, since others may be using most of it.
    pub(super) fn column_bytes(&self, tuning: &Tuning) -> u64 {
        let shares = self
            .free_bytes()
            .into_iter()
            .map(|(seat, free)| free.saturating_add(self.table.ledger.of(seat).held));
        let bytes = shares.filter(|&share| share > 0).min().unwrap_or(0) / SEGMENTS_TO_A_DRIVE;
        let stripe = u64::from(tuning.stripe_pages) * PAGE as u64;
        bytes.clamp(tuning.column_bytes.0, tuning.column_bytes.1) / stripe * stripe
    }

    /// The code that a segment begun now would get.
    pub(super) fn next_layout(&mut self, tuning: &Tuning, class: Class) -> Option<Arc<Layout>> {
        let candidates = self.candidates(tuning, |_| 0);
        let drives = candidates.iter().filter(|c| c.present && c.room > 0).count();
        self.placer.layout(&self.charter.policy, class, drives)
    }

    /// Absent drives are owed columns only where the present ones are too few.
    fn usable(&self, mut candidates: Vec<Candidate>) -> u64 {
        let policy = &self.charter.policy;
        let present = candidates.iter().filter(|c| c.present && c.room > 0).count();
        candidates.sort_by_key(|c| std::cmp::Reverse((c.present && c.room > 0, c.room)));
        candidates.truncate(present.max(policy.narrowest()));
        policy.usable(candidates.into_iter().map(|c| c.room).collect())
    }

    pub(super) fn room(&self, tuning: &Tuning) -> Room {
        let segment = self.charter.policy.usable(vec![self.column_bytes(tuning); self.seats.len()]);
        Room {
            free: self.usable(self.candidates(tuning, |_| 0)),
            segment,
            reserve: 4 * segment + segment.max(self.table.ledger.largest),
        }
    }
}

impl Store {
    pub fn room(&self) -> Room {
        let mut state = self.state.lock();
        // Every change of a file asks, and few of them reach a drive.
        let as_of = (self.peers.changes(), state.seating);
        let known = state.known_room.filter(|(then, _)| *then == as_of);
        let room = known.map_or_else(|| state.room(&self.tuning), |(_, room)| room);
        state.known_room = Some((as_of, room));
        room
    }

    /// Reads the drives' free space again.
    pub fn measure(&self) {
        let drives = self.state.lock().writable_drives();
        let measures: Vec<_> = drives.iter().map(|drive| drive.measure()).collect();
        // A failure shows in the drive's condition.
        measures.into_iter().for_each(|measure| drop(measure.wait()));
    }

    pub fn usage(&self) -> Usage {
        let state = self.state.lock();
        let empty = state.candidates(&self.tuning, Used::due).into_iter().map(|c| c.room);
        let total = state.charter.policy.usable(empty.collect());
        let available = state.usable(state.candidates(&self.tuning, |used| used.dead));
        let reserve = state.room(&self.tuning).reserve;
        Usage {
            total: total.saturating_sub(reserve),
            available: available.min(total).saturating_sub(reserve),
        }
    }

    /// Fails if a present drive lacks columns that it has no room for.
    pub fn check_room_to_heal(&self) -> Result<()> {
        self.measure();
        let state = self.state.lock();
        for (seat, path) in state.paths() {
            let behind = state.table.ledger.of(seat).behind;
            let free = state.writable(seat).map(|drive| drive.space().free);
            if behind > 0 && free.is_some_and(|free| free < behind + self.tuning.slack) {
                return Err(Error::Refused(format!(
                    "{} has no room for the {} that it lacks; free some, or replace it",
                    path.display(),
                    size(behind)
                )));
            }
        }
        Ok(())
    }
}
