//! What can go wrong in the store, in words for the user.

use std::path::{Path, PathBuf};

use super::format::SegmentId;
use crate::wire::Malformed;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the pool needs {needed} more of these drives: {}; reconnect or mount them",
        names(.absent)
    )]
    TooFewDrives { needed: usize, absent: Vec<PathBuf> },
    #[error("no drive of this pool was found: {0}; reconnect or mount the drives")]
    NoDrives(String),
    #[error(
        "these drives hold different histories of the pool, which are never merged: {}. To keep \
         one, disconnect the drives of the other and mount; then empty each of those drives and \
         run `peelfs drive replace DIR DIR`. To save the other history's files first, run \
         `peelfs extract` with only its drives connected",
        .0.iter().map(|side| names(side)).collect::<Vec<_>>().join(" against ")
    )]
    Diverged(Vec<Vec<PathBuf>>),
    /// Every drive has been heard, and too little is left. No drive's return would help.
    #[error("too many columns of segment {segment} are missing or damaged; see `peelfs status`")]
    Unreadable { segment: SegmentId },
    /// What is needed may be on a drive that is away, or that did not answer.
    #[error("part of segment {segment} is on drives that are away or silent; see `peelfs status`")]
    OutOfReach { segment: SegmentId },
    /// Its pages verify, but they are not what was sealed under the pool's key.
    #[error(
        "part of segment {segment} fails authentication, so it was altered on the drives; before \
         any heal, take each drive offline in turn and read it again, since the others may have it"
    )]
    Forged { segment: SegmentId },
    #[error(
        "the key is right, but the newest commit record fails authentication, so it was altered \
         on the drives; try again without any drive that others could write to"
    )]
    ForgedRoot,
    #[error(
        "the pool is encrypted, and this needs its key; pass --key-file FILE, or set `key_file` or \
         `key_command` in the config. It is asked for only on a terminal, and if the config has \
         `encrypted = true`"
    )]
    NeedsKey,
    #[error("wrong key: it is none of this pool's passphrases or recovery keys")]
    WrongKey,
    #[error(
        "the drives claim that the pool is not encrypted, although a key was given or the config \
         expects one. If it was made with --encrypt, they have been tampered with. If not, leave \
         out the key, and the config's `encrypted`"
    )]
    NotEncrypted,
    /// Stripes are synced on too few drives to be decoded.
    #[error("too few drives took the latest writes; they are kept in memory; see `peelfs status`")]
    Unsynced,
    #[error("a drive left while it was being worked on; see `peelfs status`")]
    Interrupted,
    #[error("the drives are full")]
    NoSpace,
    #[error(
        "these drives have no space left, even to record a commit: {}; free some on their filesystems",
        names(.0)
    )]
    Full(Vec<PathBuf>),
    /// This process lacks descriptors, memory or threads.
    #[error("{0}")]
    Shortage(String),
    #[error("the pool is read-only: {0}")]
    ReadOnly(String),
    #[error("the pool holds a {0}")]
    Malformed(#[from] Malformed),
    #[error("{0}")]
    Refused(String),
}

impl Error {
    pub(super) fn cannot_use(path: &Path, error: &std::io::Error) -> Self {
        Self::Refused(format!("cannot use {}: {error}", path.display()))
    }

    pub(super) fn cannot_probe(path: &Path, shortage: &str) -> Self {
        Self::Shortage(format!("cannot look at {}: {shortage}", path.display()))
    }

    /// Whether data is lost for good, so that no drive's return would help.
    pub fn is_lost(&self) -> bool {
        matches!(self, Self::Unreadable { .. } | Self::Malformed(_) | Self::Forged { .. })
    }

    /// Whether data is out of reach or lost, as opposed to a request being wrong.
    pub fn is_unavailable(&self) -> bool {
        !matches!(
            self,
            Self::NoSpace
                | Self::Full(_)
                | Self::Shortage(_)
                | Self::ReadOnly(_)
                | Self::Refused(_)
                | Self::Diverged(_)
                | Self::Interrupted
                | Self::NeedsKey
                | Self::WrongKey
                | Self::NotEncrypted
        )
    }
}

pub(super) fn names(paths: &[PathBuf]) -> String {
    let names: Vec<_> = paths.iter().map(|path| path.to_string_lossy()).collect();
    names.join(", ")
}

/// A size as people read it.
pub(super) fn size(bytes: u64) -> impl std::fmt::Display {
    indicatif::HumanBytes(bytes)
}
