//! An open pool and the threads that keep it going.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use super::config_file::ConfigFile;
use super::open::{open_caches, open_store};
use crate::account::Account;
use crate::config::{Config, Protection};
use crate::daemon::host::{mounts, threads};
use crate::daemon::monitor::status::{Job, Status};
use crate::daemon::monitor::{Reporter, Watch};
use crate::daemon::schedule::Scheduler;
use crate::daemon::{Purpose, breach};
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::fs::{Fs, Time};
use crate::fuse::Writeback;
use crate::printable::text;
use crate::store::{Access, DriveHealth, Store, Unlock};
use crate::upkeep::Upkeep;

/// How often the filesystem is asked whether a checkpoint is due.
const COMMIT_INTERVAL: Duration = Duration::from_millis(50);
/// How often events are reported, and idle upkeep checks for due work.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How often the cache drives are looked at.
const CACHE_INTERVAL: Duration = Duration::from_secs(1);
/// How long `status` waits for a survey, which in all but large pools is enough for it to end.
const SURVEY_WAIT: Duration = Duration::from_secs(1);

/// A pool that this process has open, for a mount or for one maintenance command.
///
/// The process holds the pool lock from before [`Pool::open`] until after [`Pool::close`]. All of the
/// pool's threads have the rights of its owner, which they inherit from the thread that starts them.
pub struct Pool {
    id: PoolId,
    fs: Arc<Fs>,
    upkeep: Upkeep,
    /// Only a mount has one, and only if its config schedules snapshots.
    scheduler: Option<Scheduler>,
    config_file: ConfigFile,
    watch: Watch,
    reporter: Reporter,
    /// Whom root acts as on the drives.
    owner: Option<Account>,
    /// Absent when the pool is open only for a maintenance command.
    mountpoint: Option<PathBuf>,
    /// Set once the pool is mounted.
    writeback: OnceLock<Writeback>,
    /// Once this is set, no background thread begins another round.
    closed: AtomicBool,
}

impl Pool {
    /// The calling thread must be acting as `owner`.
    pub fn open(
        config: &Config,
        owner: Option<&Account>,
        access: Access,
        unlock: Unlock,
        mountpoint: Option<&Path>,
    ) -> Result<Arc<Pool>> {
        let id = config.pool()?;
        let purpose = match mountpoint {
            Some(point) => Purpose::Mount { config: &config.file, point },
            None => Purpose::Maintain,
        };
        let store = open_store(&config.drives, id, access, unlock, config.tuning(), purpose)?;
        open_caches(&store, config);
        let fs = Fs::open(store.clone())?;

        Ok(Arc::new(Pool {
            id,
            upkeep: Upkeep::new(fs.clone()),
            fs,
            scheduler: mountpoint.and_then(|_| Scheduler::new(config.snapshots.schedule)),
            config_file: ConfigFile::new(config.clone()),
            watch: Watch::new()
                .map_err(|error| Failure::failed(format!("cannot watch the drives: {error}")))?,
            reporter: Reporter::start(config, mountpoint, store.health())?,
            owner: owner.cloned(),
            mountpoint: mountpoint.map(Path::to_owned),
            writeback: OnceLock::new(),
            closed: AtomicBool::new(false),
        }))
    }

    pub fn id(&self) -> PoolId {
        self.id
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }

    pub fn store(&self) -> &Store {
        self.fs.store()
    }

    pub fn upkeep(&self) -> &Upkeep {
        &self.upkeep
    }

    pub(super) fn config_file(&self) -> &ConfigFile {
        &self.config_file
    }

    pub fn owner(&self) -> Option<&Account> {
        self.owner.as_ref()
    }

    pub(super) fn drives(&self) -> Vec<DriveHealth> {
        self.store().health().drives
    }

    pub(super) fn cache_paths(&self) -> Vec<PathBuf> {
        self.store().caches().all().iter().map(|cache| cache.path().to_owned()).collect()
    }

    /// Where this process was asked to mount the pool, if it was.
    pub fn mountpoint(&self) -> Option<&Path> {
        self.mountpoint.as_deref()
    }

    /// Where the mount table shows the pool. A mount can be moved or removed from outside.
    pub fn mounted_at(&self) -> Option<String> {
        let original = self.mountpoint()?;
        match mounts::any_own() {
            Ok(mount) => mount.map(|mount| text(mount.point)),
            // A table that cannot be read is no sign that the mount has gone.
            Err(_) => Some(text(original)),
        }
    }

