//! What the store can tell of itself from memory: safety, the drives' states, and space.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::placement::Candidate;
use super::seats::{Occupant, Sight, State};
use super::segment::{Class, Seat, Segment};
use super::{Policy, Store, Tuning};
use crate::drive::{Condition, PoolId, Space, Tally};

/// How many segments' worth of room is kept back so that deleting and compacting always work: one
/// for the data being moved, one for deletes to use, and three for rewriting the tree.
pub const RESERVED: u64 = 5;

#[derive(Clone, Debug)]
pub struct Health {
    pub pool: PoolId,
    /// The code that new data gets when every drive is present.
    pub code: String,
    pub tolerate: usize,
    /// How many more drives can go. Negative once some data cannot be read.
    pub margin: i32,
    /// Stripes are known to be beyond repair.
    pub damaged: bool,
    /// Why nothing can be written, unless that was asked for.
    pub read_only: Option<String>,
    pub drives: Vec<DriveHealth>,
}

#[derive(Clone, Debug)]
pub struct DriveHealth {
    pub path: PathBuf,
    pub state: DriveState,
    pub note: Option<String>,
    /// False for a path that holds none of the pool's seats.
    pub member: bool,
    pub size: u64,
    pub free: u64,
    /// By this pool.
    pub used: u64,
    /// Bytes that it has yet to be given.
    pub behind: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DriveState {
    Online,
    Healing,
    Missing,
    Offline,
    Failing,
    Foreign,
}

/// Space in bytes of data.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// What the pool would take if it were empty.
    pub total: u64,
    /// What it would take after compaction.
    pub available: u64,
}

/// Bytes of column files on one drive.
#[derive(Clone, Copy, Default)]
pub(super) struct Used {
    pub all: u64,
    /// The part that holds no live block.
    dead: u64,
    pub behind: u64,
}

impl State {
    pub(super) fn used_bytes(&self) -> BTreeMap<Seat, Used> {
        let mut used: BTreeMap<_, _> = self.seats.keys().map(|&s| (s, Used::default())).collect();
        for segment in self.table.all() {
            let dead = 1.0 - (segment.live as f64 / segment.capacity() as f64).min(1.0);
            for (index, column) in segment.columns.iter().enumerate() {
                let len = |position| segment.layout.file_len(index, position);
                let behind = len(segment.settled.min(segment.len)).saturating_sub(len(column.good));
                let used = used.entry(column.seat).or_default();
                used.all += len(segment.len) - behind;
                used.dead += ((len(segment.len) - behind) as f64 * dead) as u64;
                used.behind += if segment.dead { 0 } else { behind };
            }
        }
        used
    }

    /// Keeps room for the columns that absent and healing drives are owed.
    pub(super) fn count_debts(&mut self) {
        let used = self.used_bytes();
        self.seats.iter_mut().for_each(|(seat, occupant)| occupant.owed = used[seat].behind);
    }

    /// The columns, as bits, that could not give all of the segment now.
    pub(super) fn incomplete(&self, segment: &Segment) -> u64 {
        let columns = segment.columns.iter().enumerate().filter(|(_, column)| {
            let Some(occupant) = self.seats.get(&column.seat) else {
                return true;
            };
            let own = column.good >= segment.settled && occupant.writable().is_some();
            let lent = occupant.donor.as_ref().is_some_and(|donor| {
                donor.holds.contains(&segment.id) && donor.drive.is_writable()
            });
            !own && !lent
        });
        columns.fold(0, |bits, (index, _)| bits | 1 << index)
    }

    fn flawed(&self, segment: &Segment) -> u64 {
        let suspected = self.suspects.get(&segment.id).map_or(0, |s| s.columns);
        suspected | self.unmended.get(&segment.id).copied().unwrap_or(0)
    }

    fn margin(&self) -> i32 {
        let absent = self.seats.values().filter(|o| o.writable().is_none()).count();
        let complete = self.seats.values().all(|o| o.writable().is_some());
        let of_segment = |segment: &Segment| {
            let tolerate = segment.layout.code.tolerate() as i32;
            let marked = segment.columns.iter().all(|c| c.good >= segment.settled);
            let lacking = if complete && marked { 0 } else { self.incomplete(segment) };
            let sure = tolerate - lacking.count_ones() as i32;
            // Bad pages in different columns seldom share a stripe, so they prove no loss.
            let likely = tolerate - (lacking | self.flawed(segment)).count_ones() as i32;
            if segment.damaged { -1 } else { sure.min(likely.max(0)) }
        };
        let stored = self.table.alive().filter(|segment| segment.live > 0);
        let to_open = self.charter.policy.tolerate() as i32 - absent as i32;
        stored.map(of_segment).fold(to_open, i32::min)
    }

    fn describe(
        &self,
        occupant: &Occupant,
        sight: &Sight,
        behind: bool,
    ) -> (DriveState, Option<String>) {
        let member = &occupant.member;
        let replacing =
            |(_, former): &(_, PathBuf)| format!("it is replacing {}", former.display());
        match (occupant.drive().map(|drive| drive.condition()), sight) {
            (Some(Condition::Good), _) => (
                if behind { DriveState::Healing } else { DriveState::Online },
                (member.leaving.then(|| "it is being drained".to_owned()))
                    .or_else(|| member.former.as_ref().map(replacing)),
            ),
            (Some(Condition::Failing(why)), _) => (DriveState::Failing, Some(why)),
            _ if member.offline => (DriveState::Offline, None),
            (_, sight) => describe_sight(sight),
        }
    }

