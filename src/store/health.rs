//! What the store can tell of itself from memory: its safety and its drives' states.

use std::path::PathBuf;

use super::ledger::Used;
use super::seats::{Occupant, Sight, State};
use super::segment::Class;
use super::{Policy, Store};
use crate::drive::{Condition, DriveId, PoolId};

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
    /// Why the last commit failed, if it did.
    pub stalled: Option<String>,
    /// Why nothing can be written, unless that was asked for.
    pub read_only: Option<String>,
    /// What else the user should know, such as that a drive has run out of inodes.
    pub warnings: Vec<String>,
    pub drives: Vec<DriveHealth>,
}

#[derive(Clone, Debug)]
pub struct DriveHealth {
    /// The id in its label. A path that holds none of the pool's drives has none.
    pub id: Option<DriveId>,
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

impl State {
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
            (Some(Condition::Full), _) => (DriveState::Failing, Some("it is full".to_owned())),
            _ if member.offline => (DriveState::Offline, None),
            (_, sight) => describe_sight(sight),
        }
    }
}

fn describe_sight(sight: &Sight) -> (DriveState, Option<String>) {
    match sight {
        Sight::Nothing => (DriveState::Missing, None),
        Sight::Blank => (
            DriveState::Missing,
            Some("the directory has no label: the drive is unmounted, or blank".to_owned()),
        ),
        Sight::Unexamined(why) => {
            (DriveState::Missing, Some(format!("peelfs cannot look at it just now: {why}")))
        }
        Sight::Foreign(why) => (DriveState::Foreign, Some(why.clone())),
        Sight::Faulty(why) => (DriveState::Failing, Some(why.clone())),
    }
}

impl DriveHealth {
    fn new(
        path: PathBuf,
        (state, note): (DriveState, Option<String>),
        seated: Option<(&Occupant, Used)>,
    ) -> Self {
        let figures = seated.map(|(occupant, used)| (occupant.space(), occupant.counters(), used));
        let (space, tally, used) = figures.unwrap_or_default();
        Self {
            id: seated.map(|(occupant, _)| occupant.member.id),
            path,
            state,
            note,
            member: seated.is_some(),
            size: space.size,
            free: space.free,
            used: used.held,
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
        let (margin, paths) = (state.margin(), state.paths());
        let order = |path: &PathBuf| state.places.iter().position(|p| p.bay.path() == path);
        let mut drives = Vec::new();
        for (seat, occupant) in &state.seats {
            let sight = order(&paths[seat]).map_or(&Sight::Nothing, |i| &state.places[i].sight);
            let used = state.table.ledger.of(*seat);
            let unrecorded =
                state.read_only.is_none() && occupant.attached.as_ref().is_some_and(|a| !a.current);
            let described = state.describe(occupant, sight, used.behind > 0 || unrecorded);
            drives.push(DriveHealth::new(paths[seat].clone(), described, Some((occupant, used))));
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
            margin,
            damaged: state.table.has_proven_damage(),
            stalled: state.stalled.as_ref().map(ToString::to_string),
            read_only: state.read_only.clone().filter(|(_, asked)| !asked).map(|(why, _)| why),
            warnings: [state.why_full(&self.tuning), state.unmended_warnings()].concat(),
            drives,
        }
    }
}
