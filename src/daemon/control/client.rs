//! Getting a request done: by the lock holder if there is one, else by this process.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};

use super::connection::Connection;
use super::exchange::{Attempt, LONGEST_WAIT, ask, in_use, pause};
use super::lock::Lock;
use crate::config::Config;
use crate::daemon::host::Layout;
use crate::daemon::monitor::status::Status;
use crate::daemon::pool::{self, Answer, OnProgress, Pool, Report, Request};
use crate::failure::{Failure, Result};
use crate::printable::show;
use crate::store::Access;

/// The pool's status. Without a daemon it is read from the drives, which takes no lock.
pub fn status(config: &Config) -> Result<Status> {
    let request = Request::Status(config.protection.clone());
    let mut status =
        match ask(|| Connection::to_pool(config), &request, Duration::from_secs(2), &mut |_| {})? {
            Attempt::Answered(Answer::Status(status)) => *status,
            _ => pool::status_from_drives(config)?,
        };
    status.warn_of_unlisted(config);
    Ok(status)
}

/// Fails if the holder has the pool open on none of the config's drives.
///
/// A copy of a pool's drives has the same pool id, and so the same sockets. A request for the copy
/// must not be done to the original.
fn require_same_drives(config: &Config) -> Result<()> {
    let asked =
        ask(|| Connection::to_pool(config), &Request::Status(None), Duration::ZERO, &mut |_| {})?;
    let Attempt::Answered(Answer::Status(status)) = asked else {
        return Ok(());
    };

    let theirs: Vec<PathBuf> =
        status.drives.iter().map(|drive| drive.path.clone().into()).collect();
    if config
        .drives
        .iter()
        .any(|drive| theirs.contains(drive) || Layout::of(&theirs).find(drive).is_some())
    {
        return Ok(());
    }
    Err(Failure::failed(format!(
        "the pool is open on other drives than those of {}, so one set is a copy",
        show(&config.file)
    ))
    .and("Unmount the other first, or use its config."))
}

/// Does a maintenance request, mounted or not.
pub fn maintain(config: &Config, request: Request, progress: OnProgress) -> Result<Report> {
    // Taking a drive offline is urgent, and the daemon refuses a drive that it does not have.
    if !matches!(request, Request::Offline(_)) {
        require_same_drives(config)?;
    }

    let answer = loop {
        match ask(|| Connection::to_pool(config), &request, LONGEST_WAIT, progress)? {
            Attempt::Answered(answer) => break answer,
            Attempt::Busy(holder) => return Err(in_use(holder)),
            Attempt::Nobody => match Lock::try_take(config)? {
                Some(lock) => break execute_here(config, lock, request, progress)?,
                None => pause(),
            },
        }
    };

    match answer {
        Answer::Report(report) => Ok(report),
        Answer::Status(_) => Err(Failure::failed("the daemon answered another question")),
    }
}

/// Opens the pool in this process for the length of one request.
fn execute_here(
    config: &Config,
    lock: Lock,
    request: Request,
    progress: OnProgress,
) -> Result<Answer> {
    // The last holder may have changed the list of drives.
    let config = config.reload()?;
    let _acting = lock.act_as_owner()?;
    let pool = Pool::open(&config, lock.owner(), Access::ReadWrite, None)?;
    if let Err(failure) = pool.start() {
        let _ = lock.close(&pool);
        return Err(failure);
    }
    lock.serve(&pool);

    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // The first signal ends the job in good order, a second one ends the process.
        let _ = signal_hook::flag::register_conditional_default(signal, interrupted.clone());
        let _ = signal_hook::flag::register(signal, interrupted.clone());
    }

    let span = request.span().entered();
    let answer = pool::execute(&pool, request, &mut |job| {
        if interrupted.load(Ordering::Relaxed) {
            pool.upkeep().stop();
        }
        progress(job);
    });
    let result = answer.as_ref().map_or_else(|failure| &*failure.message, |_| "ok");
    span.record("result", tracing::field::display(result));
    drop(span);

    lock.begin_closing();
    let closed = lock.close(&pool);
    answer.and_then(|answer| closed.map(|()| answer))
}
