//! An open pool and the threads that keep it going.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::client::OnProgress;
use super::events::{self, Event};
use super::hazards::Locations;
use super::hook::Hook;
use super::protocol::{Answer, Request};
use super::watch::Watch;
use super::{Lock, mounts, probe};
use crate::account::Account;
use crate::config::Config;
use crate::config::edit::Draft;
use crate::drive::{self, PoolId};
use crate::failure::{Failure, Result};
use crate::fs::Fs;
use crate::fuse::Writeback;
use crate::printable::{show, text, word};
use crate::store::{Access, Health, Store, Tuning};
use crate::upkeep::Upkeep;

const TICK: Duration = Duration::from_millis(50);
const REST: Duration = Duration::from_millis(200);

pub struct Pool {
    pub fs: Arc<Fs>,
    pub upkeep: Upkeep,
    pub config: Config,
    pub watch: Watch,
    pub locations: Locations,
    /// Whom root acts as on the drives.
    pub(super) owner: Option<Account>,
    id: PoolId,
    /// Absent when the pool is open only for a maintenance command.
    pub mountpoint: Option<PathBuf>,
    /// Set once the pool is mounted.
    pub(super) writeback: OnceLock<Writeback>,
    /// Held while the config file is changed.
    pub editing: Mutex<()>,
    /// The health that the hook was last told of.
    reported: Mutex<Health>,
    hook: Hook,
    closed: AtomicBool,
}

pub fn open_store(
    drives: &[PathBuf],
    pool: PoolId,
    access: Access,
    tuning: Tuning,
) -> Result<Arc<Store>> {
    let volumes = drives.iter().map(|path| drive::directory(path)).collect();
    Ok(Store::open(volumes, pool, access, tuning)?)
}

/// Opens whatever can be opened, without ever writing.
pub fn salvage(config: &Config) -> Result<Arc<Store>> {
    open_store(&config.drives, config.pool()?, Access::Salvage, config.tuning())
}

/// After a panic nothing in memory can be trusted, so nothing more is committed. The hook runs
/// before unwinding, while the thread still holds its locks.
fn die_on_panic(pool: PoolId) {
    std::panic::set_hook(Box::new(move |panic| {
        tracing::error!("stopping at the last commit, because of a bug: {panic}");
        // Unmounting may hang, and the panic may be that no thread can be started.
        let _ = thread::Builder::new().spawn(|| {
            thread::sleep(Duration::from_secs(1));
            signal_hook::low_level::exit(1);
        });
        if let Some(mount) = mounts::own(pool) {
            mount.abort();
            let _ = mount.detach();
        }
        signal_hook::low_level::exit(1);
    }));
}

/// Whether this thread lacks the permission to make files in `folder`.
fn is_forbidden(folder: &Path) -> bool {
    use rustix::fs::{Access, AtFlags, CWD};
    let folder = folder.to_owned();
    let ask = move || rustix::fs::accessat(CWD, &folder, Access::WRITE_OK, AtFlags::EACCESS);
    probe::within(Duration::from_secs(3), ask) == Some(Err(rustix::io::Errno::ACCESS))
}

impl Pool {
    /// The calling thread acts as the pool's owner, and so will all that the pool starts.
    pub fn open(
        config: &Config,
        lock: &Lock,
        access: Access,
        mountpoint: Option<&Path>,
    ) -> Result<Arc<Pool>> {
        let id = config.pool()?;
        die_on_panic(id);
        let store = open_store(&config.drives, id, access, config.tuning())?;
        let fs = Fs::open(store.clone())?;
        Ok(Arc::new(Pool {
            upkeep: Upkeep::new(fs.clone()),
            fs,
            config: config.clone(),
            watch: Watch::new()
                .map_err(|error| Failure::failed(format!("cannot watch the drives: {error}")))?,
            owner: lock.owner.clone(),
            writeback: OnceLock::new(),
            id,
            mountpoint: mountpoint.map(Path::to_owned),
            editing: Mutex::new(()),
            locations: Locations::default(),
            reported: Mutex::new(store.health()),
            hook: Hook::start(config, mountpoint)?,
            closed: AtomicBool::new(false),
        }))
    }

    pub fn store(&self) -> &Store {
        self.fs.store()
    }

    pub fn is_for_mount(&self) -> bool {
        self.mountpoint.is_some()
    }

    /// Where the mount table shows the pool now.
    pub fn mounted_at(&self) -> Option<String> {
        let first = self.mountpoint.as_ref()?;
        match mounts::try_own(self.id) {
            Ok(mount) => mount.map(|mount| text(mount.point)),
            // A table that cannot be read is no sign that the mount has gone.
            Err(_) => Some(text(first)),
        }
    }

