//! Whose pool it is: whom root acts as on its drives, and whose claim to its lock counts.

use std::cell::OnceCell;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::probe;
use crate::account::{self, Account, Acting, Owner};
use crate::config::Config;
use crate::drive::{self, LABEL_FILE, PoolId};
use crate::failure::{Failure, Result};

/// How long a drive may take to say who owns its label.
const PATIENCE: Duration = Duration::from_secs(3);

/// The users who may hold a pool's lock. Anybody else's sockets and mounts are ignored.
pub struct Trust {
    /// The owner of the config, or of the mount that is to be unmounted.
    owner: u32,
    drives: Vec<PathBuf>,
    /// Looked at only when another user turns up, so that drives may sleep.
    labels: OnceCell<Vec<Metadata>>,
}

impl Trust {
    /// Root, the caller, and whoever can change the config or the drives anyway.
    pub fn of(config: &Config) -> Trust {
        Trust { drives: config.drives.clone(), ..Trust::in_user(config.owner.user) }
    }

    /// Root, the caller, and `owner`.
    pub fn in_user(owner: u32) -> Trust {
        Trust { owner, drives: Vec::new(), labels: OnceCell::new() }
    }

    pub fn includes(&self, user: u32) -> bool {
        if [0, account::caller(), self.owner].contains(&user) {
            return true;
        }

        let labels = self.labels.get_or_init(|| {
            probe::each(&self.drives, PATIENCE, label_file)
                .into_iter()
                .flatten()
                .flatten()
                .collect()
        });
        // exFAT and NTFS are often mounted so that every file is root's and open to others.
        labels.iter().any(|label| label.uid() == user || label.mode() & 0o022 != 0)
    }
}

fn label_file(drive: &Path) -> Option<Metadata> {
    drive.join(LABEL_FILE).symlink_metadata().ok().filter(Metadata::is_file)
}

fn label_and_owner(drive: &Path) -> Option<(PoolId, Owner)> {
    let label = drive::read_label(drive).ok()??;
    Some((label.pool, Owner::from(&label_file(drive)?)))
}

/// The ordinary user to whom all of the pool's present drives belong, if root runs this program.
///
/// Root keeps its own rights where a user's would lose it a drive: when the drives have several
/// owners, or lie where their owner cannot get at them.
pub fn of_drives(config: &Config, pool: PoolId) -> Option<Account> {
    if account::caller() != 0 {
        return None;
    }

    let answers = probe::each(&config.drives, PATIENCE, label_and_owner);
    let all_answered = answers.iter().all(Option::is_some);
    let (present, owners): (Vec<PathBuf>, Vec<Owner>) = (config.drives.iter().zip(answers))
        .filter_map(|(drive, answer)| {
            let (_, owner) = answer.flatten().filter(|(found, _)| *found == pool)?;
            Some((drive.clone(), owner))
        })
        .unzip();

    let owner = owners.first().copied().or(all_answered.then_some(config.owner))?;
    if owners.iter().any(|other| other.user != owner.user) {
        return None;
    }
    let account = Account::behind(owner)?;
    let _acting = account::act_as(Some(&account)).ok()?;
    if owner.user == config.owner.user {
        return Some(account);
    }

    // The user may own the drives only because of how they are mounted, as with exFAT's `uid=`.
    let is_in_reach = || {
        let answers = probe::each(&present, PATIENCE, label_and_owner);
        answers.iter().all(|answer| matches!(answer, Some(Some(_))))
    };
    (all_answered && is_in_reach()).then_some(account)
}

/// Gives this thread, and those that it starts, the rights of the owner that [`of_drives`] found.
pub fn act_as(owner: Option<&Account>) -> Result<Acting> {
    account::act_as(owner)
        .map_err(|error| Failure::failed(format!("cannot act as the pool's owner: {error}")))
}
