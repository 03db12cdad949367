//! Making a mount's writes durable from another process.

use super::inquiry;
use crate::config::Config;
use crate::daemon::control::Connection;
use crate::daemon::control::exchange::{Attempt, LONGEST_WAIT, ask, in_use};
use crate::daemon::host::owner::Trust;
use crate::daemon::host::{Mount, mounts};
use crate::daemon::pool::Request;
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

pub fn ask_for_commit(connect: impl Fn() -> Result<Option<Connection>>) -> Result<Attempt> {
    ask(connect, &Request::Sync, LONGEST_WAIT, &mut |_| true)
}

/// Flushes `mount`, has `commit` ask for a commit, and then calls `next` with the answer.
///
/// Whatever `next` returns, this fails if the daemon refused pages that were changed through mmap.
/// The kernel reports such a refusal only once, so no other failure may hide it.
pub fn commit_then<T>(
    mount: Option<&Mount>,
    commit: impl FnOnce() -> Result<Attempt>,
    next: impl FnOnce(Result<Attempt>) -> Result<T>,
) -> Result<T> {
    let flush = || mount.map_or(Ok(()), Mount::flush);
    let mut flushed = flush();
    let committed = commit();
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
    let mut mounts: Vec<_> = mounts::trusted(config.pool()?, &trust).collect();
    if mounts.len() > 1 {
        // Some may be what an earlier daemon left.
        mounts.sort_by_cached_key(|mount| !mount.has_daemon());
    }
    sync_with(mounts.first(), || Connection::to_pool(config))
}

/// The same for a mount whose config need not be known.
pub fn sync_mount(mount: &Mount) -> Result<()> {
    sync_with(Some(mount), || Connection::to_mount(mount))
}

fn sync_with(
    mount: Option<&Mount>,
    connect: impl Fn() -> Result<Option<Connection>>,
) -> Result<()> {
    // The control socket is not open to everybody who may use the mount.
    let commit = || {
        ask_for_commit(&connect).or_else(|refusal| {
            let heard = mount.filter(|mount| !mount.is_callers()).map(inquiry::sync);
            heard.and_then(Result::ok).unwrap_or(Err(refusal)).map(Attempt::Answered)
        })
    };

    let judge = |committed: Result<Attempt>| match (committed?, mount) {
        (Attempt::Busy(holder), _) => Err(in_use(holder)),
        (Attempt::Nobody, Some(mount)) => Err(Failure::failed(format!(
            "the daemon behind {} is gone; what it had not committed is lost",
            show(&mount.point)
        ))
        .and(format!("Mount the pool again: peelfs mount {}", word(&mount.point)))),
        _ => Ok(()),
    };
    commit_then(mount, commit, judge)
}