    pub(super) fn reserve(&self, tuning: &Tuning) -> u64 {
        let columns = vec![self.column_bytes(tuning); self.seats.len()];
        RESERVED * self.charter.policy.usable(columns)
    }

    fn usable(&self, candidates: Vec<Candidate>) -> u64 {
        let policy = &self.charter.policy;
        let present = candidates.iter().filter(|c| c.present && c.room > 0).count();
        // Absent drives are owed columns only where the present ones are too few.
        let mut candidates = candidates;
        candidates.sort_by_key(|c| std::cmp::Reverse((c.present && c.room > 0, c.room)));
        candidates.truncate(present.max(policy.narrowest()));
        policy.usable(candidates.into_iter().map(|c| c.room).collect())
    }
}

fn describe_sight(sight: &Sight) -> (DriveState, Option<String>) {
    match sight {
        Sight::Nothing => (DriveState::Missing, None),
        Sight::Blank => (
            DriveState::Missing,
            Some("the directory has no label: the drive is unmounted, or blank".to_owned()),
        ),
        Sight::Foreign(why) => (DriveState::Foreign, Some(why.clone())),
        Sight::Faulty(why) => (DriveState::Failing, Some(why.clone())),
    }
}

impl DriveHealth {
    fn new(
        path: PathBuf,
        (state, note): (DriveState, Option<String>),
        seated: Option<(Space, Tally, Used)>,
    ) -> Self {
        let (space, tally, used) = seated.unwrap_or_default();
        Self {
            path,
            state,
            note,
            member: seated.is_some(),
            size: space.size,
            free: space.free,
            used: used.all,
            behind: used.behind,
            read_errors: tally.read_errors,
            write_errors: tally.write_errors,
            checksum_errors: tally.checksum_errors,
            bytes_read: tally.bytes_read,
            bytes_written: tally.bytes_written,
        }
    }
}

impl Store {
    pub fn health(&self) -> Health {
        let state = &mut *self.state.lock();
        let staying = state.seats.values().filter(|o| !o.member.leaving).count();
        let layout = state.placer.layout(&state.charter.policy, Class::Data, staying);
        let (used, paths) = (state.used_bytes(), state.paths());
        let order = |path: &PathBuf| state.places.iter().position(|p| p.bay.path() == path);
        let mut drives = Vec::new();
        for (seat, occupant) in &state.seats {
            let sight = order(&paths[seat]).map_or(&Sight::Nothing, |i| &state.places[i].sight);
            let unrecorded =
                state.read_only.is_none() && occupant.attached.as_ref().is_some_and(|a| !a.current);
            let described = state.describe(occupant, sight, used[seat].behind > 0 || unrecorded);
            let seated = (occupant.space(), occupant.tally(), used[seat]);
            drives.push(DriveHealth::new(paths[seat].clone(), described, Some(seated)));
        }
        for place in
            state.places.iter().filter(|p| !paths.values().any(|path| path == p.bay.path()))
        {
            let path = place.bay.path().to_owned();
            let mut formers = state.seats.values().filter_map(|o| o.member.former.as_ref());
            let described = match &place.sight {
                _ if formers.any(|(_, former)| *former == path) => {
                    (DriveState::Offline, Some("it is being replaced".to_owned()))
                }
                Sight::Blank => {
                    (DriveState::Foreign, Some("it is blank, and not in the pool".to_owned()))
                }
                sight => describe_sight(sight),
            };
            drives.push(DriveHealth::new(path, described, None));
        }
        drives.sort_by_key(|row| order(&row.path).unwrap_or(usize::MAX));
        Health {
            pool: self.pool,
            code: match (&state.charter.policy, layout) {
                (Policy::Fixed(code), _) => code.name().to_owned(),
                (_, layout) => layout.map_or("auto".to_owned(), |l| l.code.name().to_owned()),
            },
            tolerate: state.charter.policy.tolerate(),
            margin: state.margin(),
            damaged: state.table.alive().any(|segment| segment.damaged && segment.live > 0),
            read_only: state.read_only.clone().filter(|(_, asked)| !asked).map(|(why, _)| why),
            drives,
        }
    }

    /// The bytes of data that could be appended right now, and how many of them are the reserve.
    pub fn free_space(&self) -> (u64, u64) {
        let state = self.state.lock();
        (state.usable(state.candidates(&self.tuning, |_| 0)), state.reserve(&self.tuning))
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
        let (used, reserve) = (state.used_bytes(), state.reserve(&self.tuning));
        let empty = state.candidates(&self.tuning, |seat| used[&seat].all + used[&seat].behind);
        let total = state.charter.policy.usable(empty.into_iter().map(|c| c.room).collect());
        let available = state.usable(state.candidates(&self.tuning, |seat| used[&seat].dead));
        Usage {
            total: total.saturating_sub(reserve),
            available: available.min(total).saturating_sub(reserve),
        }
    }
}