    /// Whether it is still where we mounted it.
    pub fn mounted_here(&self) -> bool {
        let mount = self.mountpoint.as_deref().and_then(mounts::at);
        mount.is_some_and(|mount| mount.pool == self.id)
    }

    /// Returns once the kernel has handed over the pages that were changed through mmap.
    pub fn await_writeback(&self) -> Result<()> {
        self.writeback.get().map_or(Ok(()), Writeback::wait).map_err(|error| {
            Failure::failed(format!("cannot get the mapped files' pages from the kernel: {error}"))
        })
    }

    pub fn start(self: &Arc<Self>) -> Result<()> {
        self.repeat("commit", |pool| {
            pool.fs.tick();
            thread::sleep(TICK);
        })?;
        self.repeat("watch", |pool| pool.watch.round(pool.store()))?;
        self.repeat("events", |pool| {
            pool.report();
            thread::sleep(REST);
        })?;
        if self.is_for_mount() {
            let health = self.store().health();
            self.hook.tell(events::at_mount(&health), &health);
            self.repeat("upkeep", |pool| {
                if !pool.upkeep.step() {
                    thread::sleep(REST);
                }
            })?;
        }
        Ok(())
    }

    fn repeat(
        self: &Arc<Self>,
        name: &str,
        mut round: impl FnMut(&Pool) + Send + 'static,
    ) -> Result<()> {
        let pool = self.clone();
        super::spawn(name, move || {
            while !pool.closed.load(Ordering::Acquire) {
                round(&pool);
            }
        })
    }

    /// Does the request. If it fails over a new drive that the pool's owner cannot write to, this
    /// says so, since root does not expect to be refused.
    pub fn attend(&self, request: Request, progress: OnProgress) -> Result<Answer> {
        let newcomer = match &request {
            Request::Add(new) | Request::Replace { new, .. } => Some(new.clone()),
            _ => None,
        };

        self.answer(request, progress).map_err(|failure| match (&self.owner, newcomer) {
            (Some(owner), Some(new)) if is_forbidden(&new) => failure.and(format!(
                "Root works on this pool as its owner. Give that user the drive: chown {owner} {}",
                word(&new)
            )),
            _ => failure,
        })
    }

    /// Passes on what has changed since the last call, to the hook and to the config.
    pub fn report(&self) {
        let mut reported = self.reported.lock();
        let health = self.store().health();
        // Letting go of the drives at the end is no news.
        if self.closed.load(Ordering::Acquire) {
            return;
        }
        let ended = self.upkeep.take_ended().into_iter().map(Event::from);
        self.hook.tell(events::between(&reported, &health).into_iter().chain(ended), &health);
        self.locations.update(&health);
        *reported = health;
        // Still under the lock, so that no caller returns before the config is written.
        for path in self.store().take_retired() {
            if let Err(failure) = self.edit_config(|draft| draft.remove_drive(&path)) {
                tracing::warn!(
                    "{} has left the pool; take it out of the config yourself: {failure}",
                    show(&path)
                );
            }
        }
    }

    pub fn edit_config<T>(&self, change: impl FnOnce(&mut Draft) -> T) -> Result<T> {
        let _editing = self.editing.lock();
        let mut draft = Draft::of(&self.config)?;
        let value = change(&mut draft);
        draft.save()?;
        Ok(value)
    }

    /// Makes the last commit, then lets go of the drives and of the lock.
    pub fn close(&self, lock: Lock) -> Result<()> {
        self.upkeep.stop();
        self.report();
        self.closed.store(true, Ordering::Release);
        let outcome = self
            .fs
            .close()
            .map_err(|error| Failure::from(error).and("Changes since the last commit are lost."));
        lock.release(&outcome);
        self.hook.drain();
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The test runs itself again as a child, since a panic is to end the whole process.
    #[test]
    fn a_panic_on_any_thread_is_logged_and_ends_the_process() {
        const IN_CHILD: &str = "PEELFS_TEST_PANIC";
        if std::env::var_os(IN_CHILD).is_some() {
            crate::daemon::log::start();
            die_on_panic(format!("{:032}", 1).parse().ok().unwrap());
            let _ = thread::spawn(|| panic!("planted")).join();
            return;
        }

        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", thread::current().name().unwrap()]).env(IN_CHILD, "1");
        let ended = child.output().unwrap();
        let log = String::from_utf8_lossy(&ended.stderr);
        assert!(log.contains("stopping at the last commit") && log.contains("planted"), "{log}");
        assert_eq!(ended.status.code(), Some(1));
    }
}
