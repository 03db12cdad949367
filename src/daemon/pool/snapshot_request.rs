//! What a pool can be asked about its snapshots, and what it answers. Like all requests, these cross
//! the control socket as JSON.

use std::fmt::{self, Display};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::failure::Failure;
use crate::fs::{Difference, Snapshot};
use crate::printable::{text, word};

#[derive(Clone, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create(Option<String>),
    List,
    Delete(Vec<String>),
    DeleteAll,
    Diff {
        old: String,
        new: Option<String>,
    },
    Rollback(String),
    /// The stream is the request's output.
    Send {
        name: String,
        since: Option<String>,
    },
    /// The stream is this process's standard input, so no daemon does this for a client.
    Receive,
}

#[derive(Serialize, Deserialize)]
pub enum SnapshotAnswer {
    /// The name of the snapshot that was taken or received.
    Taken(String),
    /// If what some would free cannot be told, the failure says why.
    Listed(Vec<Listed>, Option<Failure>),
    Deleted {
        count: usize,
        freed: u64,
    },
    Differences(Vec<PathChange>),
    Sent,
}

/// One item of `snapshot list --json`.
#[derive(Serialize, Deserialize)]
pub struct Listed {
    pub name: String,
    /// In the form of RFC 3339.
    pub created: String,
    pub frees: Option<u64>,
    pub kind: String,
    pub id: String,
}

/// One item of `snapshot diff --json`.
#[derive(Serialize, Deserialize)]
pub struct PathChange {
    pub change: String,
    pub path: String,
    /// The old path of what was renamed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

impl SnapshotRequest {
    pub fn only_reads(&self) -> bool {
        matches!(self, Self::List | Self::Diff { .. } | Self::Send { .. })
    }
}

/// The request as the log shows it.
impl Display for SnapshotRequest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Create(_) => f.write_str("snapshot create"),
            Self::List => f.write_str("snapshot list"),
            Self::Delete(_) | Self::DeleteAll => f.write_str("snapshot delete"),
            Self::Diff { old, .. } => write!(f, "snapshot diff old={}", word(old)),
            Self::Rollback(name) => write!(f, "snapshot rollback name={}", word(name)),
            Self::Send { name, .. } => write!(f, "send name={}", word(name)),
            Self::Receive => f.write_str("receive"),
        }
    }
}

impl Listed {
    pub(super) fn of(snapshot: Snapshot, frees: Option<u64>) -> Self {
        Self {
            created: snapshot.created.utc().to_string(),
            frees,
            kind: snapshot.kind.name().to_owned(),
            id: format!("{:032x}", u128::from_be_bytes(snapshot.id)),
            name: snapshot.name,
        }
    }
}

impl PathChange {
    pub(super) fn of((path, difference): (PathBuf, Difference)) -> Self {
        let (change, from) = match difference {
            Difference::Added => ("added", None),
            Difference::Changed => ("changed", None),
            Difference::RenamedFrom(from) => ("renamed", Some(text(from))),
            Difference::Removed => ("removed", None),
        };
        Self { change: change.to_owned(), path: text(path), from }
    }
}
