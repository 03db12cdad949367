//! Why an operation on files fails.

use crate::wire::Malformed;
use crate::{store, tree};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("it exists already")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("too many links")]
    TooManyLinks,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the attribute is too large")]
    AttributeTooLarge,
    #[error("not permitted")]
    NotPermitted,
    #[error("not supported")]
    Unsupported,
    #[error("invalid argument")]
    Invalid,
    #[error("the pool is full")]
    NoSpace,
    /// It never leaves `txn`, which looks for space and runs the change again.
    #[error("the pool is too full to keep what the snapshots hold")]
    NoSpaceForHistory,
    #[error("a snapshot cannot be changed")]
    InSnapshot,
    #[error("a file of a snapshot cannot be linked to from outside it")]
    CrossesSnapshots,
    #[error("the snapshot has been deleted")]
    SnapshotGone,
    #[error(
        "a rollback, or the undoing of a `receive`, is unfinished; run `peelfs heal` to finish it"
    )]
    Restoring,
    /// A request about snapshots cannot be done, for this reason.
    #[error("{0}")]
    Refused(String),
    #[error("stopped before the end; the work goes on when the pool is next open")]
    Stopped,
    /// It never leaves `txn`, which loads the nodes and runs the read or the change again.
    #[error("part of the tree is not in memory")]
    NotLoaded(tree::Wanted),
    #[error(transparent)]
    Store(store::Error),
}

impl Error {
    /// Turns [`Error::NoSpace`] into success, for work that a full pool can do without.
    pub fn unless_full(self) -> Result<()> {
        if matches!(self, Self::NoSpace) { Ok(()) } else { Err(self) }
    }

    /// Whether data is lost for good, so that no drive's return would help.
    pub fn is_lost(&self) -> bool {
        matches!(self, Self::Store(error) if error.is_lost())
    }

    /// Turns [`Error::NotFound`] into damage, for an inode that must exist because something refers
    /// to it.
    pub fn if_referenced(self) -> Self {
        if matches!(self, Self::NotFound) { Malformed("directory entry").into() } else { self }
    }

    /// Whether data is out of reach or lost, as opposed to a request being wrong.
    pub fn is_unavailable(&self) -> bool {
        matches!(self, Self::Store(error) if error.is_unavailable())
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        match error {
            store::Error::NoSpace | store::Error::Full(_) => Self::NoSpace,
            error => Self::Store(error),
        }
    }
}

impl From<tree::Error> for Error {
    fn from(error: tree::Error) -> Self {
        match error {
            tree::Error::NotLoaded(wanted) => Self::NotLoaded(wanted),
            tree::Error::Store(error) => error.into(),
        }
    }
}

impl From<Malformed> for Error {
    fn from(error: Malformed) -> Self {
        Self::Store(error.into())
    }
}
