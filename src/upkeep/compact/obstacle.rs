//! What can keep files from being sorted or regrouped. Neither is worth any risk, so both give way.

use crate::fs::{Error, Result};
use crate::store;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// The pool is degraded, or its drives or code are changing.
    NotWhole,
    Unreadable,
    NoSpace,
    /// Their new segments would have fewer columns.
    FullDrives,
}

impl Obstacle {
    /// The end of a sentence that says what was not done. `command` is the one to try again.
    pub fn reason(self, command: &str) -> String {
        match self {
            Self::NotWhole => {
                "the pool is degraded or being reshaped; see `peelfs status`".to_owned()
            }
            Self::Unreadable => "some data could not be read; run `peelfs scrub`".to_owned(),
            Self::NoSpace => {
                format!("the pool is too full; free some space and run `peelfs {command}` again")
            }
            Self::FullDrives => "some drives are too full; see `peelfs status`".to_owned(),
        }
    }

    /// Fails with the error if it has to end the whole job.
    pub fn of(error: Error) -> Result<Self> {
        match error {
            Error::NoSpace => Ok(Self::NoSpace),
            Error::Store(store::Error::Interrupted) => Ok(Self::NotWhole),
            Error::Store(store::Error::OutOfReach { .. }) => Ok(Self::Unreadable),
            error if error.is_lost() => Ok(Self::Unreadable),
            error => Err(error),
        }
    }
}
