//! Doing one request to an open pool, with progress reports.

use std::path::Path;
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;
use tracing::Span;

use super::request::{Answer, HEARTBEAT, OnProgress, Report, Request};
use super::reshape;
use super::running::Pool;
use crate::daemon::host::{probe, threads};
use crate::daemon::monitor::drives::describe;
use crate::failure::Result;
use crate::printable::word;
use crate::store::DriveState;

/// Does the request, and calls `progress` at every heartbeat until it is done. The calling thread
/// must be acting as the pool's owner.
pub fn execute(pool: &Pool, request: Request, progress: OnProgress) -> Result<Answer> {
    let new_drive = match &request {
        Request::Add(new) | Request::Replace { new, .. } => Some(new.clone()),
        _ => None,
    };

    // Root does not expect to be denied access to a new drive, so that failure gets an explanation.
    with_heartbeat(pool, request, progress).map_err(|failure| match (pool.owner(), new_drive) {
        (Some(owner), Some(new)) if is_forbidden(&new) => failure.and(format!(
            "Root works on this pool as its owner. Give that user the drive: chown {owner} {}",
            word(&new)
        )),
        _ => failure,
    })
}

/// The work runs on a second thread, so that this one is free to report progress.
fn with_heartbeat(pool: &Pool, request: Request, progress: OnProgress) -> Result<Answer> {
    let span = Span::current();
    std::thread::scope(|scope| {
        let (sender, answer) = crossbeam_channel::bounded(1);
        let work = move || sender.send(span.in_scope(|| dispatch(pool, request))).is_ok();
        let thread = std::thread::Builder::new().name("request".into());
        thread.spawn_scoped(scope, work).map_err(threads::cannot_start)?;

        loop {
            match answer.recv_timeout(HEARTBEAT) {
                Ok(answer) => return answer,
                Err(RecvTimeoutError::Timeout) => progress(pool.job()),
                Err(RecvTimeoutError::Disconnected) => unreachable!("a panic ends the process"),
            }
        }
    })
}

fn dispatch(pool: &Pool, request: Request) -> Result<Answer> {
    let upkeep = pool.upkeep();
    let report = match request {
        Request::WhoHolds | Request::Leave { .. } => unreachable!("the server answers these"),
        Request::Status(configured) => {
            return Ok(Answer::Status(Box::new(pool.status(configured.as_ref()))));
        }
        Request::Sync => {
            pool.await_writeback()?;
            // This also waits for the drives to be measured, so that `df` is up to date afterwards.
            pool.fs().give_back()?;
            return Ok(Answer::Report(Report::default()));
        }
        Request::Heal => heal(pool)?,
        Request::Scrub => upkeep.scrub()?.into(),
        Request::Compact => upkeep.compact()?.into(),
        Request::Rebalance => {
            upkeep.rebalance()?;
            upkeep.finish()?.into()
        }
        Request::Recode(protection) => reshape::recode(pool, &protection)?,
        Request::Offline(path) => reshape::set_offline(pool, &path, true)?,
        Request::Online(path) => reshape::set_offline(pool, &path, false)?,
        Request::Add(path) => reshape::add(pool, &path)?,
        Request::Remove(path) => reshape::remove(pool, &path)?,
        Request::Replace { old, new } => reshape::replace(pool, &old, &new)?,
    };

    pool.publish_changes();
    Ok(Answer::Report(report))
}

/// Heals the present drives, and warns of the others.
fn heal(pool: &Pool) -> Result<Report> {
    let mut report = Report::from(pool.upkeep().heal()?);

    let drives = pool.drives();
    for drive in drives.iter().filter(|drive| drive.member) {
        let condition = match drive.state {
            DriveState::Online | DriveState::Healing => continue,
            DriveState::Failing => "failing",
            DriveState::Missing | DriveState::Offline | DriveState::Foreign => "away",
        };
        let name = describe(drive, &drives);
        report.warnings.push(format!("{name} is still {condition}; see `peelfs status`"));
    }
    Ok(report)
}

/// Whether this thread lacks the permission to make files in `folder`.
fn is_forbidden(folder: &Path) -> bool {
    use rustix::fs::{Access, AtFlags, CWD};
    let folder = folder.to_owned();
    let ask = move || rustix::fs::accessat(CWD, &folder, Access::WRITE_OK, AtFlags::EACCESS);
    probe::within(Duration::from_secs(3), ask) == Some(Err(rustix::io::Errno::ACCESS))
}
