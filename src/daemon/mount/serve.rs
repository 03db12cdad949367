//! The daemon's main thread: opening the pool, serving the mount, and closing the pool.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};

use super::checks::{check_fuse, check_layout, check_mountpoint};
use super::service::{forward_signals, notify_systemd};
use super::shutdown::{self, Stop};
use super::{inquiry, leftovers};
use crate::account;
use crate::config::{self, Config};
use crate::daemon::control::Lock;
use crate::daemon::host::owner::{self, Trust};
use crate::daemon::host::{Mount, attach, mounts, probe, threads};
use crate::daemon::pool::Pool;
use crate::daemon::{breach, log};
use crate::drive::{self, PoolId};
use crate::failure::{Failure, Result};
use crate::fuse;
use crate::printable::show;
use crate::store::{Access, Unlock};

/// How to mount a pool.
pub struct Settings {
    pub mountpoint: PathBuf,
    pub options: fuse::Options,
    pub force: bool,
    /// How long to wait for all drives before mounting without some.
    pub wait: Duration,
    pub in_background: bool,
}

/// Mounts the pool, calls `ready`, and returns once it is unmounted and closed.
pub fn serve(
    config: &Config,
    mut settings: Settings,
    unlock: Unlock,
    ready: impl FnOnce(),
) -> Result<()> {
    let id = config.pool()?;
    check_fuse(Path::new("/dev/fuse"))?;
    let point = config::path::real(&settings.mountpoint);
    check_layout(config, &point)?;
    let (config, lock) = take_lock(config, &point, &settings)?;
    let _acting = lock.act_as_owner()?;
    settings.options.hides_snapshots = config.snapshots.is_hidden;

    let access = match (settings.options.read_only, settings.force) {
        (false, false) => Access::ReadWrite,
        (false, true) => Access::Force,
        (true, false) => Access::ReadOnly,
        (true, true) => Access::Salvage,
    };
    let pool = Pool::open(&config, lock.owner(), access, unlock, Some(&point))?;
    if let Some(why) = pool.store().health().read_only {
        tracing::warn!("mounting read-only: {why}");
    }
    if let Some(warning) =
        config.protection.as_ref().and_then(|asked| asked.disagreement(&pool.store().policy()))
    {
        tracing::warn!("{warning}");
    }

    let (stop, stops) = crossbeam_channel::unbounded();
    let started = start(&pool, &config, &point, &settings, stop);
    let ended = started.and_then(|()| {
        lock.serve(&pool);
        account::as_caller(|| leftovers::bind_again(id, &Trust::of(&config)));
        tracing::info!("pool {id} is mounted at {}", show(&point));

        // Upkeep may have resumed a job already, and a panic in it must fail the mount command.
        breach::stop_here_if_halted();
        account::as_caller(notify_systemd);
        ready();
        run_until_stopped(&pool, &stops)
    });
    breach::stop_here_if_halted();

    // An aborted session leaves its mount behind.
    if mounts::own().is_none_or(|mount| mount.detach().is_ok()) {
        account::as_caller(|| leftovers::forget_mountpoint(id));
    }
    lock.begin_closing();
    shutdown::await_last_commit(&pool, &lock, &stops);
    lock.close(&pool)?;
    tracing::info!("pool {id} is closed");
    ended
}

/// Takes the lock and waits for late drives. Also returns the config, read again under the lock.
fn take_lock(asked: &Config, point: &Path, settings: &Settings) -> Result<(Config, Lock)> {
    let id = asked.pool()?;
    let mut lock = Lock::take(asked)?;

    // The last holder may have changed the list of drives.
    let config = asked.reload()?;
    let has_changed = config.drives != asked.drives || config.log != asked.log;
    if has_changed {
        check_layout(&config, point)?;
    }

    leftovers::clear(point, id, &Trust::of(&config))?;
    log::add_mount_log(&config, settings.in_background)?;
    check_mountpoint(point)?;
    wait_for_drives(&config.drives, id, settings.wait);

    // The lock depends on who owns the drives, which the late or newly listed ones may have changed.
    if (has_changed || !settings.wait.is_zero())
        && owner::of_drives(&config, id).as_ref() != lock.owner()
    {
        drop(lock);
        lock = Lock::take(&config)?;
    }
    Ok((config, lock))
}

/// Mounts, and starts the threads that serve the kernel and keep the pool going.
fn start(
    pool: &Arc<Pool>,
    config: &Config,
    point: &Path,
    settings: &Settings,
    stop: Sender<Stop>,
) -> Result<()> {
    forward_signals(stop.clone(), settings.in_background)?;

    // The panic hook takes away only a mount that exists already.
    breach::stop_here_if_halted();
    let source = Mount::source(pool.id());
    let respondent = inquiry::respondent(pool.clone(), &config.file);
    let mount = || {
        let session =
            fuse::mount(pool.fs().clone(), point, &source, &settings.options, respondent)?;
        mounts::adopt(point);
        leftovers::note_mountpoint(pool.id(), point);
        attach::restrict(point, settings.options.later_attributes()).map(|()| session)
    };
    let session = account::as_caller(mount).map_err(Failure::cannot("mount on", point))?;
    pool.set_writeback(fuse::Writeback::new(pool.fs().clone(), &session));

    threads::spawn("fuse", move || drop(stop.send(Stop::Unmounted(session.run()))))?;
    pool.start()
}

fn run_until_stopped(pool: &Arc<Pool>, stops: &Receiver<Stop>) -> Result<()> {
    match stops.recv() {
        Ok(Stop::Unmounted(ending)) => {
            ending.map_err(|error| Failure::failed(format!("the FUSE session failed: {error}")))
        }
        Ok(Stop::Signal) | Err(_) => shutdown::unmount_on_signal(pool, stops),
    }
}

/// Returns once every path holds a drive of the pool, or after `limit`.
fn wait_for_drives(drives: &[PathBuf], pool: PoolId, limit: Duration) {
    let deadline = Instant::now() + limit;
    let mut late = drives.to_vec();
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        let mut labels = probe::each(&late, left, drive::read_label).into_iter();
        late.retain(
            |_| !matches!(labels.next(), Some(Some(Ok(Some(label)))) if label.pool == pool),
        );
        if late.is_empty() {
            return;
        }
        thread::sleep(Duration::from_millis(200));
    }
}
