//! A pool's health as `status --json` prints it. Scripts rely on these names.

use serde::{Deserialize, Serialize};

use super::drives::{self, is_present, state_name};
use super::hazards::Locations;
use super::scrubs::{self, LastScrub};
use crate::clock;
use crate::config::{Config, Protection};
use crate::failure::{Exit, Failure};
use crate::fs::Fs;
use crate::printable::{show, text};
use crate::store::{CacheHealth, CacheState, DriveHealth, DriveState, FileLayout, Health, Store};

#[derive(Default, Serialize, Deserialize)]
pub struct Status {
    pub state: State,
    pub margin: u32,
    /// Whether it is degraded only by work that adds to it, and has lost nothing.
    #[serde(default)]
    pub gaining_protection: bool,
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
    /// Older daemons send neither this nor the features.
    #[serde(default)]
    pub snapshots: Option<Snapshots>,
    #[serde(default)]
    pub features: Vec<String>,
    #[serde(default)]
    pub encrypted: bool,
    #[serde(default)]
    pub compression: Option<Compression>,
    #[serde(default)]
    pub layout: FileLayout,
    pub job: Option<Job>,
    /// The names of the paused jobs. Another job may be running meanwhile.
    #[serde(default)]
    pub paused_jobs: Vec<String>,
    #[serde(default)]
    pub last_scrub: Option<LastScrub>,
    #[serde(default)]
    pub scrub_overdue: bool,
    pub drives: Vec<Drive>,
    #[serde(default)]
    pub cache_drives: Vec<CacheDrive>,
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
    /// Unknown while an encrypted pool is locked.
    pub files: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Snapshots {
    pub count: u64,
    /// The bytes of file data that snapshots hold and no live file does.
    pub held: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Compression {
    /// What new data gets: `none` or `zstd:LEVEL`.
    pub setting: String,
    /// The bytes that file data takes, before parity.
    pub stored: u64,
    /// What it would take without compression. Unknown while an encrypted pool is locked.
    pub uncompressed: Option<u64>,
    /// That divided by `stored`, or 1 in an empty pool.
    pub ratio: Option<f64>,
}

/// A running job and its progress in bytes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Job {
    pub name: String,
    pub done: u64,
    pub total: u64,
    #[serde(default)]
    pub paused: bool,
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

/// None of these has any bearing on the pool's state or margin.
#[derive(Serialize, Deserialize)]
pub struct CacheDrive {
    pub path: String,
    /// One of [`CACHE_STATES`].
    pub state: String,
    pub note: Option<String>,
    pub size: u64,
    pub free: u64,
}

pub const CACHE_STATES: [&str; 6] = ["online", "filling", "full", "missing", "failing", "foreign"];

pub const DRIVE_STATES: [&str; 6] =
    ["online", "healing", "missing", "offline", "failing", "foreign"];

/// The margin that users see. A negative margin shows as 0, with the state `unavailable`.
pub(super) fn margin(health: &Health) -> u32 {
    health.margin.try_into().unwrap_or(0)
}

/// Whether a pool is degraded only because a recode has yet to raise its margin, or a new drive has yet
/// to be filled.
pub fn is_gaining_protection(health: &Health) -> bool {
    let is_sound = health.is_intact && health.is_surveyed && health.stalled.is_none();
    is_sound && health.read_only.is_none() && State::of(health) == State::Degraded
}

impl State {
    pub fn of(health: &Health) -> State {
        let mut members = health.drives.iter().filter(|drive| drive.member);
        if health.margin < 0 || health.damaged {
            State::Unavailable
        } else if (margin(health) as usize) < health.tolerate
            || health.stalled.is_some()
            || !health.is_surveyed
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

impl Compression {
    fn of(store: &Store, fs: Option<&Fs>) -> Self {
        let stored = store.file_data_bytes();
        let uncompressed = fs.filter(|_| !store.is_locked()).map(|fs| stored + fs.bytes_saved());
        let ratio = uncompressed.map(|bytes| bytes.max(1) as f64 / stored.max(1) as f64);
        Self { setting: store.compression().to_string(), stored, uncompressed, ratio }
    }
}

impl From<CacheHealth> for CacheDrive {
    fn from(CacheHealth { path, state, note, size, free }: CacheHealth) -> Self {
        let state = match state {
            CacheState::Online => "online",
            CacheState::Filling => "filling",
            CacheState::Full => "full",
            CacheState::Missing => "missing",
            CacheState::Failing => "failing",
            CacheState::Foreign => "foreign",
        };
        Self { path: text(path), state: state.to_owned(), note, size, free }
    }
}

impl Drive {
    /// Whether it is a member of the pool that is not in use.
    pub fn is_away(&self) -> bool {
        self.member && !matches!(&*self.state, "online" | "healing")
    }

    fn of(drive: &DriveHealth, all: &[DriveHealth]) -> Drive {
        let is_displaced = matches!(drive.state, DriveState::Missing | DriveState::Offline)
            && drives::shares_path(drive, all);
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
    /// The status of an open pool. `fs` is absent if only the store could be opened, and
    /// `configured` is what the config asks for. This brings `locations` up to date.
    pub fn collect(
        store: &Store,
        fs: Option<&Fs>,
        configured: Option<&Protection>,
        locations: &Locations,
    ) -> Status {
        let health = store.health();
        locations.update(&health);

        let read_only = health.read_only.iter().map(|why| format!("read-only: {why}"));
        let stalled = health
            .stalled
            .iter()
            .map(|why| format!("the latest writes are not durable yet: {why}"));
        let unsurveyed = (!health.is_surveyed).then(|| {
            "the drives' files are still being checked; until that ends, the pool does not count as \
             healthy"
                .to_owned()
        });
        let snapshots = fs.filter(|_| !store.is_locked()).map(Fs::snapshot_counters);
        let restoring = snapshots.and_then(|snapshots| snapshots.restoring).map(|_| {
            "a rollback or a `receive` is unfinished. The files can be read, but take no changes \
             until `peelfs heal` or the next mount has put them back. That needs a little free space; \
             if it needs what is beyond repair, `peelfs extract` the files to a new pool"
                .to_owned()
        });
        let disagreement =
            configured.and_then(|configured| configured.disagreement(&store.policy()));
        let scrub_history = store.repairer().scrub_history();

        Status {
            state: State::of(&health),
            margin: margin(&health),
            gaining_protection: is_gaining_protection(&health),
            last_scrub: scrub_history.last.map(LastScrub::from),
            scrub_overdue: scrubs::is_overdue(&scrub_history, clock::seconds_since_1970()),
            pool: health.pool.to_string(),
            code: health.code.clone(),
            tolerate: health.tolerate,
            damaged: health.damaged,
            refuses_writes: health.read_only.is_some(),
            space: fs.map(Fs::space).map(|space| Space {
                total: space.total,
                available: space.available,
                files: (!store.is_locked()).then_some(space.files),
            }),
            snapshots: snapshots
                .map(|it| Snapshots { count: it.count.into(), held: it.held_bytes }),
            encrypted: store.is_encrypted(),
            compression: Some(Compression::of(store, fs)),
            layout: store.file_layout(),
            cache_drives: store
                .caches()
                .health(!store.is_read_only())
                .into_iter()
                .map(Into::into)
                .collect(),
            features: store.features().present().map(|feature| feature.name().to_owned()).collect(),
            drives: health.drives.iter().map(|drive| Drive::of(drive, &health.drives)).collect(),
            warnings: (read_only.chain(stalled).chain(health.warnings.iter().cloned()))
                .chain(unsurveyed)
                .chain(restoring)
                .chain(disagreement)
                .chain(locations.warnings())
                .collect(),
            ..Status::default()
        }
    }

    /// Whether another of the drives goes by this one's path.
    pub fn shares_path(&self, drive: &Drive) -> bool {
        self.drives.iter().filter(|other| other.path == drive.path).count() > 1
    }

    /// Adds a warning for each absent drive whose path is not in the config, since only configured
    /// paths are probed.
    pub fn warn_of_unlisted(&mut self, config: &Config) {
        for drive in self.drives.iter().filter(|drive| drive.is_away()) {
            if !config.drives.iter().any(|path| text(path) == drive.path) {
                self.warnings.push(format!(
                    "{} is not looked for until it is listed in the config's `drives`",
                    show(&drive.path)
                ));
            }
        }
    }

    /// Marks the pool as unavailable, with the reason as a warning.
    pub fn unavailable(mut self, why: Failure) -> Status {
        self.warnings.push(why.message);
        Status { state: State::Unavailable, margin: 0, gaining_protection: false, ..self }
    }
}
