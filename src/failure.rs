//! Why a command did not succeed: a message for the user and an exit code for scripts.

use std::fmt::{self, Display};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::printable::show;
use crate::{fs, store};

/// The exit codes. Scripts rely on the numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Degraded = 3,
    Unavailable = 4,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
}

pub type Result<T, E = Failure> = std::result::Result<T, E>;

impl Failure {
    pub fn new(exit: Exit, message: impl Display) -> Self {
        let message = message.to_string();
        Self { exit, message }
    }

    pub fn failed(message: impl Display) -> Self {
        Self::new(Exit::Failed, message)
    }

    /// The command line or the config is at fault.
    pub fn usage(message: impl Display) -> Self {
        Self::new(Exit::Usage, message)
    }

    /// For `map_err`: "cannot VERB PATH: cause".
    pub fn cannot<E: Display>(verb: &str, path: &Path) -> impl Fn(E) -> Self {
        move |cause| Self::failed(format!("cannot {verb} {}: {cause}", show(path)))
    }

    /// Adds a line, usually what to type next.
    pub fn and(mut self, line: impl Display) -> Self {
        self.message = format!("{}\n{line}", self.message);
        self
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Self {
        match error {
            store::Error::Refused(_)
            | store::Error::NeedsKey
            | store::Error::WrongKey
            | store::Error::NotEncrypted => Self::usage(error),
            _ if error.is_unavailable() => Self::new(Exit::Unavailable, error),
            _ => Self::failed(error),
        }
    }
}

impl From<fs::Error> for Failure {
    fn from(error: fs::Error) -> Self {
        if error.is_unavailable() {
            Self::new(Exit::Unavailable, error)
        } else {
            Self::failed(error)
        }
    }
}
