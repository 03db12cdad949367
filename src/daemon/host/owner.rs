//! Who owns a pool. That decides whom root acts as on its drives, and who may hold its lock.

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

/// How long a probe of a drive's label may take.
const LABEL_TIME_OUT: Duration = Duration::from_secs(3);
/// The time-out of a second round, for when no label was found and all drives may be spinning up.
const SPIN_UP: Duration = Duration::from_secs(30);

/// `None` for a drive that timed out, and `Some(None)` for one that has no label.
type ProbeResult<T> = Option<Option<T>>;

/// The users who may hold a pool's lock. Anybody else's sockets and mounts are ignored.
pub struct Trust {
    /// The owner of the config, or of the mount that is to be unmounted.
    owner: u32,
    drives: Vec<PathBuf>,
    /// The drives' label files. They are probed only for a user who is not trusted anyway, so that
    /// sleeping drives are not woken.
    labels: OnceCell<Vec<ProbeResult<Metadata>>>,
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

        let answers = self.labels.get_or_init(|| probe_labels(&self.drives, label_file));
        if is_inconclusive(answers) {
            // The owner is unknown. Respecting a stranger's lock is safer than ignoring the owner's.
            return true;
        }

        // exFAT and NTFS are often mounted so that every file is root's and open to others.
        let mut labels = answers.iter().flatten().flatten();
        labels.any(|label| label.uid() == user || label.mode() & 0o022 != 0)
    }
}

/// Calls `read` for each drive, with a time-out.
///
/// If no label were found, root would ignore the owner's lock and keep its own rights. So the short
/// time-out is final only if some drive has shown a label.
fn probe_labels<T: Send + 'static>(
    drives: &[PathBuf],
    read: fn(&Path) -> Option<T>,
) -> Vec<ProbeResult<T>> {
    let answers = probe::each(drives, LABEL_TIME_OUT, read);
    if is_inconclusive(&answers) { probe::each(drives, SPIN_UP, read) } else { answers }
}

/// Whether no drive has shown a label, although a silent one may have one.
fn is_inconclusive<T>(answers: &[ProbeResult<T>]) -> bool {
    answers.iter().flatten().all(Option::is_none) && answers.iter().any(Option::is_none)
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
/// The result is `None`, and root keeps its own rights, if that user could not reach every drive.
/// That is so when the drives have several owners, or lie in a folder that their owner cannot enter.
pub fn of_drives(config: &Config, pool: PoolId) -> Option<Account> {
    if account::caller() != 0 {
        return None;
    }

    let answers = probe_labels(&config.drives, label_and_owner);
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
        let answers = probe::each(&present, LABEL_TIME_OUT, label_and_owner);
        answers.iter().all(|answer| matches!(answer, Some(Some(_))))
    };
    (all_answered && is_in_reach()).then_some(account)
}

/// Gives this thread, and those that it starts, the rights of the owner that [`of_drives`] found.
pub fn act_as(owner: Option<&Account>) -> Result<Acting> {
    account::act_as(owner)
        .map_err(|error| Failure::failed(format!("cannot act as the pool's owner: {error}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stranger_is_ignored_only_once_the_drives_have_answered() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let label = file.as_file().metadata().unwrap();
        let stranger = label.uid() + 1;

        for (answers, is_trusted) in [
            (vec![None, Some(None)], true),
            (vec![None, Some(Some(label))], false),
            (vec![Some(None), Some(None)], false),
        ] {
            let trust = Trust { labels: answers.into(), ..Trust::in_user(0) };
            assert_eq!(trust.includes(stranger), is_trusted);
        }
    }
}
