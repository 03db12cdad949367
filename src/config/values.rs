//! What a config says.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::key::KeySettings;
use super::protection::Protection;
use super::snapshots::SnapshotSettings;
use crate::account::{Account, Owner};
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::show;
use crate::store::Tuning;

/// How a config was chosen.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Origin {
    /// The user named it, and so vouches for it.
    #[default]
    Named,
    /// It lay in one of the usual places, which may be somebody else's folder.
    Found,
}

/// A config with every path made absolute.
#[derive(Clone, Default)]
pub struct Config {
    pub file: PathBuf,
    /// Who owned the file that was read.
    pub owner: Owner,
    pub origin: Origin,
    /// Absent until `init` has run.
    pub(super) pool: Option<PoolId>,
    pub drives: Vec<PathBuf>,
    pub cache_drives: Vec<PathBuf>,
    pub protection: Option<Protection>,
    /// A shell command to run on events.
    pub hook: Option<String>,
    pub log: Option<PathBuf>,
    pub key: KeySettings,
    pub snapshots: SnapshotSettings,
    pub(super) read_cache: Option<usize>,
    pub(super) node_cache: Option<usize>,
    pub(super) drive_timeout: Option<Duration>,
}

impl Config {
    /// A config that is yet to be written, and so says nothing.
    pub fn unwritten(file: PathBuf) -> Config {
        Config { file, ..Config::default() }
    }

    /// Adds the `--key-file` of the command line, if there was one.
    pub fn with_key_file(mut self, file: Option<&Path>) -> Config {
        self.key.given_file = file.map(Path::to_owned);
        self
    }

    /// The user whose rights root takes on to do what this config says: to run its hook, to write
    /// its log, and to change it.
    pub fn author(&self) -> Option<Account> {
        Account::behind(self.owner)
    }

    /// The directories of the drives, and then those of the cache drives.
    pub fn directories(&self) -> Vec<PathBuf> {
        [&self.drives[..], &self.cache_drives].concat()
    }

    /// The pool that this config describes.
    pub fn pool(&self) -> Result<PoolId> {
        self.pool.ok_or_else(|| {
            Failure::usage(format!("{} has no `pool` key yet", show(&self.file)))
                .and("Run `peelfs init` to make a new pool on its drives, or `peelfs import DIR...` if they hold one.")
        })
    }

    pub fn tuning(&self) -> Tuning {
        let mut tuning = Tuning::default();
        tuning.read_cache = self.read_cache.unwrap_or(tuning.read_cache);
        tuning.node_cache = self.node_cache.unwrap_or(tuning.node_cache);
        tuning.timeout = self.drive_timeout.unwrap_or(tuning.timeout);
        tuning
    }
}
