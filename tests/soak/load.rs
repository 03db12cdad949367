//! The programs that use the mount: writers and readers, each on a thread of its own.

use std::fs::File;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::RwLock;

use crate::choose::next_change;
use crate::model::{Change, Clock, Content, MIB, Method, Name, Workspace, Write, check_recovery};
use crate::tally::Tally;

const WRITERS: usize = 8;
const READERS: usize = 4;
pub const THREADS: usize = WRITERS + READERS;

/// The archive has this many files, of 1 MiB, 512 KiB, 256 KiB and so on, and then the same again.
const ARCHIVED_FILES: Name = 48;
const FILLER_FILE: usize = 4 * MIB;

/// Every file in the pool, and the state that the threads share.
pub struct Load {
    /// One for each writer.
    busy: Vec<Workspace>,
    /// Files that are written once, and so go through every fault and job of the soak.
    pub archive: Workspace,
    /// Files that are only there to fill the pool.
    filler: Workspace,
    clock: Clock,
    pub tally: Tally,

    /// Each thread holds it for reading during a step, so holding it for writing pauses them all.
    gate: RwLock<()>,
    /// How many steps each thread has taken.
    steps: [AtomicU64; THREADS],
    /// Set from just before a kill until the files have been checked. Calls may then fail.
    is_killed: AtomicBool,
    /// Set while the filler has files. Only then is `ENOSPC` allowed.
    may_be_full: AtomicBool,
    is_over: AtomicBool,
    failure: OnceLock<String>,
}

impl Load {
    /// Makes the directories and the archive in an empty mount.
    pub fn create(root: &Path, rng: &mut Rng) -> Load {
        let load = Load {
            busy: (0..WRITERS)
                .map(|index| Workspace::create(root, &format!("writer{index}")))
                .collect(),
            archive: Workspace::create(root, "archive"),
            filler: Workspace::create(root, "filler"),
            clock: Clock::default(),
            tally: Tally::default(),
            gate: RwLock::default(),
            steps: Default::default(),
            is_killed: AtomicBool::default(),
            may_be_full: AtomicBool::default(),
            is_over: AtomicBool::default(),
            failure: OnceLock::new(),
        };

        for name in 0..ARCHIVED_FILES {
            load.add_file(&load.archive, name, Content::random(rng, MIB >> (name % 16))).unwrap();
        }
        load.fsync(&load.archive, rng).unwrap();
        load
    }

    /// The life of the thread with this index, until [`Load::stop`] or a failure.
    pub fn work(&self, index: usize, mut rng: Rng) {
        while !self.is_over.load(SeqCst) {
            thread::sleep(Duration::from_micros(rng.u64(..10_000)));
            let _running = self.gate.read();
            if self.is_killed.load(SeqCst) {
                continue;
            }

            let step = AssertUnwindSafe(|| match self.busy.get(index) {
                Some(workspace) => self.write(workspace, &mut rng),
                None => self.read(&mut rng),
            });
            match catch_unwind(step)
                .unwrap_or_else(|_| Err("a thread of the soak panicked".to_owned()))
            {
                Ok(()) => _ = self.steps[index].fetch_add(1, SeqCst),
                Err(_) if self.is_killed.load(SeqCst) => {}
                Err(failure) => {
                    self.failure.get_or_init(|| failure);
                    self.stop();
                }
            }
        }
    }

    pub fn stop(&self) {
        self.is_over.store(true, SeqCst);
    }

    /// What a thread has found to be wrong.
    pub fn failure(&self) -> Option<&String> {
        self.failure.get()
    }

