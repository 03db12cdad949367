//! Keeping the config file in step with an open pool.

use crate::config::Config;
use crate::config::edit::Draft;
use crate::daemon::breach;
use crate::failure::Result;
use crate::printable::show;
use crate::store::Store;
use crate::sync::{Mutex, Rank};

/// The config file of an open pool.
///
/// Each edit reads the file afresh and replaces it whole, and edits never overlap. So none undoes
/// another, or a change that the user made earlier.
pub struct ConfigFile {
    /// The config as it was when the pool was opened.
    config: Config,
    /// Held from asking the store which drives have left until they are out of the file.
    removing: Mutex<()>,
    /// Held from reading the file until it is replaced.
    editing: Mutex<()>,
}

impl ConfigFile {
    pub fn new(config: Config) -> ConfigFile {
        ConfigFile {
            config,
            removing: Mutex::new(Rank::RetiredDrives, ()),
            editing: Mutex::leaf(()),
        }
    }

    /// Finds out, before any drive is touched, whether an edit is likely to work.
    pub fn check_writable(&self) -> Result<()> {
        Draft::of(&self.config)?.check_writable()
    }

    /// Applies `change` to the file. It must take no lock.
    pub fn edit<T>(&self, change: impl FnOnce(&mut Draft) -> T) -> Result<T> {
        let _editing = self.editing.lock();
        let mut draft = Draft::of(&self.config)?;
        let value = change(&mut draft);

        // A job that began before a panic may still be running.
        breach::stop_here_if_halted();
        draft.save()?;
        Ok(value)
    }

    /// Removes the drives that have left the pool for good. The store names each only once, so this
    /// also waits for another thread that is removing some.
    pub fn remove_retired(&self, store: &Store) {
        let _removing = self.removing.lock();
        for path in store.reshaper().take_retired() {
            if let Err(failure) = self.edit(|draft| draft.remove_drive(&path)) {
                tracing::warn!(
                    "{} has left the pool; take it out of the config yourself: {failure}",
                    show(&path)
                );
            }
        }
    }
}
