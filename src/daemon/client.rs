//! Getting a request done: by the lock holder if there is one, else by this process.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGINT, SIGTERM};

use super::Lock;
use super::connection::Connection;
use super::layout::Layout;
use super::mounts::{self, Mount};
use super::owner::Trust;
use super::pool::Pool;
use super::protocol::{self, Answer, Holder, Job, Reply, Report, Request};
use super::status::Status;
use crate::config::Config;
use crate::failure::{Failure, Result};
use crate::printable::{show, word};
use crate::store::Access;

pub(super) const RETRY: Duration = Duration::from_millis(25);
/// How long to wait for the lock. It covers a closing daemon's attempts at its last commit.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A daemon that misses this many seconds of heartbeats is stopped or stuck.
const SILENCE: Duration = Duration::from_secs(30);

/// Is told now and then what job is running.
pub type OnProgress<'a> = &'a mut dyn FnMut(Option<Job>);

/// Waits before another try. The time varies, so that two who withdrew from the lock at once do
/// not meet again.
pub(super) fn pause() {
    thread::sleep(RETRY.mul_f32(0.5 + fastrand::f32()));
}

/// Follows the replies to their end. `begun` says that one has been read already.
fn follow(mut connection: Connection, mut begun: bool, progress: OnProgress) -> Result<Attempt> {
    loop {
        match connection.receive(SILENCE) {
            Ok(Reply::Working(job)) => progress(job),
            Ok(Reply::Busy(holder)) => return Ok(Attempt::Busy(Some(holder))),
            Ok(Reply::Done(answer)) => return answer.map(Attempt::Answered),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return Err(protocol::silent(format!("it was silent for {SILENCE:?}")));
            }
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                return Err(protocol::silent(error));
            }
            Err(_) if begun => {
                return Err(Failure::failed("the pool's daemon ended before the work was done")
                    .and("Check `peelfs status`, then run the command again."));
            }
            Err(_) => return Ok(Attempt::Busy(None)),
        }
        begun = true;
    }
}

enum Attempt {
    Answered(Answer),
    Busy(Option<Holder>),
    Nobody,
}

/// Sends the request, again and again for up to `timeout` while the holder is busy.
fn ask(
    connect: impl Fn() -> Result<Option<Connection>>,
    request: &Request,
    timeout: Duration,
    progress: OnProgress,
) -> Result<Attempt> {
    let deadline = Instant::now() + timeout;
    loop {
        let Some(mut connection) = connect()? else {
            return Ok(Attempt::Nobody);
        };
        connection.send(request);
        match follow(connection, false, progress)? {
            Attempt::Busy(_) if Instant::now() < deadline => pause(),
            attempt => return Ok(attempt),
        }
    }
}

pub(super) fn in_use(holder: Option<Holder>) -> Failure {
    match holder {
        Some(Holder { pid, mountpoint: Some(point) }) => {
            Failure::failed(format!("the pool is already mounted at {} by process {pid}", show(&point)))
                .and(format!("Use it there, or run: peelfs unmount {}", word(&point)))
        }
        Some(Holder { pid, .. }) => Failure::failed(format!("the pool is in use by process {pid}"))
            .and("It is doing maintenance, or serving files that stayed open after an unmount. Try again when it has ended."),
        None => Failure::failed("the pool is locked by a process that does not answer")
            .and("Find it with: ss -xlp | grep peelfs"),
    }
}

/// The pool's status. Without a daemon it is read from the drives, which takes no lock.
pub fn status(config: &Config) -> Result<Status> {
    let request = Request::Status(config.protection.clone());
    let mut status =
        match ask(|| Connection::to_pool(config), &request, Duration::from_secs(2), &mut |_| {})? {
            Attempt::Answered(Answer::Status(status)) => *status,
            _ => Status::from_drives(config)?,
        };
    status.warn_of_unlisted(config);
    Ok(status)
}

/// Asks the holder for a commit, and then does `next` with its answer. Whatever comes of that, it
/// fails if pages that were changed through mmap in `mount` were refused. The kernel reports that
/// only once, so no other failure may hide it.
fn commit_then<T>(
    mount: Option<&Mount>,
    connect: impl Fn() -> Result<Option<Connection>>,
    next: impl FnOnce(Result<Attempt>) -> Result<T>,
) -> Result<T> {
    let flush = || mount.map_or(Ok(()), Mount::flush);
    let mut flushed = flush();
    let committed = ask(connect, &Request::Sync, LONGEST_WAIT, &mut |_| {});
    if matches!(committed, Ok(Attempt::Answered(_))) {
        // Pages that the daemon refused while it was being waited for show only now.
        flushed = flushed.and(flush());
    }

    let flushed = flushed.map_err(|refusal| {
        refusal.and(
            "Some changes that were made through mmap are lost, unless they were made again since.",
        )
    });
    match (next(committed), flushed) {
        (outcome, Ok(())) => outcome,
        (Ok(_), Err(loss)) => Err(loss),
        (Err(failure), Err(loss)) => Err(failure.and(loss)),
    }
}