    /// Waits until every thread has taken `count` more steps. Panics if one has failed.
    pub fn await_steps(&self, count: u64) {
        let goals = self.steps.each_ref().map(|steps| steps.load(SeqCst) + count);
        loop {
            assert!(self.failure().is_none(), "stopping, since a writer or reader has failed");
            if self.steps.iter().zip(goals).all(|(steps, goal)| steps.load(SeqCst) >= goal) {
                return;
            }
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// Has `kill` end the daemon under the threads and `mount` start another, and checks the files.
    pub fn survive_kill<P>(
        &self,
        pool: &mut P,
        kill: impl FnOnce(&mut P),
        mount: impl FnOnce(&mut P),
    ) {
        self.is_killed.store(true, SeqCst);
        kill(pool);
        let _paused = self.gate.write();
        mount(pool);

        let recovery = check_recovery(self.workspaces(), &self.clock);
        let has_lost_changes = recovery.unwrap_or_else(|failure| panic!("after a kill, {failure}"));
        self.tally.count("kill -9");
        self.tally.add("kill -9 that lost unsynced changes", has_lost_changes.into());
        self.is_killed.store(false, SeqCst);
    }

    /// Pauses the threads while `remount` runs, and checks that it has lost nothing.
    pub fn survive_remount(&self, remount: impl FnOnce()) {
        let _paused = self.gate.write();
        remount();
        self.workspaces()
            .try_for_each(Workspace::check_all)
            .unwrap_or_else(|failure| panic!("after a remount, {failure}"));
    }

    /// Adds files until the pool refuses one.
    pub fn fill(&self, rng: &mut Rng) {
        self.may_be_full.store(true, SeqCst);
        let first = self.filler.state().names().last().map_or(0, |last| last + 1);
        for name in first.. {
            if !self.add_file(&self.filler, name, Content::random(rng, FILLER_FILE)).unwrap() {
                return self.tally.count("pool filled");
            }
        }
    }

    /// Deletes one file of the filler, if it has any.
    pub fn free_some(&self, rng: &mut Rng) -> bool {
        let name = rng.choice(self.filler.state().names());
        name.is_some_and(|name| self.change(&self.filler, &Change::Unlink(name)).unwrap())
    }

    /// Makes `ENOSPC` a failure again, once the filler is gone.
    pub fn expect_free_space(&self, rng: &mut Rng) {
        // So that no kill brings the filler back.
        self.fsync(&self.filler, rng).unwrap();

        // Let the calls that began in the full pool end.
        self.await_steps(2);
        self.may_be_full.store(false, SeqCst);
    }

    fn workspaces(&self) -> impl Iterator<Item = &Workspace> {
        self.busy.iter().chain([&self.archive, &self.filler])
    }

    fn write(&self, workspace: &Workspace, rng: &mut Rng) -> Result<(), String> {
        // Seldom, since each one covers all writers and a kill should find unsynced changes.
        if rng.u8(..40) == 0 {
            return self.fsync(workspace, rng);
        }
        self.change(workspace, &next_change(&workspace.state(), rng)).map(drop)
    }

    fn read(&self, rng: &mut Rng) -> Result<(), String> {
        let workspace = match rng.u8(..10) {
            0 => &self.filler,
            1..4 => &self.archive,
            _ => &self.busy[rng.usize(..WRITERS)],
        };

        if rng.u8(..30) == 0 && workspace.state().bytes() < 8 * MIB {
            return workspace.check_all().map(|()| self.tally.count("check of a whole workspace"));
        }
        match workspace.check_part(rng)? {
            0 => {}
            1 => self.tally.count("read"),
            _ => self.tally.count("read during a change to its file"),
        }
        Ok(())
    }

    /// Returns whether all of the file found space.
    fn add_file(&self, workspace: &Workspace, name: Name, data: Content) -> Result<bool, String> {
        let write = Change::Write(Write { name, offset: 0, data, method: Method::Buffered });
        Ok(self.change(workspace, &Change::Create(name))? && self.change(workspace, &write)?)
    }

    /// Returns whether all of the change found space.
    fn change(&self, workspace: &Workspace, change: &Change) -> Result<bool, String> {
        let result = workspace.change(change, &self.clock, || self.is_killed.load(SeqCst));

        let error = match (change, result) {
            // A copy may stop early for any reason, but a write only for lack of space.
            (Change::Write(asked), Ok(Change::Write(done)))
                if done.data.len() < asked.data.len()
                    && !matches!(asked.method, Method::Copy { .. }) =>
            {
                io::Error::new(
                    io::ErrorKind::StorageFull,
                    format!("it wrote only {}", done.data.len()),
                )
            }
            (_, Err(error)) => error,
            (_, Ok(_)) => {
                self.tally.count(change.kind());
                return Ok(true);
            }
        };

        // A full pool still deletes.
        let may_be_refused = self.may_be_full.load(SeqCst) && !matches!(change, Change::Unlink(_));
        if may_be_refused && error.kind() == io::ErrorKind::StorageFull {
            self.tally.count("change refused with ENOSPC");
            return Ok(false);
        }
        Err(format!("{}: the {change} failed: {error}", workspace.label))
    }

    /// Syncs a file or a directory. Either makes all earlier changes to the pool durable.
    fn fsync(&self, workspace: &Workspace, rng: &mut Rng) -> Result<(), String> {
        let file = rng.choice(workspace.state().names()).filter(|_| rng.u8(..4) > 0);
        let path =
            file.map_or_else(|| workspace.path(0).with_file_name(""), |name| workspace.path(name));

        let sync = if rng.bool() { File::sync_all } else { File::sync_data };
        let result = File::open(&path).and_then(|file| self.clock.sync(|| sync(&file)));
        result
            .map(|()| self.tally.count("fsync"))
            .map_err(|error| format!("cannot sync {}: {error}", path.display()))
    }
}
