//! The status of a pool that no process has open, read from its drives without taking the lock.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use super::open::{open_caches, salvage};
use crate::config::Config;
use crate::daemon::Purpose;
use crate::daemon::host::owner::Trust;
use crate::daemon::host::{mounts, probe};
use crate::daemon::monitor::hazards::Locations;
use crate::daemon::monitor::status::{Drive, Status};
use crate::drive::{self, Label, PoolId};
use crate::failure::{Failure, Result};
use crate::fs::Fs;
use crate::printable::{show, text};
use crate::store::{self, Unlock};

const LABEL_TIME_OUT: Duration = Duration::from_secs(3);

/// The result of reading a label, or `None` if that timed out.
type ProbeResult = Option<io::Result<Option<Label>>>;

/// Opens as much of the pool as it can, and describes that.
pub fn status_from_drives(config: &Config, unlock: Unlock) -> Result<Status> {
    // A pool is not unavailable just because this process cannot open it.
    drive::check_descriptors(config.drives.len()).map_err(Failure::failed)?;

    let (configured, locations) = (config.protection.as_ref(), Locations::default());
    let opened = salvage(config, unlock, Purpose::Inspect);
    opened.iter().for_each(|store| open_caches(store, config));
    let is_reshaping = opened.as_ref().is_ok_and(|store| store.reshaper().is_reshaping());
    let mut status = match opened.inspect(|store| store.survey()) {
        // A mistyped key says nothing of the pool's health.
        Err(failure) if failure == store::Error::WrongKey.into() => return Err(failure),
        Err(failure) => status_from_labels(config)?.unavailable(failure),
        Ok(store) => match Fs::open(store.clone()) {
            Ok(fs) => Status::collect(&store, Some(&fs), configured, &locations),
            Err(error) => {
                Status::collect(&store, None, configured, &locations).unavailable(error.into())
            }
        },
    };

    if is_reshaping {
        let why = "a recode, a rebalance or a drive's removal is unfinished; it goes on while the \
                   pool is mounted, or with `peelfs heal`";
        status.warnings.push(why.to_owned());
    }

    let trust = Trust::of(config);
    if let Some(mount) = mounts::trusted(config.pool()?, &trust).find(|mount| mount.is_dead()) {
        status.warnings.push(format!(
            "the daemon behind {} has died; `peelfs mount` clears or renews that mount",
            show(&mount.point)
        ));
    }
    Ok(status)
}

/// All that can be said of a pool whose store does not open.
fn status_from_labels(config: &Config) -> Result<Status> {
    let pool = config.pool()?;
    let labels = probe::each(&config.drives, LABEL_TIME_OUT, drive::read_label);

    let is_denied = |label: &ProbeResult| matches!(label, Some(Err(error)) if error.kind() == ErrorKind::PermissionDenied);
    if labels.iter().all(is_denied) {
        return Err(Failure::failed(
            "permission denied: only root and the pool's owner can read its drives",
        ));
    }

    let drives = config.drives.iter().zip(labels);
    Ok(Status {
        pool: pool.to_string(),
        code: "unknown".to_owned(),
        drives: drives.map(|(path, label)| drive_from_label(pool, path, label)).collect(),
        ..Status::default()
    })
}

fn drive_from_label(pool: PoolId, path: &Path, label: ProbeResult) -> Drive {
    let drive = |state: &str, note| Drive {
        path: text(path),
        state: state.to_owned(),
        note,
        member: true,
        ..Drive::default()
    };

    match label {
        Some(Ok(Some(label))) if label.pool == pool => {
            Drive { id: Some(label.drive.to_string()), ..drive("online", None) }
        }
        Some(Ok(Some(label))) => {
            drive("foreign", Some(format!("belongs to the pool {}", label.pool)))
        }
        Some(Ok(None)) => drive("missing", None),
        Some(Err(error)) if error.kind() == ErrorKind::NotFound => drive("missing", None),
        Some(Err(error)) => drive("failing", Some(error.to_string())),
        None => drive("failing", Some("does not answer".to_owned())),
    }
}
