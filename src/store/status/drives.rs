//! One row for each member, and for each configured path that has no member.

use std::path::{Path, PathBuf};

use crate::drive::{Condition, DriveCounters, DriveId, Space};
use crate::store::members::{ConfiguredPath, Member, ProbeResult, Roster};
use crate::store::segments::{SlotUsage, Table};

#[derive(Clone, Debug)]
pub struct DriveHealth {
    /// The id in its label. A path that holds none of the pool's drives has none.
    pub id: Option<DriveId>,
    pub path: PathBuf,
    pub state: DriveState,
    pub note: Option<String>,
    /// It is false for a configured path at which no member is expected.
    pub member: bool,
    pub size: u64,
    pub free: u64,
    /// The bytes that this pool has on it.
    pub used: u64,
    /// The bytes that it has yet to be given.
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

/// A drive's state, and what else there is to say of it.
type Description = (DriveState, Option<String>);

/// The rows, in the order of the configured paths.
pub(super) fn drive_rows(roster: &Roster, table: &Table) -> Vec<DriveHealth> {
    let (named, paths) = (roster.named_members(), roster.configured_paths());
    let members = named.iter().map(|(member, path)| {
        let used = table.usage(member.slot());
        let lacks_record = !roster.is_read_only() && !member.is_current();
        let description = describe_member(roster, member, path, used.behind > 0 || lacks_record);
        DriveHealth::new(path, description, Some((member, used)))
    });
    let vacant = paths.iter().filter(|vacant| named.iter().all(|(_, path)| path != vacant.path()));
    let vacant =
        vacant.map(|path| DriveHealth::new(path.path(), describe_vacant(roster, path), None));

    let mut rows: Vec<_> = members.chain(vacant).collect();
    rows.sort_by_key(|row| paths.iter().position(|p| p.path() == row.path).unwrap_or(usize::MAX));
    rows
}

/// `path` is the one that the member goes by.
pub fn describe_member(
    roster: &Roster,
    member: &Member,
    path: &Path,
    is_behind: bool,
) -> Description {
    match member.drive().map(|drive| drive.condition()) {
        Some(Condition::Good) => {
            let draining = member.is_draining().then(|| "it is being drained".to_owned());
            let replacing =
                member.replaces().map(|old| format!("it is replacing {}", old.path.display()));
            (
                if is_behind { DriveState::Healing } else { DriveState::Online },
                draining.or(replacing),
            )
        }
        Some(Condition::Failing(why)) => (DriveState::Failing, Some(why)),
        Some(Condition::Full) => (DriveState::Failing, Some("it is full".to_owned())),
        _ if member.is_offline() => (DriveState::Offline, None),
        _ => describe_result(
            roster.configured_path(path).map_or(&ProbeResult::Nothing, |p| p.result()),
        ),
    }
}

fn describe_vacant(roster: &Roster, configured: &ConfiguredPath) -> Description {
    match configured.result() {
        _ if roster.is_being_replaced(configured.path()) => {
            (DriveState::Offline, Some("it is being replaced".to_owned()))
        }
        ProbeResult::Blank => {
            (DriveState::Foreign, Some("it is blank, and not in the pool".to_owned()))
        }
        result => describe_result(result),
    }
}

fn describe_result(result: &ProbeResult) -> Description {
    match result {
        ProbeResult::Nothing => (DriveState::Missing, None),
        ProbeResult::Blank => {
            let note = "the directory has no label: the drive is unmounted, or blank";
            (DriveState::Missing, Some(note.to_owned()))
        }
        ProbeResult::Unexamined(why) => {
            (DriveState::Missing, Some(format!("peelfs cannot look at it just now: {why}")))
        }
        ProbeResult::Foreign(why) => (DriveState::Foreign, Some(why.clone())),
        ProbeResult::Faulty(why) => (DriveState::Failing, Some(why.clone())),
    }
}

impl DriveHealth {
    fn new(path: &Path, (state, note): Description, member: Option<(&Member, SlotUsage)>) -> Self {
        let figures = member.map(|(member, used)| (member.space(), member.counters(), used));
        let (space, counters, used): (Space, DriveCounters, _) = figures.unwrap_or_default();
        Self {
            id: member.map(|(member, _)| member.id()),
            path: path.to_owned(),
            state,
            note,
            member: member.is_some(),
            size: space.size,
            free: space.free,
            used: used.stored,
            behind: used.behind,
            read_errors: counters.read_errors,
            write_errors: counters.write_errors,
            checksum_errors: counters.checksum_errors,
            bytes_read: counters.bytes_read,
            bytes_written: counters.bytes_written,
        }
    }
}
