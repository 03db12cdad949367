//! What a pool can be asked, and what it answers.
//!
//! These types cross the control socket as JSON, perhaps between two releases, so their names stay.

use std::ffi::OsString;
use std::fmt::{self, Display};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tracing::{Span, field};

use super::placement::answer::{FileReport, Forecast};
use super::snapshot_request::{SnapshotAnswer, SnapshotRequest};
use crate::config::Protection;
use crate::daemon::monitor::status::{Job, Status};
use crate::printable::{text, word};
use crate::store::{Access, Compression, FileLayout, KeySlots};
use crate::upkeep::Outcome;

/// How often progress is reported while a request is being worked on.
pub const HEARTBEAT: Duration = Duration::from_millis(200);

/// What is heard of a request before its answer.
pub enum Update {
    /// The job that is running. It comes at each [`HEARTBEAT`] without output.
    Working(Option<Job>),
    /// The next bytes of a stream.
    Output(Vec<u8>),
}

/// Returns whether it is still listening. If not, a request with output is given up, and others go on.
pub type OnProgress<'a> = &'a mut dyn FnMut(Update) -> bool;

#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    /// Asks which process holds the pool lock.
    WhoHolds,
    /// The client is about to unmount, and wants to hear how the last commit went.
    Leave {
        force: bool,
    },
    /// Carries what the client's config says, to have it compared with the drives.
    Status(Option<Protection>),
    Sync,
    Heal,
    Scrub,
    Compact,
    Rebalance,
    Recode(Protection),
    /// A recode that changes the compression, and perhaps the code too.
    Recompress(Compression, Option<Protection>),
    /// A recode that changes the layout, and perhaps those too.
    Relayout(FileLayout, Option<Compression>, Option<Protection>),
    Offline(PathBuf),
    Online(PathBuf),
    Add(PathBuf),
    Remove(PathBuf),
    Replace {
        old: PathBuf,
        new: PathBuf,
    },
    /// None is added unless all pass the checks.
    AddSeveral {
        paths: Vec<PathBuf>,
        as_caches: bool,
    },
    ClearErrors(PathBuf),
    AddCache(PathBuf),
    RemoveCache(PathBuf),
    /// It has a path from the pool's root.
    Where(OsString),
    WhatIf(Vec<PathBuf>),
    Upgrade,
    Snapshots(SnapshotRequest),
    Keys(KeyRequest),
    Job(JobRequest),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum JobRequest {
    Pause,
    Resume,
    Cancel,
}

/// Neither of these carries a secret.
#[derive(Clone, Serialize, Deserialize)]
pub enum KeyRequest {
    List,
    /// It is refused unless the pool still has the slots `from`.
    Change {
        from: KeySlots,
        to: KeySlots,
    },
}

impl Request {
    /// How to open a pool for this request alone.
    pub fn access(&self) -> Access {
        match self {
            Request::Snapshots(request) if request.only_reads() => Access::ReadOnly,
            Request::Keys(KeyRequest::List) => Access::ReadOnly,
            Request::Where(_) | Request::WhatIf(_) | Request::RemoveCache(_) => Access::Salvage,
            Request::Job(JobRequest::Pause | JobRequest::Resume) => Access::Salvage,
            _ => Access::ReadWrite,
        }
    }

    /// Whether it reads or moves files, which in an encrypted pool takes the key.
    pub fn needs_key(&self) -> bool {
        use Request::{Compact, Rebalance, Recode, Recompress, Relayout, Remove};
        matches!(self, Compact | Rebalance | Recode(_) | Recompress(..) | Relayout(..) | Remove(_))
            || matches!(self, Request::Snapshots(_) | Request::Where(_) | Request::WhatIf(_))
    }

    /// Whether it ends in good order once upkeep is stopped. Those that do not are safe to kill.
    pub fn is_job(&self) -> bool {
        !matches!(self, Request::Snapshots(_) | Request::Where(_) | Request::WhatIf(_))
    }

    /// A span to do this request in. Whoever does it records the field `result`.
    pub fn span(&self) -> Span {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        tracing::debug_span!(
            "control",
            id = NEXT_ID.fetch_add(1, Ordering::Relaxed),
            op = %self,
            result = field::Empty
        )
    }
}

