//! Finding the config when the command line names none.

use std::path::{Path, PathBuf};

use super::values::{Config, Origin};
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::show;

const NAME: &str = "peelfs.toml";

/// The config that was named, or else the first one in the usual places.
pub fn load(named: Option<&Path>) -> Result<Config> {
    if let Some(file) = named {
        return Config::load(file);
    }
    let places = places();
    // A link that leads nowhere is an error. The next place may hold another pool's config.
    let Some(file) = places.iter().find(|file| file.symlink_metadata().is_ok()) else {
        let tried: Vec<String> = places.iter().map(show).collect();
        return Err(Failure::usage(format!("no config found; looked for {}", tried.join(", ")))
            .and("Name one with --config, or a mounted pool by its mount point, which `peelfs list` shows.")
            .and("Or make a pool with `peelfs init DIR...`, or recover a lost config with `peelfs import DIR...`."));
    };
    Config::load_from(file, Origin::Found)
}

/// Whether the current folder has a config, or something under that name.
pub fn is_one_here() -> bool {
    Path::new(NAME).symlink_metadata().is_ok()
}

/// A config of this pool in the usual places, or among those that the systemd units use.
pub fn of_pool(pool: PoolId) -> Option<Config> {
    let of_units = Path::new("/etc/peelfs").read_dir().into_iter().flatten().flatten();
    let of_units = of_units.map(|entry| entry.path());
    let files = places()
        .into_iter()
        .chain(of_units.filter(|file| file.extension() == Some("toml".as_ref())));

    let mut configs = files.filter_map(|file| Config::load_from(&file, Origin::Found).ok());
    configs.find(|config| config.pool == Some(pool))
}

/// Where a new config goes. Nothing may be there yet.
pub fn vacant(named: Option<&Path>) -> Result<PathBuf> {
    let file = super::path::absolute(named.unwrap_or(Path::new(NAME)))?;
    if file.symlink_metadata().is_ok() {
        return Err(Failure::usage(format!("the config {} already exists", show(&file)))
            .and("Choose another file with --config."));
    }
    Ok(file)
}

fn places() -> Vec<PathBuf> {
    let user = std::env::var_os("XDG_CONFIG_HOME")
        .map(PathBuf::from)
        .filter(|folder| folder.is_absolute())
        .or_else(|| Some(std::env::home_dir()?.join(".config")));
    let folders = user.into_iter().chain([PathBuf::from("/etc")]);
    let mut places = vec![Path::new(".").join(NAME)];
    places.extend(folders.map(|folder| folder.join("peelfs").join(NAME)));
    places
}
