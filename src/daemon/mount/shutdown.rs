//! How a mount ends: unmounting on a signal, and waiting for the drives that the last commit needs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::daemon::control::Lock;
use crate::daemon::host::{Mount, mounts, probe};
use crate::daemon::pool::Pool;
use crate::failure::{Failure, Result};

/// How long the last commit is tried while too many drives are away.
const LAST_COMMIT: Duration = Duration::from_secs(30);
const LONGEST_UNMOUNT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(250);
/// How many further signals end a wait. One is not enough, because a service manager sends one as
/// a matter of course.
const SIGNALS_TO_GIVE_UP: usize = 2;

/// Why a mount should end.
pub enum Stop {
    Unmounted(std::io::Result<()>),
    Signal,
}

/// Unmounts on a signal. Programs that still have files open get errors from then on. So do the users of
/// bind mounts, which stay, so that nothing is written to the folders that they cover.
pub fn unmount_on_signal(pool: &Arc<Pool>, stops: &Receiver<Stop>) -> Result<()> {
    let collected = collect_pages(pool, mounts::any_own().ok().flatten(), stops);
    let mount = mounts::own();

    let unmount = |mount: Mount| mount.unmount().or_else(|_| mount.detach());
    if let Some(Some(Err(failure))) = probe::within(LONGEST_UNMOUNT, move || mount.map(unmount)) {
        tracing::warn!("{failure}");
    }
    let _ = stops.recv_timeout(Duration::from_secs(1));
    collected.map_err(|failure| failure.and("Some changes that were made through mmap are lost."))
}

/// Waits for the pages that were changed through mmap, however long that takes, unless more
/// signals come.
fn collect_pages(pool: &Arc<Pool>, mount: Option<Mount>, stops: &Receiver<Stop>) -> Result<()> {
    let (pool, flushed) = (pool.clone(), mount.clone());
    let collected = probe::start(move || {
        // The first flush sends the pages in bulk, and the second reports those that were refused.
        let flush = || flushed.as_ref().map_or(Ok(()), Mount::flush);
        flush().and(pool.await_writeback()).and(flush())
    });

    let mut signals = 0;
    while signals < SIGNALS_TO_GIVE_UP {
        match collected.recv_timeout(POLL) {
            Ok(outcome) => return outcome,
            Err(RecvTimeoutError::Disconnected) => break,
            Err(RecvTimeoutError::Timeout) => {
                signals += stops.try_iter().filter(|stop| matches!(stop, Stop::Signal)).count();
            }
        }
    }

    mount.iter().for_each(Mount::abort);
    Err(Failure::failed("stopped before the kernel had handed over all its pages"))
}

/// If too few drives are present for a commit, gives the others time to return. Until then, the
/// latest writes exist only in memory.
pub fn await_last_commit(pool: &Pool, lock: &Lock, stops: &Receiver<Stop>) {
    pool.upkeep().stop();
    let deadline = Instant::now() + LAST_COMMIT;
    let is_blocked = || pool.fs().checkpoint().is_err_and(|error| error.is_unavailable());
    if lock.is_unmount_forced() || !is_blocked() {
        return;
    }

    tracing::warn!(
        "too few drives for the last commit; waiting up to {} s for them",
        LAST_COMMIT.as_secs()
    );
    let mut signals = 0;
    while Instant::now() < deadline && signals < SIGNALS_TO_GIVE_UP && is_blocked() {
        signals += usize::from(matches!(stops.recv_timeout(POLL), Ok(Stop::Signal)));
    }
}