/// The request as the log shows it.
impl Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Request::WhoHolds => f.write_str("who-holds"),
            Request::Leave { force } => write!(f, "unmount force={force}"),
            Request::Status(_) => f.write_str("status"),
            Request::Sync => f.write_str("sync"),
            Request::Heal => f.write_str("heal"),
            Request::Scrub => f.write_str("scrub"),
            Request::Compact => f.write_str("compact"),
            Request::Rebalance => f.write_str("rebalance"),
            Request::Recode(protection) => write!(f, "recode to={}", word(protection.to_string())),
            Request::Recompress(compression, protection) => {
                write!(f, "recode compress={compression}")?;
                protection.iter().try_for_each(|it| write!(f, " to={}", word(it.to_string())))
            }
            Request::Relayout(layout, compression, protection) => {
                write!(f, "recode layout={layout}")?;
                compression.iter().try_for_each(|it| write!(f, " compress={it}"))?;
                protection.iter().try_for_each(|it| write!(f, " to={}", word(it.to_string())))
            }
            Request::AddCache(drive) => write!(f, "add cache={}", word(drive)),
            Request::RemoveCache(drive) => write!(f, "remove cache={}", word(drive)),
            Request::Where(_) => f.write_str("where"),
            Request::WhatIf(_) => f.write_str("what-if"),
            Request::Offline(drive) => write!(f, "offline drive={}", word(drive)),
            Request::Online(drive) => write!(f, "online drive={}", word(drive)),
            Request::Add(drive) => write!(f, "add drive={}", word(drive)),
            Request::Remove(drive) => write!(f, "remove drive={}", word(drive)),
            Request::Replace { old, new } => {
                write!(f, "replace old={} new={}", word(old), word(new))
            }
            Request::AddSeveral { paths, as_caches } => {
                let kind = if *as_caches { "cache" } else { "drive" };
                f.write_str("add")?;
                paths.iter().try_for_each(|path| write!(f, " {kind}={}", word(path)))
            }
            Request::ClearErrors(drive) => write!(f, "clear drive={}", word(drive)),
            Request::Job(JobRequest::Pause) => f.write_str("job pause"),
            Request::Job(JobRequest::Resume) => f.write_str("job resume"),
            Request::Job(JobRequest::Cancel) => f.write_str("job cancel"),
            Request::Upgrade => f.write_str("upgrade"),
            Request::Snapshots(request) => request.fmt(f),
            Request::Keys(KeyRequest::List) => f.write_str("key list"),
            Request::Keys(KeyRequest::Change { .. }) => f.write_str("key change"),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Status(Box<Status>),
    Report(Report),
    /// It has the names of the features that the pool has gained.
    Upgraded {
        added: Vec<String>,
        warnings: Vec<String>,
    },
    /// Sentences for the user.
    Lines(Vec<String>),
    Snapshots(SnapshotAnswer),
    Where(FileReport),
    WhatIf(Forecast),
    Keys {
        slots: KeySlots,
        warnings: Vec<String>,
    },
}

/// What a request did, in bytes. This is also the output of `scrub --json`.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub checked: u64,
    pub repaired: u64,
    pub moved: u64,
    /// Of scattered files, that `compact` put in order. It is left out when it is 0.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub sorted: u64,
    pub freed: u64,
    /// Paths in the pool that are beyond repair.
    pub damaged: Vec<String>,
    /// Paths in the pool that cannot be read until drives return. Older daemons do not send this.
    #[serde(default)]
    pub unreachable: Vec<String>,
    /// The parts of the job that were not done. Older daemons do not send this.
    #[serde(default)]
    pub unfinished: Vec<String>,
    pub warnings: Vec<String>,
}

fn is_zero(bytes: &u64) -> bool {
    *bytes == 0
}

impl From<Outcome> for Report {
    fn from(outcome: Outcome) -> Report {
        Report {
            checked: outcome.checked,
            repaired: outcome.repaired,
            moved: outcome.moved,
            sorted: outcome.sorted,
            freed: outcome.freed,
            damaged: outcome.damaged.iter().map(text).collect(),
            unreachable: outcome.unreachable.iter().map(text).collect(),
            unfinished: outcome.unfinished,
            warnings: outcome.remarks,
        }
    }
}
