//! Doing one request to an open pool, with progress reports.

use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender};
use tracing::Span;

use super::request::{Answer, HEARTBEAT, KeyRequest, OnProgress, Report, Request, Update};
use super::running::Pool;
use super::{caches, jobs, placement, reshape, snapshots};
use crate::account;
use crate::daemon::host::{probe, threads};
use crate::daemon::monitor::drives::describe;
use crate::failure::{Failure, Result};
use crate::printable::word;
use crate::store::DriveState;

const OUTPUT_BUFFER: usize = 256 << 10;
const QUEUED_OUTPUT: usize = 4;

/// Does the request, and calls `progress` at every heartbeat until it is done. The calling thread
/// must be acting as the pool's owner.
pub fn execute(pool: &Pool, request: Request, progress: OnProgress) -> Result<Answer> {
    let new_drives = match &request {
        Request::Add(new) | Request::AddCache(new) | Request::Replace { new, .. } => {
            vec![new.clone()]
        }
        Request::AddSeveral { paths, .. } => paths.clone(),
        _ => Vec::new(),
    };

    // Root does not expect to be denied access to a new drive, so that failure gets an explanation. The
    // same goes for root's command to an ordinary user's daemon.
    with_heartbeat(pool, request, progress).map_err(|failure| {
        let (why, owner) = match (pool.owner(), account::caller()) {
            (Some(owner), _) => ("Root works on this pool as its owner", owner.to_string()),
            (None, 0) => return failure,
            (None, user) => ("An ordinary user runs this pool", account::name_of(user)),
        };
        new_drives.iter().filter(|new| is_forbidden(new)).fold(failure, |failure, new| {
            failure.and(format!("{why}. Give that user the drive: chown {owner} {}", word(new)))
        })
    })
}

/// What the thread that does the work passes on.
enum Message {
    Output(Vec<u8>),
    Done(Result<Answer>),
}

