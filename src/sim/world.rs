//! One simulated run, which compares a pool with a model of what it should hold.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use peelfs::code::Code;

use super::job::Job;
use super::media;
use super::model::{Model, observe};
use super::operation::Operation;
use super::rig::{BALLAST, Rig, transforms_for};
use super::secrecy::{Plaintexts, maintain_without_key};
use super::snapshots::Replica;
use super::trace::note;
use crate::clock;
use crate::drive::Volume;
use crate::drive::sim::{Image, Quirks};
use crate::fs::{self, Error, Fs};
use crate::store::{self, Access, DriveHealth, DriveState, FileLayout, Policy};
use crate::upkeep::{Outcome, Upkeep};

pub struct World {
    pub seed: u64,
    pub rig: Rig,
    pub rng: Rng,
    pub fs: Arc<Fs>,
    pub upkeep: Upkeep,
    /// The last acknowledged state, and each since. A crash must leave one of them.
    pub states: Vec<Model>,
    /// The member slots that have had a fault since the pool was last whole, and how many may have.
    pub hurt: BTreeSet<PathBuf>,
    pub budget: usize,
    /// For each replacement, the first disk that was in its member slot.
    pub slots: BTreeMap<PathBuf, PathBuf>,
    /// The disks on which a misplaced write may have lengthened a file, which does no harm.
    pub misplaced: BTreeSet<PathBuf>,
    /// Old copies of disks, to bring back.
    pub images: BTreeMap<PathBuf, Image>,
    /// More drives are away than the pool tolerates, so anything may fail.
    pub outage: bool,
    /// The power stays off once it fails.
    pub cut_is_final: bool,
    /// The pool that a snapshot was last sent to.
    pub replica: Option<Replica>,
    /// What must not be on the drives, if the pool is encrypted.
    pub plaintexts: Plaintexts,
}

pub fn random_policy(rng: &mut Rng, drives: usize) -> Policy {
    const SPECS: [&str; 9] = [
        "any2",
        "mirror:n=2",
        "parity:n=3",
        "bcode",
        "bcode:n=4",
        "any2:n=4",
        "shift:n=5,t=2",
        "flat:k=3,t=2",
        "glued:nodes=6",
    ];
    let code = Code::from_spec(SPECS[rng.usize(..SPECS.len())], Some(drives)).ok();
    match code.filter(|code| code.width() <= drives && rng.u8(..3) == 0) {
        Some(code) => Policy::Fixed(Arc::new(code)),
        None => Policy::Auto { tolerate: rng.usize(1..drives.min(4)) },
    }
}

pub fn random_size(rng: &mut Rng, tight: bool) -> u64 {
    if tight { BALLAST + (rng.u64(700..1600) << 10) } else { 64 << 20 }
}

