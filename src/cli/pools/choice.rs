//! Which pool a command is meant for.
//!
//! The first of these decides: the command line, `PEELFS_CONFIG`, a config in the current folder, the
//! mount that the current folder is in, and the config in the usual places.

use std::path::{Path, PathBuf};

use crate::cli::mounting::point::{not_mounted, resolved};
use crate::config::{Config, Origin, locate};
use crate::daemon::host::owner::Trust;
use crate::daemon::host::{Mount, mounts};
use crate::daemon::monitor::status::Status;
use crate::daemon::mount::{self, inquiry};
use crate::failure::{Failure, Result};
use crate::printable::{show, word};
use crate::store::Unlock;

/// What the user has said about the pool.
pub struct Choice {
    /// The value of `--config`.
    pub config: Option<PathBuf>,
    pub mountpoint: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

/// A pool for `status` and `sync`, which also serve a user who cannot read its config.
pub enum Target {
    Config(Box<Config>),
    Mount(Mount),
}

impl Choice {
    /// The config that the command line or the environment names.
    pub fn named(&self) -> Option<PathBuf> {
        let from_environment = std::env::var_os("PEELFS_CONFIG").filter(|file| !file.is_empty());
        self.config.clone().or(from_environment.map(PathBuf::from))
    }

    /// Whether the command line says which pool, so that the commands it advises must say so too.
    pub fn is_explicit(&self) -> bool {
        self.config.is_some() || self.mountpoint.is_some()
    }

    pub fn config(&self) -> Result<Config> {
        let mount = self.mount()?;
        if let (Some(typed), Some(mount)) = (&self.mountpoint, &mount)
            && resolved(typed)? != mount.point
        {
            return Err(Failure::usage(format!("{} is not a mount point", show(typed))).and(
                format!("This command works on a whole pool, such as {}.", word(&mount.point)),
            ));
        }
        self.config_of(mount.as_ref())
    }

    /// Like [`Choice::config`], but a file in a mount stands for that pool, unless another was named.
    pub fn config_for_file(&self, file: &Path) -> Result<Config> {
        let is_free = self.mountpoint.is_none() && self.named().is_none();
        match holding(file)?.filter(|_| is_free && file.symlink_metadata().is_ok()) {
            Some(mount) => self.config_of(Some(&mount)),
            None => self.config(),
        }
    }

    /// For a command that needs no mount, and may well be run from inside another pool's.
    pub fn config_without_mount(&self) -> Result<Config> {
        self.config_of(None)
    }

    /// Here any file in the pool may stand for its mount point.
    pub fn target(&self) -> Result<Target> {
        let mount = self.mount()?;
        match (self.config_of(mount.as_ref()), mount) {
            (Err(_), Some(mount)) if self.config.is_none() => Ok(Target::Mount(mount)),
            (config, _) => config.map(|config| Target::Config(Box::new(config))),
        }
    }

    fn mount(&self) -> Result<Option<Mount>> {
        match &self.mountpoint {
            Some(point) => {
                let mount = holding(point)?.filter(|_| !matches!(point.try_exists(), Ok(false)));
                mount.ok_or_else(|| no_pool_at(point)).map(Some)
            }
            None if self.named().is_some() || locate::is_one_here() => Ok(None),
            None => around_current_folder(),
        }
    }

    fn config_of(&self, mount: Option<&Mount>) -> Result<Config> {
        let config = match (mount, &self.config) {
            (None, _) => locate::load(self.named().as_deref())?,
            (Some(_), Some(file)) => Config::load(file)?,
            (Some(mount), None) => config_behind(mount)?,
        };

        // Any user can make a mount that claims to be some pool's.
        let is_of_config = |mount: &Mount| {
            config.pool().ok() == Some(mount.pool) && Trust::of(&config).includes(mount.owner.user)
        };
        if let Some(mount) = mount.filter(|mount| !is_of_config(mount)) {
            return Err(Failure::usage(format!(
                "{} is not the config of the pool at {}",
                show(&config.file),
                show(&mount.point)
            )));
        }
        Ok(config.with_key_file(self.key_file.as_deref()))
    }
}

fn holding(file: &Path) -> Result<Option<Mount>> {
    Ok(mounts::holding(&resolved(file)?))
}

/// A shell that was inside a pool when it was mounted again is in a folder without a path. Its user
/// means that pool, so another must not be taken in its place.
fn around_current_folder() -> Result<Option<Mount>> {
    if let Ok(here) = std::env::current_dir() {
        return Ok(mounts::holding(&here));
    }

    match rustix::fs::statfs(".") {
        Ok(filesystem) if filesystem.f_type as u32 != libc::FUSE_SUPER_MAGIC as u32 => Ok(None),
        _ => Err(Failure::usage(
            "the current folder is gone, so it is not clear which pool is meant",
        )
        .and("Enter the pool again with `cd`, or name its mount point.")),
    }
}

fn no_pool_at(point: &Path) -> Failure {
    match point.is_file() {
        true => Failure::usage(format!("{} is a file, not a mount point", show(point)))
            .and(format!("If it is a config, pass it as --config {}.", word(point))),
        false => not_mounted(point).and("Name a pool that is not mounted with --config."),
    }
}

/// Whoever mounted the pool chose this config, so the user has not vouched for it.
fn config_behind(mount: &Mount) -> Result<Config> {
    let asked = inquiry::origin(mount).map_err(|error| inquiry::unheard(mount, error));
    let loaded = asked.and_then(|origin| Config::load_from(origin.config.as_ref(), Origin::Found));
    loaded.or_else(|failure| locate::of_pool(mount.pool).ok_or(failure))
}

impl Target {
    pub fn config(&self) -> Option<&Config> {
        match self {
            Target::Config(config) => Some(config),
            Target::Mount(_) => None,
        }
    }

    /// Reads the config again, if that can be done.
    pub fn reload(&mut self) {
        if let Target::Config(config) = self
            && let Ok(now) = config.reload()
        {
            **config = now;
        }
    }

    /// `unlock` keeps the key of a pool that is not mounted from one call to the next.
    pub fn status(&self, unlock: &mut Option<Unlock>) -> Result<Status> {
        match self {
            Target::Config(config) => mount::status(config, unlock),
            Target::Mount(mount) => mount::status_of_mount(mount),
        }
    }

    pub fn sync(&self) -> Result<()> {
        match self {
            Target::Config(config) => mount::sync(config),
            Target::Mount(mount) => mount::sync_mount(mount),
        }
    }
}
