//! The life of a mount: checks, opening, serving, and the last commit.

use std::io::{ErrorKind, IsTerminal};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::layout::{self, Layout};
use super::mounts;
use super::owner::Trust;
use super::pool::Pool;
use super::shutdown::{self, Stop};
use super::{Lock, log, owner, probe};
use crate::account;
use crate::config::{self, Config};
use crate::drive::{self, PoolId};
use crate::failure::{Failure, Result};
use crate::fuse;
use crate::printable::{show, word};
use crate::store::Access;

pub struct Settings {
    pub mountpoint: PathBuf,
    pub options: fuse::Options,
    pub force: bool,
    /// How long to wait for all drives before mounting without some.
    pub wait: Duration,
    pub in_background: bool,
}

/// Mounts the pool, calls `ready`, and returns once it is unmounted and closed.
pub fn serve(config: &Config, settings: Settings, ready: impl FnOnce()) -> Result<()> {
    let id = config.pool()?;
    check_fuse(Path::new("/dev/fuse"))?;
    let point = config::path::real(&settings.mountpoint);
    check_layout(config, &point)?;
    let (config, lock) = take_lock(config, &point, &settings)?;
    let _acting = lock.act_as_owner()?;

    let access = match (settings.options.read_only, settings.force) {
        (false, false) => Access::ReadWrite,
        (false, true) => Access::Force,
        (true, false) => Access::ReadOnly,
        (true, true) => Access::Salvage,
    };
    let pool = Pool::open(&config, &lock, access, Some(&point))?;
    if let Some(why) = pool.store().health().read_only {
        tracing::warn!("mounting read-only: {why}");
    }
    if let Some(warning) =
        config.protection.as_ref().and_then(|asked| asked.disagreement(&pool.store().policy()))
    {
        tracing::warn!("{warning}");
    }

    let (stop, stops) = crossbeam_channel::unbounded();
    let started = start(&pool, &point, &settings, stop);
    let ended = started.and_then(|()| {
        lock.server.serve(&pool);
        tracing::info!("pool {id} is mounted at {}", show(&point));
        account::as_caller(notify_systemd);
        ready();
        run_until_stopped(&pool, &stops)
    });

    // An aborted session leaves its mount behind.
    if let Some(mount) = mounts::at(&point).filter(|mount| mount.pool == id) {
        let _ = mount.detach();
    }
    lock.server.begin_closing();
    shutdown::await_last_commit(&pool, &lock, &stops);
    pool.close(lock)?;
    tracing::info!("pool {id} is closed");
    ended
}

fn check_layout(config: &Config, point: &Path) -> Result<()> {
    let layout = Layout::of(&config.drives);
    layout.check_apart()?;
    layout.check_mountpoint(point)?;
    check_not_hidden(config, point)
}

/// Takes the lock and waits for late drives. Gives the config as it is by then.
fn take_lock(asked: &Config, point: &Path, settings: &Settings) -> Result<(Config, Lock)> {
    let id = asked.pool()?;
    let mut lock = Lock::take(asked)?;

    // The last holder may have changed the list of drives.
    let config = asked.reload()?;
    let has_changed = config.drives != asked.drives || config.log != asked.log;
    if has_changed {
        check_layout(&config, point)?;
    }
    clear(point, id, &Trust::of(&config))?;
    log::for_daemon(&config, settings.in_background)?;
    wait_for_drives(&config.drives, id, settings.wait);

    // Drives that were late may be the first to show whose pool this is.
    if (has_changed || !settings.wait.is_zero()) && owner::of_drives(&config, id) != lock.owner {
        drop(lock);
        lock = Lock::take(&config)?;
    }
    Ok((config, lock))
}

/// Mounts, and starts the threads that serve the kernel and keep the pool going.
fn start(pool: &Arc<Pool>, point: &Path, settings: &Settings, stop: Sender<Stop>) -> Result<()> {
    forward_signals(stop.clone(), settings.in_background)?;

    let source = mounts::source(pool.config.pool()?);
    let mount = || fuse::mount(pool.fs.clone(), point, &source, &settings.options);
    let session = account::as_caller(mount).map_err(Failure::cannot("mount on", point))?;
    pool.writeback.get_or_init(|| fuse::Writeback::new(pool.fs.clone(), &session));

    super::spawn("fuse", move || drop(stop.send(Stop::Unmounted(session.run()))))?;
    pool.start()
}

fn run_until_stopped(pool: &Arc<Pool>, stops: &Receiver<Stop>) -> Result<()> {
    match stops.recv() {
        Ok(Stop::Unmounted(ending)) => {
            ending.map_err(|error| Failure::failed(format!("the FUSE session failed: {error}")))
        }
        Ok(Stop::Signal) | Err(_) => shutdown::leave(pool, stops),
    }
}

/// Fails, with the remedy, if this user cannot mount a FUSE filesystem.
fn check_fuse(device: &Path) -> Result<()> {
    let Err(error) = std::fs::File::options().read(true).write(true).open(device) else {
        return Ok(());
    };
    let remedy = match error.kind() {
        ErrorKind::PermissionDenied => {
            "Run as root, or have it opened to all users: chmod 666 /dev/fuse."
        }
        _ => {
            "Load the module with `modprobe fuse`; a container needs `--device /dev/fuse --cap-add SYS_ADMIN`."
        }
    };
    Err(Failure::cannot("open", device)(error)
        .and(remedy)
        .and("`peelfs extract DEST` copies files out without FUSE."))
}

/// The daemon writes to these files, and must not do so through its own mount.
fn check_not_hidden(config: &Config, point: &Path) -> Result<()> {
    for file in config.log.iter().chain([&config.file]) {
        if config::path::real(file).starts_with(point) {
            return Err(Failure::usage(format!(
                "{} is inside the mount point {}, which would hide it",
                show(file),
                show(point)
            ))
            .and("Move it, or mount elsewhere."));
        }
    }
    Ok(())
}

/// Removes what killed daemons left, at the mount point or of this pool.
fn clear(point: &Path, pool: PoolId, trust: &Trust) -> Result<()> {
    let elsewhere = || mounts::all_of(pool).find(|mount| trust.includes(mount.owner.user));
    while let Some(mount) = mounts::at(point).or_else(elsewhere) {
        mount.require_on_top()?;
        if !mount.is_dead() {
            return Err(Failure::failed(format!(
                "the pool {} is already mounted at {}",
                mount.pool,
                show(&mount.point)
            ))
            .and(format!("To free it, run: peelfs unmount {}", word(&mount.point))));
        }
        mount.detach()?;
        tracing::warn!("cleared a dead mount at {}", show(&mount.point));
    }
    layout::require_directory("the mount point", point)
}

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

fn forward_signals(stop: Sender<Stop>, in_background: bool) -> Result<()> {
    // A hang-up ends only a mount that runs on the terminal.
    let on_terminal = !in_background && std::io::stderr().is_terminal();
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP])
        .map_err(|error| Failure::failed(format!("cannot listen for signals: {error}")))?;
    super::spawn("signals", move || {
        for _ in signals.forever().filter(|&signal| signal != SIGHUP || on_terminal) {
            let _ = stop.send(Stop::Signal);
        }
    })
}

fn notify_systemd() {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&name),
    };
    if let Err(error) =
        address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address))
    {
        tracing::warn!("cannot tell systemd that the mount is ready: {error}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_fuse_device_is_named_with_its_remedy() {
        let message = check_fuse(Path::new("/no/such/fuse")).unwrap_err().message;
        assert!(message.contains("/no/such/fuse") && message.contains("modprobe fuse"));
    }
}