/// Returns once all that was written is durable.
pub fn sync(config: &Config) -> Result<()> {
    let trust = Trust::of(config);
    let mount = mounts::all_of(config.pool()?).find(|mount| trust.includes(mount.owner.user));

    let judge = |committed: Result<Attempt>| match (committed?, &mount) {
        (Attempt::Busy(holder), _) => Err(in_use(holder)),
        (Attempt::Nobody, Some(mount)) => Err(Failure::failed(format!(
            "the daemon behind {} is gone; what it had not committed is lost",
            show(&mount.point)
        ))
        .and(format!("Mount the pool again: peelfs mount {}", word(&mount.point)))),
        _ => Ok(()),
    };
    commit_then(mount.as_ref(), || Connection::to_pool(config), judge)
}

/// Unmounts, and returns once the daemon has let go of the drives. Gives back any warning.
pub fn unmount(mount: &Mount, force: bool) -> Result<Option<String>> {
    mount.require_on_top()?;
    let trust = Trust::in_user(mount.owner.user);
    let connect = || Connection::open(mount.pool, &trust);

    let mut is_unmounted = false;
    let outcome = commit_then((!force).then_some(mount), connect, |committed| {
        let connection = match committed {
            Ok(Attempt::Nobody) => None,
            Ok(Attempt::Busy(holder)) => return Err(in_use(holder)),
            Err(failure) if !force => {
                return Err(failure.and(format!("{} stays mounted. Put that right and try again, or give up the latest writes with --force.", show(&mount.point))));
            }
            _ => connect()?,
        };
        leave(mount, connection, force).inspect(|_| is_unmounted = true)
    });

    // Nothing is mapped any more, so the refusal was there for `msync`, `fsync` or `close` to report,
    // and a program that has dealt with it must not make the unmount fail.
    outcome.or_else(|loss| if is_unmounted { Ok(Some(loss.message)) } else { Err(loss) })
}

/// Takes the mount away, and hears from its daemon, if it has one, how the last commit went.
fn leave(mount: &Mount, daemon: Option<Connection>, force: bool) -> Result<Option<String>> {
    let Some(mut connection) = daemon else {
        if mount.is_dead() { mount.detach() } else { mount.unmount() }?;
        return Ok(Some(
            "no daemon answered for this mount; whatever it had not committed is lost".to_owned(),
        ));
    };

    connection.send(&Request::Leave { force });
    if let Ok(Reply::Done(Err(refusal))) = connection.receive(SILENCE) {
        return Err(refusal);
    }
    mount.unmount()?;

    if let Some(other) = mounts::all_of(mount.pool).find(|other| other.owner == mount.owner) {
        return Ok(Some(format!(
            "the pool is still mounted at {}, so its drives are not free",
            show(&other.point)
        )));
    }
    match follow(connection, true, &mut |_| {}) {
        Err(failure) if !force => Err(failure),
        ending => Ok(ending.err().map(|failure| failure.message)),
    }
}

/// A copy of a pool's drives has the pool's id, and so its socket. What is meant for the one must
/// not be done to the other.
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
    // Taking a drive offline cannot wait, and names a drive that the daemon has to know anyway.
    if !matches!(request, Request::Offline(_)) {
        require_same_drives(config)?;
    }
    let answer = loop {
        match ask(|| Connection::to_pool(config), &request, LONGEST_WAIT, progress)? {
            Attempt::Answered(answer) => break answer,
            Attempt::Busy(holder) => return Err(in_use(holder)),
            Attempt::Nobody => match Lock::try_take(config)? {
                Some(lock) => break answer_here(config, lock, request, progress)?,
                None => pause(),
            },
        }
    };
    match answer {
        Answer::Report(report) => Ok(report),
        Answer::Status(_) => Err(Failure::failed("the daemon answered another question")),
    }
}

fn answer_here(
    config: &Config,
    lock: Lock,
    request: Request,
    progress: OnProgress,
) -> Result<Answer> {
    // The last holder may have changed the list of drives.
    let config = config.reload()?;
    let _acting = lock.act_as_owner()?;
    let pool = Pool::open(&config, &lock, Access::ReadWrite, None)?;
    if let Err(failure) = pool.start() {
        let _ = pool.close(lock);
        return Err(failure);
    }
    lock.server.serve(&pool);

    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // The first signal ends the job in good order, a second one ends the process.
        let _ = signal_hook::flag::register_conditional_default(signal, interrupted.clone());
        let _ = signal_hook::flag::register(signal, interrupted.clone());
    }
    let answer = pool.attend(request, &mut |job| {
        if interrupted.load(Ordering::Relaxed) {
            pool.upkeep.stop();
        }
        progress(job);
    });
    lock.server.begin_closing();
    let closed = pool.close(lock);
    answer.and_then(|answer| closed.map(|()| answer))
}