/// Passes on what is written to it, and waits while [`QUEUED_OUTPUT`] pieces have not been taken.
struct Output<'a>(&'a Sender<Message>);

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = self.0.send(Message::Output(bytes.to_vec()));
        sent.map(|()| bytes.len()).or(Err(io::ErrorKind::BrokenPipe.into()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The work runs on a second thread, so that this one is free to report progress.
fn with_heartbeat(pool: &Pool, request: Request, progress: OnProgress) -> Result<Answer> {
    let span = Span::current();
    std::thread::scope(|scope| {
        let (sender, messages) = crossbeam_channel::bounded(QUEUED_OUTPUT);
        let work = move || {
            let mut output = BufWriter::with_capacity(OUTPUT_BUFFER, Output(&sender));
            let answer = span.in_scope(|| dispatch(pool, request, &mut output));
            drop(output);
            sender.send(Message::Done(answer)).is_ok()
        };
        let thread = std::thread::Builder::new().name("request".into());
        thread.spawn_scoped(scope, work).map_err(threads::cannot_start)?;

        loop {
            match messages.recv_timeout(HEARTBEAT) {
                Ok(Message::Done(answer)) => return answer,
                Ok(Message::Output(bytes)) => {
                    if !progress(Update::Output(bytes)) {
                        return Err(output_refused());
                    }
                }
                Err(RecvTimeoutError::Timeout) => _ = progress(Update::Working(pool.job())),
                Err(RecvTimeoutError::Disconnected) => unreachable!("a panic ends the process"),
            }
        }
    })
}

/// The failure of a request whose output was not taken to its end.
pub fn output_refused() -> Failure {
    Failure::failed("the stream was stopped before its end")
}

fn dispatch(pool: &Pool, request: Request, output: &mut dyn Write) -> Result<Answer> {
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
        Request::Keys(request) => return keys(pool, request),
        Request::Job(request) => return jobs::execute(pool, request),
        Request::Upgrade => return upgrade(pool),
        Request::Snapshots(request) => {
            let answer = snapshots::execute(pool, request, output).map(Answer::Snapshots);
            return answer.or_else(|failure| unless_closed(pool, Err(failure)));
        }
        Request::Where(path) => {
            return unless_closed(pool, placement::locate(pool, &path).map(Answer::Where));
        }
        Request::WhatIf(drives) => {
            return unless_closed(pool, placement::forecast(pool, &drives).map(Answer::WhatIf));
        }
        Request::Heal => heal(pool)?,
        Request::Scrub => scrub(pool)?,
        Request::Compact => upkeep.compact()?.into(),
        Request::Rebalance => {
            upkeep.rebalance()?;
            upkeep.finish_and_regroup()?.into()
        }
        Request::Recode(protection) => reshape::recode(pool, Some(&protection), None, None)?,
        Request::Recompress(compression, protection) => {
            reshape::recode(pool, protection.as_ref(), Some(compression), None)?
        }
        Request::Relayout(layout, compression, protection) => {
            reshape::recode(pool, protection.as_ref(), compression, Some(layout))?
        }
        Request::AddCache(path) => caches::add(pool, &[path])?,
        Request::AddSeveral { paths, as_caches: true } => caches::add(pool, &paths)?,
        Request::AddSeveral { paths, as_caches: false } => reshape::add(pool, &paths)?,
        Request::ClearErrors(name) => reshape::clear_errors(pool, &name)?,
        Request::RemoveCache(path) => caches::remove(pool, &path)?,
        Request::Offline(path) => reshape::set_offline(pool, &path, true)?,
        Request::Online(path) => reshape::set_offline(pool, &path, false)?,
        Request::Add(path) => reshape::add(pool, &[path])?,
        Request::Remove(path) => reshape::remove(pool, &path)?,
        Request::Replace { old, new } => reshape::replace(pool, &old, &new)?,
    };

    // Only a mount keeps its cache drives by itself.
    if pool.mountpoint().is_none() && report.moved + report.checked > 0 {
        pool.upkeep().fill_caches();
    }
    pool.publish_changes();
    Ok(Answer::Report(report))
}

/// A closed pool has let go of its drives, and whatever could not be read then would blame those.
fn unless_closed(pool: &Pool, answer: Result<Answer>) -> Result<Answer> {
    match pool.is_closed() {
        true => Err(Failure::failed("the pool was unmounted before the work was done")),
        false => answer,
    }
}

/// Heals the present drives, and warns of the others.
fn heal(pool: &Pool) -> Result<Report> {
    let mut report = Report::from(pool.upkeep().heal()?);
    for (name, condition) in absent_drives(pool) {
        report.warnings.push(format!("{name} is still {condition}; see `peelfs status`"));
    }
    Ok(report)
}

/// Scrubs, and makes the note of that durable.
fn scrub(pool: &Pool) -> Result<Report> {
    let mut report = Report::from(pool.upkeep().scrub()?);
    if let Err(error) = pool.fs().checkpoint() {
        report
            .warnings
            .push(format!("this scrub could not be recorded on the drives yet: {error}"));
    }
    Ok(report)
}

fn upgrade(pool: &Pool) -> Result<Answer> {
    let added: Vec<_> =
        pool.store().features().missing().map(|feature| feature.name().to_owned()).collect();
    pool.fs().upgrade()?;

    let absent = if added.is_empty() { Vec::new() } else { absent_drives(pool) };
    let warnings = absent.into_iter().map(|(name, condition)| {
        format!("{name} is {condition}, and learns of the upgrade when it is back")
    });
    Ok(Answer::Upgraded { added, warnings: warnings.collect() })
}

fn keys(pool: &Pool, request: KeyRequest) -> Result<Answer> {
    let slots = || {
        pool.store().key_slots().ok_or_else(|| {
            Failure::usage("the pool is not encrypted, so it has no keys").and(
                "To encrypt its files, `peelfs send` them to a pool from `peelfs init --encrypt`.",
            )
        })
    };
    let KeyRequest::Change { from, to } = request else {
        return Ok(Answer::Keys { slots: slots()?, warnings: Vec::new() });
    };

    if let Err(error) = pool.fs().change_key_slots(&from, to) {
        let failure = Failure::from(error);
        return Err(match slots()? == from {
            true => failure,
            false => failure.and("The change may still take effect; check `peelfs key list`."),
        });
    }
    let warnings = absent_drives(pool).into_iter().map(|(name, condition)| {
        format!("{name} is {condition}, and still opens with the keys that the pool had before")
    });
    Ok(Answer::Keys { slots: slots()?, warnings: warnings.collect() })
}

/// What to call each member that takes no writes, and its condition.
fn absent_drives(pool: &Pool) -> Vec<(String, &'static str)> {
    let (drives, mut absent) = (pool.drives(), Vec::new());
    for drive in drives.iter().filter(|drive| drive.member) {
        let condition = match drive.state {
            DriveState::Online | DriveState::Healing => continue,
            DriveState::Failing => "failing",
            DriveState::Missing | DriveState::Offline | DriveState::Foreign => "away",
        };
        absent.push((describe(drive, &drives), condition));
    }
    absent
}

/// Whether this thread lacks the permission to make files in `folder`.
fn is_forbidden(folder: &Path) -> bool {
    use rustix::fs::{Access, AtFlags, CWD};
    let folder = folder.to_owned();
    let ask = move || rustix::fs::accessat(CWD, &folder, Access::WRITE_OK, AtFlags::EACCESS);
    probe::within(Duration::from_secs(3), ask) == Some(Err(rustix::io::Errno::ACCESS))
}
