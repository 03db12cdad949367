//! A pool's health as `status --json` prints it. Scripts rely on these names.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::hazards::Locations;
use super::owner::Trust;
use super::protocol::Job;
use super::{mounts, names, probe};
use crate::config::{Config, Protection};
use crate::drive;
use crate::failure::{Exit, Failure, Result};
use crate::fs::Fs;
use crate::printable::{show, text};
use crate::store::{DriveHealth, DriveState, Health, Store};

#[derive(Default, Serialize, Deserialize)]
pub struct Status {
    pub state: State,
    pub margin: u32,
    pub mounted: bool,
    pub mountpoint: Option<String>,
    /// The process that has the pool open.
    pub pid: Option<u32>,
    pub pool: String,
    pub code: String,
    pub tolerate: usize,
    pub damaged: bool,
    /// Whether the pool refuses writes without having been asked to. Older daemons do not send this.
    #[serde(default)]
    pub refuses_writes: bool,
    pub space: Option<Space>,
    pub job: Option<Job>,
    pub drives: Vec<Drive>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Healthy,
    Degraded,
    #[default]
    Unavailable,
}

#[derive(Serialize, Deserialize)]
pub struct Space {
    pub total: u64,
    pub available: u64,
    pub files: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Drive {
    /// Unknown for a path that holds none of the pool's drives. Older daemons do not send this.
    #[serde(default)]
    pub id: Option<String>,
    pub path: String,
    /// One of [`DRIVE_STATES`].
    pub state: String,
    pub note: Option<String>,
    pub member: bool,
    pub size: u64,
    pub free: u64,
    pub used: u64,
    pub behind: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

pub const DRIVE_STATES: [&str; 6] =
    ["online", "healing", "missing", "offline", "failing", "foreign"];

pub(super) fn state_name(drive: &DriveHealth) -> &'static str {
    match drive.state {
        DriveState::Online => "online",
        DriveState::Healing => "healing",
        DriveState::Missing => "missing",
        DriveState::Offline => "offline",
        DriveState::Failing => "failing",
        DriveState::Foreign => "foreign",
    }
}

pub(super) fn is_present(drive: &DriveHealth) -> bool {
    matches!(drive.state, DriveState::Online | DriveState::Healing)
}

/// The margin that users see: never below zero, since the state says the rest.
pub(super) fn margin(health: &Health) -> u32 {
    health.margin.try_into().unwrap_or(0)
}

impl State {
    pub(super) fn of(health: &Health) -> State {
        let mut members = health.drives.iter().filter(|drive| drive.member);
        if health.margin < 0 || health.damaged {
            State::Unavailable
        } else if (margin(health) as usize) < health.tolerate
            || health.stalled.is_some()
            || members.any(|drive| !matches!(drive.state, DriveState::Online))
        {
            State::Degraded
        } else {
            State::Healthy
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            State::Healthy => "healthy",
            State::Degraded => "degraded",
            State::Unavailable => "unavailable",
        }
    }

    pub fn exit(self) -> Exit {
        match self {
            State::Healthy => Exit::Done,
            State::Degraded => Exit::Degraded,
            State::Unavailable => Exit::Unavailable,
        }
    }
}

impl Drive {
    /// Whether it is one of the pool's drives, and out of use.
    pub fn is_away(&self) -> bool {
        self.member && !matches!(&*self.state, "online" | "healing")
    }

    fn of(drive: &DriveHealth, all: &[DriveHealth]) -> Drive {
        let is_displaced = matches!(drive.state, DriveState::Missing | DriveState::Offline)
            && names::shares_path(drive, all);
        let note = match is_displaced {
            true if all.iter().any(|other| other.path == drive.path && is_present(other)) => {
                Some("it was last seen at this path, where another drive is now".to_owned())
            }
            true => Some("it and another drive were both last seen at this path".to_owned()),
            false => drive.note.clone(),
        };

        Drive {
            id: drive.id.map(|id| id.to_string()),
            path: text(&drive.path),
            state: state_name(drive).to_owned(),
            note,
            member: drive.member,
            size: drive.size,
            free: drive.free,
            used: drive.used,
            behind: drive.behind,
            read_errors: drive.read_errors,
            write_errors: drive.write_errors,
            checksum_errors: drive.checksum_errors,
            bytes_read: drive.bytes_read,
            bytes_written: drive.bytes_written,
        }
    }
}

impl Status {
    pub(super) fn of(
        store: &Store,
        fs: Option<&Fs>,
        configured: Option<&Protection>,
        locations: &Locations,
    ) -> Status {
        let health = store.health();
        let read_only = health.read_only.iter().map(|why| format!("read-only: {why}"));
        let stalled = health
            .stalled
            .iter()
            .map(|why| format!("the latest writes are not durable yet: {why}"));
        let disagreement =
            configured.and_then(|configured| configured.disagreement(&store.policy()));
        Status {
            state: State::of(&health),
            margin: margin(&health),
            pool: health.pool.to_string(),
            code: health.code.clone(),
            tolerate: health.tolerate,
            damaged: health.damaged,
            refuses_writes: health.read_only.is_some(),
            space: fs.map(Fs::space).map(|space| Space {
                total: space.total,
                available: space.available,
                files: space.files,
            }),
            drives: health.drives.iter().map(|drive| Drive::of(drive, &health.drives)).collect(),
            warnings: (read_only.chain(stalled).chain(health.warnings.iter().cloned()))
                .chain(disagreement)
                .chain(locations.warnings(&health))
                .collect(),
            ..Status::default()
        }
    }