pub fn random_quirks(rng: &mut Rng) -> Quirks {
    Quirks {
        copies_on_write: rng.bool(),
        reports_late: rng.u8(..3) == 0,
        flushes_slowly: false,
        errs_late: rng.u8(..4) == 0,
        inodes: (rng.u8(..8) == 0).then(|| rng.u64(32..64)),
    }
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(!seed);
        let (drives, tight) = (rng.usize(2..=7), rng.u8(..3) == 0);
        let policy = random_policy(&mut rng, drives);
        let sizes: Vec<_> = (0..drives).map(|_| random_size(&mut rng, tight)).collect();
        let budget = policy.tolerate();
        // Half of the pools have the layout `whole` if their code allows it, and half a cache drive.
        let is_whole = seed & 2 != 0 && FileLayout::Whole.check(&policy, drives).is_ok();
        let layout = if is_whole { FileLayout::Whole } else { FileLayout::Striped };
        let mut rig = Rig::with_layout(seed, &sizes, (policy, layout), transforms_for(seed));
        // These pools have one folder. In some, it is surveyed only once the drives are in use.
        if seed.is_multiple_of(3) {
            rig.tuning.files_surveyed_first = 0;
        }
        let quirks: Vec<_> = sizes.iter().map(|_| random_quirks(&mut rng)).collect();
        rig.disks.iter().zip(&quirks).for_each(|(disk, &quirks)| disk.platter().quirks = quirks);
        let fs = rig.open(Access::ReadWrite).expect("cannot open a new pool");
        note!("{sizes:?} {quirks:?} {} {:?}", fs.store().health().code, rig.tuning);
        let upkeep = Upkeep::new(fs.clone());
        if seed & 4 != 0 {
            let cache = rig.make_cache([150 << 10, 600 << 10, 64 << 20][rng.usize(..3)]);
            upkeep.add_cache(cache).expect("cannot add a cache drive");
        }
        Self {
            upkeep,
            seed,
            rig,
            rng,
            fs,
            states: vec![Model::default()],
            hurt: BTreeSet::new(),
            budget,
            slots: BTreeMap::new(),
            images: BTreeMap::new(),
            misplaced: BTreeSet::new(),
            outage: false,
            cut_is_final: false,
            replica: None,
            plaintexts: Plaintexts::default(),
        }
    }

    pub fn model(&self) -> &Model {
        &self.states[self.states.len() - 1]
    }

    pub fn step(&mut self) {
        match self.rng.u8(..124) {
            0..=61 => self.work(),
            62..=67 => self.sync(false),
            68..=72 => self.sync(true),
            73..=76 => {
                let ticks = [2, 10, 120][self.rng.usize(..3)];
                self.idle(ticks);
            }
            77..=84 => self.fault(),
            85..=87 => self.recover_one(),
            88..=90 => self.rig.power.lock().left = Some(self.rng.u64(1..80)),
            91 => self.remount(),
            92 => self.kill(),
            93 => self.maintain(Job::Heal),
            94 => self.maintain(Job::Scrub),
            95..=96 => self.reshape(),
            97 => self.maintain(Job::Finish),
            98 => self.converge(),
            99 if self.rng.bool() => self.maintain(Job::Compact),
            99 => self.let_others_fill_every_drive(),
            100..=102 => self.check_margin(),
            103 => self.check_available_space(),
            104 => self.scatter_and_sort(),
            105..=114 => self.use_snapshots(),
            115..=117 => media::regroup(self),
            118..=120 => media::disturb_cache(self),
            121 => media::check_cache(self),
            122 => media::check_forecast(self),
            _ => self.go_past_the_tolerance(),
        }
        self.check_blame();
    }

    fn is_off(&self) -> bool {
        self.rig.power.lock().is_off()
    }

    /// Whether nothing can be expected to work.
    pub fn is_excused(&self) -> bool {
        self.outage || self.is_off()
    }

    /// Reboots if the power has failed.
    pub fn carry_on(&mut self) {
        if self.is_off() && !self.cut_is_final {
            self.reboot();
        }
    }

    pub fn work(&mut self) {
        let known = self.model().known();
        let mut operation = Operation::random(&mut self.rng, &known);
        let sources =
            if self.rng.u8(..3) == 0 { self.model().files_in_snapshots() } else { Vec::new() };
        if let Some(source) = self.rng.choice(sources) {
            operation = operation.with_source(source);
        }
        self.apply(&operation);
    }

    /// Writes some pieces of a file from back to front, and has another file share a part of them.
    fn scatter(&mut self) {
        let [file, other] = [(); 2].map(|()| vec![self.rng.u8(b'a'..=b'f')]);
        let piece = self.rng.usize(2_000..12_000);
        for path in [&file, &other] {
            self.apply(&Operation::Create(path.clone(), libc::S_IFREG));
        }
        for index in (0..self.rng.usize(4..8)).rev() {
            let seed = self.rng.u64(..);
            self.apply(&Operation::Write(file.clone(), index * piece, piece - 1, seed));
            self.sync(true);
        }
        let (from, len) = (self.rng.usize(..2 * piece), self.rng.usize(..4 * piece));
        self.apply(&Operation::Copy((file, from), (other, 0), len));
    }

    /// Has a scattered file sorted, on request or once it has rested, with a fault on its way at times.
    fn scatter_and_sort(&mut self) {
        self.scatter();
        match self.rng.u8(..4) {
            0 => self.fault(),
            1 => self.rig.power.lock().left = Some(self.rng.u64(1..80)),
            _ => {}
        }

        if self.rng.bool() {
            self.maintain(Job::Compact);
        } else {
            clock::sleep(Duration::from_secs(30));
            self.idle(120);
        }
    }

    pub fn apply(&mut self, operation: &Operation) {
        self.plaintexts.note(operation);
        let mut next = self.model().clone();
        let (expected, got) = (next.apply(operation), operation.run(&self.fs));
        note!("{operation:?}: {:?}", got.as_ref().map(Vec::len));
        match (expected, got) {
            (Ok(expected), Ok(got)) => {
                assert!(expected == got, "{operation:?} read the wrong bytes");
                self.states.push(next);
            }
            (_, Err(Error::NoSpace)) if self.may_be_full() => {
                let frees_space =
                    matches!(operation, Operation::Remove(..) | Operation::Truncate(..));
                assert!(!frees_space || self.fs.snapshot_counters().count > 0);
            }
            (_, Err(Error::Restoring)) if self.fs.snapshot_counters().restoring.is_some() => {}
            (_, Err(Error::Store(_))) if self.is_excused() => {}
            (Err(expected), Err(got)) if discriminant(&expected) == discriminant(&got) => {}
            (expected, got) => {
                panic!("{operation:?}: {:?}, not {:?}", got.map(drop), expected.map(drop))
            }
        }
        self.carry_on();
    }

    pub fn may_be_full(&self) -> bool {
        let drives = self.fs.store().health().drives;
        let is_limited = |row: &DriveHealth| {
            let disk = self.disk(&row.path);
            let platter = disk.platter();
            platter.quirks.inodes.is_some() || platter.is_crowded()
        };
        self.is_excused()
            || drives.iter().any(|row| row.member && (row.free < 2 << 20 || is_limited(row)))
    }

    fn acknowledge(&mut self, result: fs::Result<()>) {
        note!("commit: {result:?}");
        match result {
            Ok(()) => drop(self.states.drain(..self.states.len() - 1)),
            Err(error) => assert!(self.is_excused(), "cannot commit: {error}"),
        }
    }

    pub fn sync(&mut self, checkpoint: bool) {
        self.rig.disks.iter().for_each(|disk| disk.platter().truth.commit_begins());
        let result = if checkpoint { self.fs.checkpoint() } else { self.fs.fsync() };
        if checkpoint && result.is_ok() {
            self.rig.disks.iter().for_each(|disk| disk.platter().truth.commit_ends());
        }
        self.acknowledge(result);
        self.carry_on();
    }

    /// Lets time pass, with the daemon's timers running. After five seconds, all is durable.
    pub fn idle(&mut self, ticks: usize) {
        note!("idle for {ticks} ticks");
        self.fs.store().check_drives();
        for tick in 0..ticks {
            self.fs.tick();
            if tick % 10 == 0 {
                self.fs.store().probe_for_drives();
                self.upkeep.keep_caches();
            }
            if tick % 4 == 0 {
                self.upkeep.step();
            }
            clock::sleep(Duration::from_millis(50));
        }
        if ticks > 100 && !self.is_excused() {
            self.acknowledge(Ok(()));
        }
        self.carry_on();
    }

    pub fn maintain(&mut self, job: Job) {
        let calm = self.calm_disks();
        let result = job.run(&self.upkeep);
        note!("{job:?}: {result:?}");
        match result {
            _ if self.is_excused() => {}
            Ok(outcome) => self.check_outcome(job, &outcome, &calm),
            Err(Error::NoSpace) if self.may_be_full() => {}
            // A drive that is away or full may keep a job from its end.
            Err(Error::Store(store::Error::Refused(_) | store::Error::Interrupted))
                if !self.hurt.is_empty() || self.may_be_full() => {}
            Err(error) => panic!("a job failed: {error}"),
        }
        self.carry_on();
    }

    pub fn remount(&mut self) {
        note!("remount");
        self.upkeep.top_up_caches();
        self.acknowledge(self.fs.close());
        self.kill();
    }

    /// Ends the daemon but not the machine, so that unsynced writes stay in the drives' caches.
    fn kill(&mut self) {
        note!("kill");
        self.fs.store().close();
        if !self.try_mount() {
            self.carry_on();
        }
    }

    pub fn reboot(&mut self) {
        loop {
            note!("reboot");
            self.fs.store().close();
            self.rig.all_disks().for_each(|disk| disk.platter().cut());
            // Now and then the power fails again during recovery.
            self.rig.power.lock().left = (self.rng.u8(..4) == 0).then(|| self.rng.u64(1..30));
            if self.try_mount() {
                return;
            }
        }
    }

    /// Mounts, and checks what is there. Returns false if the power failed first.
    fn try_mount(&mut self) -> bool {
        let retired = self.fs.store().reshaper().take_retired();
        self.rig.disks.retain(|disk| !retired.iter().any(|path| path == disk.path()));
        self.wait_for_disks();
        if self.rig.is_encrypted() {
            self.plaintexts.check(&self.rig);
            if let Some(job) = [Job::Heal, Job::Scrub].get(self.rng.usize(..6)) {
                maintain_without_key(&mut self.rig, *job);
                self.wait_for_disks();
            }
        }
        for access in [Access::ReadWrite, Access::ReadWrite, Access::Force] {
            self.rig.disks.iter().for_each(|disk| disk.platter().truth.restart());
            let opened = self.rig.open_cached(access).and_then(|fs| Ok((observe(&fs)?, fs)));
            if self.is_off() {
                return false;
            }
            if let Err(Error::Store(store::Error::Shortage(_))) = opened {
                return self.try_mount();
            }
            let (view, fs) = opened.unwrap_or_else(|error| {
                note!("{:#?}", self.rig.open_store(Access::Salvage).map(|store| store.health()));
                panic!("cannot mount: {error}")
            });
            let found = self.states.iter().rposition(|state| state.view() == view);
            let found = found.expect("the pool is in no state that it had since the last fsync");
            note!("mounted {access:?} at state {found} of {}", self.states.len());
            if !fs.store().is_read_only() {
                self.states = vec![self.states.swap_remove(found)];
                (self.upkeep, self.fs) = (Upkeep::new(fs.clone()), fs);
                return true;
            }
            // Too few drives to prove anything: bring the others back, as the message asks.
            fs.store().close();
            self.rig.disks.iter().for_each(|disk| disk.platter().recover());
        }
        panic!("a forced mount is read-only");
    }

    /// Lets any slow call end, and any drive that was dropped over it be due for another try.
    pub fn wait_for_disks(&self) {
        clock::sleep(Duration::from_secs(600));
    }

    /// Replaces the blank drives, scrubs from the start, and finishes any change of shape.
    fn repair(&self) -> [fs::Result<Outcome>; 2] {
        let store = self.fs.store();
        self.wait_for_disks();
        store.probe_all();
        for row in store.health().drives.iter().filter(|row| row.member) {
            if matches!(row.state, DriveState::Missing | DriveState::Foreign) {
                let disk = self.disk(&row.path);
                disk.platter().restore(Image::default());
                self.upkeep.replace_drive(&row.path, disk).expect("cannot replace a blank drive");
            }
        }
        store.repairer().set_scrub_position(None);
        [Upkeep::scrub, Upkeep::finish].map(|job| job(&self.upkeep))
    }

    /// Ends all faults. The pool must then become whole, and waste nothing.
    pub fn converge(&mut self) {
        note!("converge");
        self.rig.power.lock().left = None;
        self.rig.disks.iter().for_each(|disk| disk.platter().recover());
        let store = self.fs.store().clone();
        self.images.clear();
        // Each sector that outlasts the time-out may cost a round, in which it is found out.
        let is_done = |job: &fs::Result<Outcome>| job.as_ref().is_ok_and(|o| o.failure().is_none());
        let mut jobs = self.repair();
        for _ in 0..4 {
            let drives = store.health().drives;
            if !jobs.iter().all(is_done)
                || drives.iter().any(|row| row.state == DriveState::Failing)
            {
                jobs = self.repair();
            }
        }
        note!("{jobs:?} {:#?}", store.health());
        self.finish_all_work();
        self.sync(true);
        assert!(observe(&self.fs).expect("cannot read a repaired pool") == self.model().view());
        self.fs.audit().expect("cannot audit");
        if !jobs.iter().all(is_done) && self.may_be_full() {
            return;
        }
        assert!(jobs.iter().all(is_done), "{jobs:?}");
        assert!((0..50).any(|_| !self.upkeep.step()), "the background work never ends");
        self.sync(true);
        store.wait_for_deletions();
        let health = store.health();
        assert_eq!(health.margin, health.tolerate as i32, "{health:#?}");
        for row in health.drives.iter().filter(|row| row.member) {
            assert_eq!(row.state, DriveState::Online, "{health:#?}");
            let on_disk = self.disk(&row.path).platter().column_bytes();
            let lengthened = on_disk > row.used && self.misplaced.contains(&row.path);
            assert!(on_disk == row.used || lengthened, "{row:?} holds {on_disk}");
        }
        self.hurt.clear();
        self.budget = health.tolerate;
    }
}