    /// Whether it is still mounted at [`Pool::mountpoint`].
    pub fn is_at_mountpoint(&self) -> bool {
        self.mountpoint().and_then(mounts::at).is_some_and(|mount| mount.pool == self.id)
    }

    /// The upkeep job that is running.
    pub(super) fn job(&self) -> Option<Job> {
        let progress = self.upkeep.progress()?;
        Some(Job { name: progress.job.to_owned(), done: progress.done, total: progress.total })
    }

    /// Returns once the drives that came or went before this call have been noticed.
    pub(super) fn notice_drives(&self) {
        let began = Instant::now();
        self.watch.catch_up();
        while !self.store().is_surveyed() && began.elapsed() < SURVEY_WAIT {
            // Only a mount has upkeep that surveys.
            if self.mountpoint.is_some() || !self.store().survey_some() {
                thread::sleep(Duration::from_millis(5));
            }
        }
    }

    pub(super) fn status(&self, configured: Option<&Protection>) -> Status {
        self.notice_drives();
        let mut status =
            Status::collect(self.store(), Some(&self.fs), configured, self.reporter.locations());
        status.warnings.extend(self.scheduler.iter().filter_map(|it| it.warning(&self.fs)));

        let mountpoint = self.mounted_at();
        let pid = Some(std::process::id());
        Status { mounted: mountpoint.is_some(), mountpoint, pid, job: self.job(), ..status }
    }

    /// Connects the pool to its mount, for [`Pool::await_writeback`].
    pub fn set_writeback(&self, writeback: Writeback) {
        self.writeback.get_or_init(|| writeback);
    }

    /// Returns once the kernel has handed over the pages that were changed through mmap.
    pub fn await_writeback(&self) -> Result<()> {
        self.writeback.get().map_or(Ok(()), Writeback::wait).map_err(|error| {
            Failure::failed(format!("cannot get the mapped files' pages from the kernel: {error}"))
        })
    }

    /// Starts the background threads. Only a mount does upkeep that nobody has asked for.
    pub fn start(self: &Arc<Self>) -> Result<()> {
        self.repeat("commit", |pool| {
            pool.fs.tick();
            thread::sleep(COMMIT_INTERVAL);
        })?;
        self.repeat("watch", |pool| pool.watch.round(pool.store()))?;
        self.repeat("events", |pool| {
            pool.publish_changes();
            thread::sleep(POLL_INTERVAL);
        })?;

        if self.mountpoint.is_some() {
            self.reporter.report_mount(&self.store().health());
            self.repeat("upkeep", |pool| {
                if !pool.upkeep.step() {
                    thread::sleep(POLL_INTERVAL);
                }
            })?;
            self.repeat("cache", |pool| {
                pool.upkeep.keep_caches();
                thread::sleep(CACHE_INTERVAL);
            })?;
        }
        if self.scheduler.is_some() {
            self.repeat("snapshots", |pool| {
                if let Some(scheduler) = &pool.scheduler {
                    scheduler.round(&pool.fs, Time::now(), || pool.await_writeback());
                }
                thread::sleep(POLL_INTERVAL);
            })?;
        }
        Ok(())
    }

    /// Starts a thread that calls `round` until the pool is closed or halted.
    fn repeat(self: &Arc<Self>, name: &str, round: fn(&Pool)) -> Result<()> {
        let pool = self.clone();
        threads::spawn(name, move || {
            while !pool.is_closed() {
                breach::stop_here_if_halted();
                round(&pool);
            }
        })
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }

    /// Passes on what has changed since the last call: to the log, the hook and the config file.
    pub(super) fn publish_changes(&self) {
        self.reporter.report_changes(self.store(), &self.upkeep);
        if !self.is_closed() {
            self.config_file.remove_retired(self.store());
        }
    }

    /// Makes the last commit and releases the drives. Then it calls `unlock` with the outcome, before
    /// it waits for the hook, so that a slow hook keeps nobody from the pool.
    pub fn close(&self, unlock: impl FnOnce(&Result<()>)) -> Result<()> {
        breach::stop_here_if_halted();
        self.upkeep.stop();
        self.publish_changes();
        self.reporter.stop();
        self.closed.store(true, Ordering::Release);
        self.upkeep.top_up_caches();

        let outcome = self
            .fs
            .close()
            .map_err(|error| Failure::from(error).and("Changes since the last commit are lost."));
        breach::stop_here_if_halted();

        unlock(&outcome);
        self.reporter.drain();
        outcome
    }
}