    /// The status of a pool that nobody has open.
    pub(super) fn from_drives(config: &Config) -> Result<Status> {
        // A pool is not unavailable just because this process cannot open it.
        drive::check_descriptors(config.drives.len()).map_err(Failure::failed)?;

        let configured = config.protection.as_ref();
        let locations = Locations::default();
        let mut status = match super::salvage(config) {
            Err(failure) => Status::from_labels(config)?.unavailable(failure),
            Ok(store) => match Fs::open(store.clone()) {
                Ok(fs) => Status::of(&store, Some(&fs), configured, &locations),
                Err(error) => {
                    Status::of(&store, None, configured, &locations).unavailable(error.into())
                }
            },
        };
        let trust = Trust::of(config);
        let mut mounts = mounts::all_of(config.pool()?);
        if let Some(mount) =
            mounts.find(|mount| trust.includes(mount.owner.user) && mount.is_dead())
        {
            status.warnings.push(format!(
                "the daemon behind {} has died; `peelfs mount` clears that mount",
                show(&mount.point)
            ));
        }
        Ok(status)
    }

    /// Whether another of the drives goes by this one's path.
    pub fn shares_path(&self, drive: &Drive) -> bool {
        self.drives.iter().filter(|other| other.path == drive.path).count() > 1
    }

    /// Drives are looked for only at the paths in the config.
    pub(super) fn warn_of_unlisted(&mut self, config: &Config) {
        for drive in self.drives.iter().filter(|drive| drive.is_away()) {
            if !config.drives.iter().any(|path| text(path) == drive.path) {
                self.warnings.push(format!(
                    "{} is not looked for until it is listed in the config's `drives`",
                    show(&drive.path)
                ));
            }
        }
    }

    fn unavailable(mut self, why: Failure) -> Status {
        self.warnings.push(why.message);
        Status { state: State::Unavailable, margin: 0, ..self }
    }

    /// All that can be said of a pool that does not open.
    fn from_labels(config: &Config) -> Result<Status> {
        let pool = config.pool()?;
        let labels = probe::each(&config.drives, Duration::from_secs(3), drive::read_label);
        let denied = |label: &Option<std::io::Result<_>>| matches!(label, Some(Err(error)) if error.kind() == std::io::ErrorKind::PermissionDenied);
        if labels.iter().all(denied) {
            return Err(Failure::failed(
                "permission denied: only root and the pool's owner can read its drives",
            ));
        }
        let drives = labels.into_iter().zip(&config.drives).map(|(label, path)| {
            let id = match &label {
                Some(Ok(Some(label))) if label.pool == pool => Some(label.drive.to_string()),
                _ => None,
            };
            let (state, note) = match label {
                Some(Ok(Some(label))) if label.pool == pool => ("online", None),
                Some(Ok(Some(label))) => {
                    ("foreign", Some(format!("belongs to the pool {}", label.pool)))
                }
                Some(Ok(None)) => ("missing", None),
                Some(Err(error)) if error.kind() == std::io::ErrorKind::NotFound => {
                    ("missing", None)
                }
                Some(Err(error)) => ("failing", Some(error.to_string())),
                None => ("failing", Some("does not answer".to_owned())),
            };
            Drive {
                id,
                path: text(path),
                state: state.to_owned(),
                note,
                member: true,
                ..Drive::default()
            }
        });
        Ok(Status {
            pool: pool.to_string(),
            code: "unknown".to_owned(),
            drives: drives.collect(),
            ..Status::default()
        })
    }
}
