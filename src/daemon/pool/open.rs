//! Opening a pool's store. Every command that does so comes through here, and gets the panic hook.

use std::path::PathBuf;
use std::sync::Arc;

use crate::config::Config;
use crate::daemon::{Purpose, breach};
use crate::drive::{self, PoolId};
use crate::failure::Result;
use crate::store::{Access, Store, Tuning, Unlock};

/// Opens the store on these directories. From here on, a panic ends the process.
pub fn open_store(
    drives: &[PathBuf],
    pool: PoolId,
    access: Access,
    unlock: Unlock,
    tuning: Tuning,
    purpose: Purpose,
) -> Result<Arc<Store>> {
    breach::die_on_panic(purpose);
    let volumes = drives.iter().map(|path| drive::directory(path)).collect();
    Ok(Store::open(volumes, pool, access, unlock, tuning)?)
}

/// Has a store use the config's cache drives, whenever they are there.
pub(super) fn open_caches(store: &Store, config: &Config) {
    config.cache_drives.iter().for_each(|path| store.caches().open(drive::directory(path)));
}

/// Opens whatever can be opened, without ever writing.
pub fn salvage(config: &Config, unlock: Unlock, purpose: Purpose) -> Result<Arc<Store>> {
    open_store(&config.drives, config.pool()?, Access::Salvage, unlock, config.tuning(), purpose)
}
