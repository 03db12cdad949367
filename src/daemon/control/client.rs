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
use crate::daemon::key;
use crate::daemon::monitor::status::{Job, Status};
use crate::daemon::pool::{self, Answer, OnProgress, Pool, Report, Request, Update};
use crate::failure::{Failure, Result};
use crate::printable::show;
use crate::store::{self, Unlock};

/// The pool's status. Without a daemon it is read from the drives, which takes no lock.
///
/// `unlock` keeps the key from one call to the next, since a pipe gives it only once.
pub fn status(config: &Config, unlock: &mut Option<Unlock>) -> Result<Status> {
    let request = Request::Status(config.protection.clone());
    let mut status =
        match ask(|| Connection::to_pool(config), &request, Duration::from_secs(2), &mut |_| true)?
        {
            Attempt::Answered(Answer::Status(status)) => *status,
            _ => {
                let key = unlock.take().map_or_else(|| key::unlock_for_upkeep(config), Ok)?;
                pool::status_from_drives(config, unlock.insert(key).clone())?
            }
        };
    status.warn_of_unlisted(config);
    Ok(status)
}

/// Fails if the holder has the pool open on none of the config's drives, or has it open
/// unencrypted although a key is expected.
///
/// A copy of a pool's drives has the same pool id, and so the same sockets. A request for the copy
/// must not be done to the original.
fn require_same_drives(config: &Config) -> Result<()> {
    let asked =
        ask(|| Connection::to_pool(config), &Request::Status(None), Duration::ZERO, &mut |_| true)?;
    let Attempt::Answered(Answer::Status(status)) = asked else {
        return Ok(());
    };

    if config.key.is_expected() && !status.encrypted {
        return Err(store::Error::NotEncrypted.into());
    }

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

/// Does a request whose answer is a report. `progress` is told of the running job.
pub fn maintain(
    config: &Config,
    job: Request,
    progress: &mut dyn FnMut(Option<Job>),
) -> Result<Report> {
    let answer = request(config, job, &mut |update| {
        if let Update::Working(job) = update {
            progress(job);
        }
        true
    })?;

    match answer {
        Answer::Report(report) => Ok(report),
        _ => Err(wrong_answer()),
    }
}

pub fn wrong_answer() -> Failure {
    Failure::failed("the daemon answered another question")
}

/// Does a request, mounted or not.
pub fn request(config: &Config, request: Request, progress: OnProgress) -> Result<Answer> {
    // Taking a drive offline is urgent, and the daemon refuses a drive that it does not have.
    if !matches!(request, Request::Offline(_)) {
        require_same_drives(config)?;
    }

    let mut unlock = None;
    loop {
        match ask(|| Connection::to_pool(config), &request, LONGEST_WAIT, progress)? {
            Attempt::Answered(answer) => return Ok(answer),
            Attempt::Busy(holder) => return Err(in_use(holder)),
            Attempt::Nobody => {
                // The key comes first, so that the lock is not held while somebody types.
                let key = match unlock.take() {
                    Some(key) => key,
                    None if request.needs_key() => key::unlock_for_files(config)?,
                    None if matches!(request, Request::Keys(_)) => key::unlock_without_key(config),
                    None => key::unlock_for_upkeep(config)?,
                };
                match Lock::try_take(config)? {
                    Some(lock) => return execute_here(config, lock, key, request, progress),
                    None => unlock = Some(key),
                }
                pause();
            }
        }
    }
}

/// Opens the pool in this process for the length of one request.
fn execute_here(
    config: &Config,
    lock: Lock,
    unlock: Unlock,
    request: Request,
    progress: OnProgress,
) -> Result<Answer> {
    // The last holder may have changed the list of drives.
    let config = config.reload()?;
    let _acting = lock.act_as_owner()?;
    let pool = Pool::open(&config, lock.owner(), request.access(), unlock, None)?;
    if let Err(failure) = pool.start() {
        let _ = lock.close(&pool);
        return Err(failure);
    }
    lock.serve(&pool);

    let interrupted = Arc::new(AtomicBool::new(false));
    // For a request that is no job, a signal ends the process.
    for signal in [SIGINT, SIGTERM].into_iter().filter(|_| request.is_job()) {
        // The first signal ends the job in good order, a second one ends the process.
        let _ = signal_hook::flag::register_conditional_default(signal, interrupted.clone());
        let _ = signal_hook::flag::register(signal, interrupted.clone());
    }

    let span = request.span().entered();
    let answer = pool::execute(&pool, request, &mut |update| {
        if interrupted.load(Ordering::Relaxed) {
            pool.upkeep().stop();
        }
        progress(update)
    });
    let result = answer.as_ref().map_or_else(|failure| &*failure.message, |_| "ok");
    span.record("result", tracing::field::display(result));
    drop(span);

    lock.begin_closing();
    let closed = lock.close(&pool);
    answer.and_then(|answer| closed.map(|()| answer))
}
