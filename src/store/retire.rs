//! The end of a replacement or a removal: the old drive leaves the pool, and is emptied.

use std::path::PathBuf;

use super::seats::{Occupant, State};
use super::segment::Segment;
use super::{Store, arrival};

impl Store {
    /// Whether [`Store::conclude`] has anything to do.
    pub fn may_conclude(&self) -> bool {
        let state = self.state.lock();
        let ended = |o: &Occupant| state.is_drained(o) || state.has_caught_up(o);
        !state.departing.is_empty() || state.seats.values().any(ended)
    }

    /// Ends the replacements and removals whose data has all moved. Returns whether any drive is
    /// waiting for a commit and then [`Store::dismiss`].
    pub fn conclude(&self) -> bool {
        let state = &mut *self.state.lock();
        for (seat, path) in state.paths() {
            let occupant = &state.seats[&seat];
            let (drained, caught_up) = (state.is_drained(occupant), state.has_caught_up(occupant));
            if (drained || caught_up)
                && let Some((_, former)) = state.occupant(seat).member.former.take()
            {
                let donor = state.occupant(seat).donor.take();
                state.departing.push((former, donor.map(|donor| donor.drive)));
            }
            if drained && let Some(mut occupant) = state.seats.remove(&seat) {
                state.leavers.extend(occupant.attached.clone());
                state.departing.push((path, occupant.detach()));
                state.reseat();
            }
        }
        state.dirty |= !state.departing.is_empty();
        !state.departing.is_empty()
    }

    /// Why a replacement, removal, recode or rebalance has not ended.
    pub fn unfinished(&self) -> Option<String> {
        let state = self.state.lock();
        let changing = |o: &Occupant| o.member.leaving || o.member.former.is_some();
        if state.charter.restripe.is_none() && !state.seats.values().any(changing) {
            return None;
        }
        let absent = state.paths().into_iter().filter(|(seat, _)| state.writable(*seat).is_none());
        let absent: Vec<_> = absent.map(|(_, path)| path).collect();
        Some(match &absent[..] {
            [] => "the work is not finished for lack of room; it goes on once there is some"
                .to_owned(),
            absent => format!(
                "the work is not finished; it goes on once these drives are back or replaced: {}",
                super::error::names(absent)
            ),
        })
    }

    /// Wipes the drives that left the pool before the last commit began.
    pub fn dismiss(&self) {
        let departing = self.state.lock().departing.clone();
        for (path, drive) in &departing {
            if let Some(drive) = drive {
                if let Err(error) = arrival::wipe(drive) {
                    tracing::warn!("cannot empty {}: {error}", path.display());
                }
                drive.release();
            }
        }
        let mut state = self.state.lock();
        state.departing.drain(..departing.len());
        departing.into_iter().for_each(|(path, _)| state.retire(path));
    }

    /// The paths that have left the pool for good since the last call.
    pub fn take_retired(&self) -> Vec<PathBuf> {
        std::mem::take(&mut self.state.lock().retired)
    }
}

impl State {
    fn is_drained(&self, Occupant { member, .. }: &Occupant) -> bool {
        member.leaving && self.table.all().all(|segment| segment.column_on(member.seat).is_none())
    }

    /// Whether a replacement has every column of its seat. While one is damaged, the old drive may
    /// hold the only copy of some pages.
    fn has_caught_up(&self, occupant: &Occupant) -> bool {
        let complete = |segment: &Segment| {
            let column = segment.column_on(occupant.member.seat);
            column.is_none_or(|column| {
                segment.columns[column].good >= segment.settled && !segment.damaged
            })
        };
        occupant.member.former.is_some()
            && occupant.writable().is_some()
            && self.table.alive().all(complete)
    }
}
