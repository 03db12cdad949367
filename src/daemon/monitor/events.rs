//! The events that the user is told of, found by comparing a pool's health with what it was.

use std::path::PathBuf;

use super::drives::{describe, is_present, state_name};
use super::status::{State, is_gaining_protection, margin};
use crate::drive::DriveId;
use crate::store::{DriveHealth, DriveState, Health};
use crate::upkeep::{CANCELLED, Ended};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    MountedDegraded,
    DriveLeft,
    DriveFailing,
    DriveReturned,
    Damage,
    Margin,
    JobEnded,
}

impl Kind {
    /// The hook's `PEELFS_EVENT`. Scripts rely on these names.
    pub fn name(self) -> &'static str {
        match self {
            Kind::MountedDegraded => "mounted-degraded",
            Kind::DriveLeft => "drive-left",
            Kind::DriveFailing => "drive-failing",
            Kind::DriveReturned => "drive-returned",
            Kind::Damage => "damage",
            Kind::Margin => "margin",
            Kind::JobEnded => "job-ended",
        }
    }
}

pub struct Event {
    pub kind: Kind,
    pub message: String,
    /// Whether it is logged as a warning.
    pub is_bad: bool,
    pub drive: Option<AffectedDrive>,
    pub job: Option<&'static str>,
    pub error: Option<String>,
}

/// The drive that an event is about.
#[derive(Default)]
pub struct AffectedDrive {
    pub path: PathBuf,
    pub id: Option<DriveId>,
    pub state: &'static str,
}

impl Event {
    fn new(kind: Kind, is_bad: bool, message: String) -> Event {
        Event { kind, message, is_bad, drive: None, job: None, error: None }
    }

    /// `what` ends the sentence "drive NAME ...".
    fn about(drive: &DriveHealth, health: &Health, kind: Kind, what: &str) -> Event {
        let note = drive.note.as_ref().map(|note| format!(" ({note})")).unwrap_or_default();
        let message = format!("drive {} {what}{note}", describe(drive, &health.drives));
        let drive =
            AffectedDrive { path: drive.path.clone(), id: drive.id, state: state_name(drive) };
        Event { drive: Some(drive), ..Event::new(kind, kind != Kind::DriveReturned, message) }
    }

    #[cfg(test)]
    pub fn damage_on(path: &str) -> Event {
        let drive = AffectedDrive { path: path.into(), id: None, state: "online" };
        Event { drive: Some(drive), ..Event::new(Kind::Damage, true, String::new()) }
    }
}

impl From<Ended> for Event {
    fn from(Ended { job, error }: Ended) -> Event {
        let message = match &error {
            Some(error) if error == CANCELLED => format!("{job} was cancelled"),
            Some(error) => format!("{job} failed: {error}"),
            None => format!("{job} finished"),
        };
        let event = Event::new(Kind::JobEnded, error.is_some(), message);
        Event { job: Some(job), error, ..event }
    }
}

/// The event for a pool that is not healthy from the start.
pub fn at_mount(health: &Health) -> Option<Event> {
    // A survey is no cause for alarm. What it finds has events of its own.
    let health = &Health { is_surveyed: true, ..health.clone() };
    if is_gaining_protection(health) {
        let (margin, tolerate) = (margin(health), health.tolerate);
        let message = match (margin as usize) < tolerate {
            true => format!(
                "the pool is gaining protection: its margin of {margin} rises to {tolerate} once the recode ends"
            ),
            false => format!("the pool is filling a new drive, and keeps its margin of {margin}"),
        };
        return Some(Event::new(Kind::MountedDegraded, false, message));
    }

    let state = State::of(health);
    let mut message = format!("the pool is {}, with a margin of {}", state.name(), margin(health));
    for drive in health.drives.iter().filter(|drive| !matches!(drive.state, DriveState::Online)) {
        let name = describe(drive, &health.drives);
        message += &format!("; {name} is {}", state_name(drive));
    }
    (state != State::Healthy).then(|| Event::new(Kind::MountedDegraded, true, message))
}

/// The events that lead from one state of health to the next.
pub fn between(old: &Health, new: &Health) -> Vec<Event> {
    let mut events = Vec::new();
    for drive in new.drives.iter().filter(|drive| drive.member) {
        let Some(before) = old.drives.iter().find(|before| before.id == drive.id) else {
            continue;
        };
        let about = |kind, what: &str| Event::about(drive, new, kind, what);

        let is_now = format!("is {}", state_name(drive));
        if state_name(before) != state_name(drive) {
            if matches!(drive.state, DriveState::Failing) {
                events.push(about(Kind::DriveFailing, &is_now));
            } else if is_present(drive) && !is_present(before) {
                events.push(about(Kind::DriveReturned, "is back"));
            } else if !is_present(drive)
                && (is_present(before) || matches!(before.state, DriveState::Failing))
            {
                events.push(about(Kind::DriveLeft, &is_now));
            }
        }

        // Reads also fail when a drive leaves, and that is not damage.
        let unreadable = drive.read_errors > before.read_errors && is_present(drive);
        if drive.checksum_errors > before.checksum_errors {
            events.push(about(Kind::Damage, "gave damaged data"));
        } else if unreadable {
            events.push(about(Kind::Damage, "could not read some of its data"));
        }
    }

    if new.damaged && !old.damaged {
        events.push(Event::new(
            Kind::Damage,
            true,
            "some data is beyond repair; `peelfs scrub` lists the files".into(),
        ));
    }

    // All negative margins mean the same to the user.
    if new.margin.max(-1) != old.margin.max(-1) {
        let is_lost = new.margin < old.margin && !new.is_intact;
        let message = match new.margin {
            ..0 => "some data cannot be read".to_owned(),
            now if is_lost => format!("the margin is now {now}: the pool has lost protection"),
            now if now < old.margin => format!("the margin is now {now}, as a recode has asked"),
            now => format!("the margin is now {now}: the pool has gained protection"),
        };
        events.push(Event::new(Kind::Margin, is_lost, message));
    }
    events
}

