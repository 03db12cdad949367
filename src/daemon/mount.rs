//! The life of a mount: checks, opening, serving, and the last commit.

use std::io::{ErrorKind, IsTerminal};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::layout::{self, Layout};
use super::mounts::{self, Mount};
use super::pool::Pool;
use super::{Lock, log, probe};
use crate::config::{self, Config};
use crate::drive::{self, PoolId};
use crate::failure::{Failure, Result};
use crate::fuse;
use crate::printable::{show, word};
use crate::store::Access;

/// How long the last commit is tried while too many drives are away.
const LAST_COMMIT: Duration = Duration::from_secs(30);

pub struct Settings {
    pub mountpoint: PathBuf,
    pub options: fuse::Options,
    pub force: bool,
    /// How long to wait for all drives before mounting without some.
    pub wait: Duration,
    pub in_background: bool,
}

enum Stop {
    Unmounted(std::io::Result<()>),
    Signal,
}

/// Mounts the pool, calls `ready`, and returns once it is unmounted and closed.
pub fn serve(config: &Config, settings: Settings, ready: impl FnOnce()) -> Result<()> {
    let id = config.pool()?;
    check_fuse(Path::new("/dev/fuse"))?;
    let point = config::path::real(&settings.mountpoint);
    let layout = Layout::of(&config.drives);
    layout.check_apart()?;
    layout.check_mountpoint(&point)?;
    check_not_hidden(config, &point)?;
    let lock = Lock::take(config)?;
    clear(&point, id)?;
    log::for_daemon(config.log.as_deref(), settings.in_background)?;
    // The last holder may have changed the list of drives.
    let config = &Config::load(&config.file)?;
    wait_for_drives(&config.drives, id, settings.wait);

    let access = match (settings.options.read_only, settings.force) {
        (false, false) => Access::ReadWrite,
        (false, true) => Access::Force,
        (true, false) => Access::ReadOnly,
        (true, true) => Access::Salvage,
    };
    let pool = Pool::open(config, access, Some(&point))?;
    if let Some(why) = pool.store().health().read_only {
        tracing::warn!("mounting read-only: {why}");
    }
    if let Some(warning) =
        config.protection.as_ref().and_then(|asked| asked.disagreement(&pool.store().policy()))
    {
        tracing::warn!("{warning}");
    }

    let (stop, stops) = crossbeam_channel::unbounded();
    let session = forward_signals(stop.clone(), settings.in_background).and_then(|()| {
        fuse::mount(pool.fs.clone(), &point, &mounts::source(id), &settings.options)
    });
    let session = match session {
        Ok(session) => session,
        Err(error) => {
            let _ = pool.close(lock);
            return Err(Failure::cannot("mount on", &point)(error));
        }
    };
    super::spawn("fuse", move || drop(stop.send(Stop::Unmounted(session.run()))));
    pool.start();
    lock.server.serve(&pool);
    tracing::info!("pool {id} is mounted at {}", show(&point));
    notify_systemd();
    ready();

    match stops.recv() {
        Ok(Stop::Unmounted(Ok(()))) => {}
        Ok(Stop::Unmounted(Err(error))) => tracing::error!("the FUSE session failed: {error}"),
        Ok(Stop::Signal) | Err(_) => leave(id, &stops),
    }
    // An aborted session leaves its mount behind.
    if let Some(mount) = mounts::at(&point).filter(|mount| mount.pool == id) {
        let _ = mount.detach();
    }
    lock.server.begin_closing();
    await_last_commit(&pool, &lock, &stops);
    pool.close(lock)?;
    tracing::info!("pool {id} is closed");
    Ok(())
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
fn clear(point: &Path, pool: PoolId) -> Result<()> {
    while let Some(mount) = mounts::at(point).or_else(|| mounts::of(pool)) {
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

fn forward_signals(stop: Sender<Stop>, in_background: bool) -> std::io::Result<()> {
    // A hang-up ends only a mount that runs on the terminal.
    let on_terminal = !in_background && std::io::stderr().is_terminal();
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    super::spawn("signals", move || {
        for _ in signals.forever().filter(|&signal| signal != SIGHUP || on_terminal) {
            let _ = stop.send(Stop::Signal);
        }
    });
    Ok(())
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

/// Unmounts on a signal. Programs that still have files open get errors from then on.
fn leave(pool: PoolId, stops: &Receiver<Stop>) {
    let unmount = |mount: Mount| {
        let _ = mount.flush();
        mount.unmount().or_else(|_| mount.detach())
    };
    if let Some(Some(Err(failure))) =
        probe::within(LAST_COMMIT, move || mounts::of(pool).map(unmount))
    {
        tracing::warn!("{failure}");
    }
    let _ = stops.recv_timeout(Duration::from_secs(1));
}

/// Gives absent drives time to return, since what was accepted exists only in memory.
fn await_last_commit(pool: &Pool, lock: &Lock, stops: &Receiver<Stop>) {
    pool.upkeep.stop();
    let deadline = Instant::now() + LAST_COMMIT;
    let is_blocked = || pool.fs.checkpoint().is_err_and(|error| error.is_unavailable());
    if lock.server.is_forced() || !is_blocked() {
        return;
    }
    tracing::warn!(
        "too few drives for the last commit; waiting up to {} s for them",
        LAST_COMMIT.as_secs()
    );
    let mut signals = 0;
    // One signal may be the service manager's usual one; a second is a user who insists.
    while Instant::now() < deadline && signals < 2 && is_blocked() {
        signals +=
            usize::from(matches!(stops.recv_timeout(Duration::from_millis(250)), Ok(Stop::Signal)));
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