#[cfg(test)]
mod tests {
    use super::*;

    fn health(state: DriveState, margin: i32, checksum_errors: u64) -> Health {
        let drive = DriveHealth {
            id: Some(DriveId([1; 16])),
            path: "/a".into(),
            state,
            note: None,
            member: true,
            size: 0,
            free: 0,
            used: 0,
            behind: 0,
            read_errors: 0,
            write_errors: 0,
            checksum_errors,
            bytes_read: 0,
            bytes_written: 0,
        };
        let pool = "1".repeat(32).parse().ok().unwrap();
        Health {
            pool,
            code: String::new(),
            tolerate: 1,
            margin,
            is_intact: false,
            damaged: false,
            is_surveyed: true,
            read_only: None,
            stalled: None,
            warnings: Vec::new(),
            drives: vec![drive],
        }
    }

    #[test]
    fn a_drives_life_is_told_once_at_each_step() {
        let mut old = health(DriveState::Online, 1, 0);
        for (new, expected) in [
            (health(DriveState::Online, 1, 0), &[][..]),
            (health(DriveState::Missing, 0, 0), &["drive-left", "margin"]),
            (health(DriveState::Foreign, 0, 0), &[]),
            (health(DriveState::Healing, 0, 0), &["drive-returned"]),
            (health(DriveState::Online, 1, 0), &["margin"]),
            (health(DriveState::Online, 1, 3), &["damage"]),
            (health(DriveState::Failing, -1, 3), &["drive-failing", "margin"]),
            (health(DriveState::Failing, -2, 3), &[]),
        ] {
            let kinds: Vec<_> = between(&old, &new).iter().map(|event| event.kind.name()).collect();
            assert_eq!(kinds, expected);
            old = new;
        }
    }

    #[test]
    fn drives_are_told_apart_by_id_wherever_they_are() {
        let mut old = health(DriveState::Missing, 0, 0);
        let other = health(DriveState::Missing, 0, 7).drives.remove(0);
        old.drives.push(DriveHealth { id: Some(DriveId([2; 16])), path: "/c".into(), ..other });

        // The second drive comes up at the path of the first, with the errors that it had before.
        let mut new = old.clone();
        (new.drives[1].path, new.drives[1].state) = ("/a".into(), DriveState::Online);
        let told: Vec<_> =
            between(&old, &new).into_iter().map(|e| (e.kind.name(), e.drive.unwrap().id)).collect();
        assert_eq!(told, [("drive-returned", Some(DriveId([2; 16])))]);
        assert!(between(&new, &new).is_empty());

        // A blank drive that replaces the first at its path has not come back.
        let mut replaced = old.clone();
        replaced.drives[0].id = Some(DriveId([3; 16]));
        replaced.drives[0].state = DriveState::Healing;
        assert!(between(&old, &replaced).is_empty());
    }

    #[test]
    fn protection_that_is_gained_or_given_up_is_no_warning_but_a_loss_is() {
        let intact = |margin, tolerate| Health {
            is_intact: true,
            tolerate,
            ..health(DriveState::Online, margin, 0)
        };
        let told = |event: Event| (event.is_bad, event.message);
        let (is_bad, message) = told(at_mount(&intact(1, 3)).unwrap());
        assert!(!is_bad && message.contains("gaining protection"), "{message}");

        for (old, new, is_warning, words) in [
            (intact(1, 3), intact(3, 3), false, "has gained protection"),
            (intact(3, 3), intact(1, 1), false, "as a recode has asked"),
            (intact(1, 3), health(DriveState::Missing, 0, 0), true, "has lost protection"),
        ] {
            let (is_bad, message) = told(between(&old, &new).pop().unwrap());
            assert!(is_bad == is_warning && message.contains(words), "{message}");
        }
    }

    #[test]
    fn only_an_unhealthy_mount_is_an_event() {
        assert!(at_mount(&health(DriveState::Online, 1, 0)).is_none());
        let unsurveyed = Health { is_surveyed: false, ..health(DriveState::Online, 1, 0) };
        assert!(at_mount(&unsurveyed).is_none() && State::of(&unsurveyed) != State::Healthy);
        assert!(at_mount(&health(DriveState::Online, 0, 0)).is_some());
        let event = at_mount(&health(DriveState::Missing, 1, 0)).unwrap();
        assert_eq!(event.message, "the pool is degraded, with a margin of 1; /a is missing");
    }
}
