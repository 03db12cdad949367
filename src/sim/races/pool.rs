//! An open pool whose every answer is checked against the model.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use libc::S_IFREG;
use parking_lot::Mutex;

use super::drives::{Drives, check_health};
use super::history::{Client, History};
use super::power_cut::PowerCut;
use crate::clock;
use crate::drive::Volume;
use crate::fs::{self, Error, Fs, Kind, ROOT, Snapshot, Time};
use crate::sim::job::Job;
use crate::sim::model::{View, observe_below};
use crate::sim::operation::{Operation, Path, resolve};
use crate::sim::trace::note;
use crate::store;
use crate::upkeep::Upkeep;

/// The names of a client's files.
pub const FILES: [u8; 3] = *b"abc";
/// The most bytes that one operation covers, and the highest offset at which it begins.
pub const SPAN: usize = 40_000;
/// A file of this length fills whole segments.
pub const LARGE: usize = 400_000;
/// Each power cut costs a mount, so a run has only so many before its end.
const MOST_POWER_CUTS: usize = 6;

/// The locks in here are never held across a call to the filesystem.
pub struct Pool {
    pub fs: Arc<Fs>,
    pub upkeep: Upkeep,
    pub drives: Drives,
    history: Mutex<History>,
    power_cuts: Mutex<Vec<PowerCut>>,
}

impl Pool {
    pub fn new(fs: Arc<Fs>, drives: Drives, history: History) -> Self {
        let (upkeep, history) = (Upkeep::new(fs.clone()), Mutex::new(history));
        Self { fs, upkeep, drives, history, power_cuts: Mutex::default() }
    }

    fn is_excused(&self, error: &Error) -> bool {
        self.drives.has_outage && matches!(error, Error::Store(_) | Error::NoSpace)
    }

    /// Makes a change that the model allows. Returns false if it was refused for a good reason.
    pub fn apply(&self, client: Client, operation: &Operation) -> bool {
        note!("{operation:?} begins");
        self.history.lock().begin(client, operation);
        let result = operation.run(&self.fs);
        note!("{operation:?}: {:?}", result.as_ref().map(drop));

        let frees_space = matches!(operation, Operation::Remove(..) | Operation::Truncate(..));
        match &result {
            Ok(_) => self.history.lock().succeed(client),
            Err(Error::NoSpace) if self.drives.is_nearly_full && !frees_space => {
                self.history.lock().refuse(client);
            }
            Err(error) if self.is_excused(error) => self.history.lock().refuse(client),
            Err(error) => panic!("{operation:?} failed: {error}"),
        }
        result.is_ok()
    }

    pub fn files_of(&self, client: Client) -> Vec<Path> {
        let known = self.history.lock().latest(client).known().into_iter();
        known.filter(|&(_, kind)| kind == S_IFREG).map(|(path, _)| path).collect()
    }

    /// Makes a random change to one of a client's files.
    pub fn change(&self, client: Client, rng: &mut Rng) {
        let files = self.files_of(client);
        let [file, other] = [(); 2].map(|()| client.file(FILES[rng.usize(..FILES.len())]));
        let most = [200, SPAN, SPAN][rng.usize(..3)];
        let (offset, len) = (rng.usize(..SPAN), rng.usize(1..most));

        let operation = match rng.u8(..12) {
            _ if !files.contains(&file) => Operation::Create(file, S_IFREG),
            0 => Operation::Remove(file, false),
            1 => Operation::Truncate(file, offset),
            2 => Operation::Punch(file, offset, len),
            3 if other != file && files.contains(&other) => {
                Operation::Copy((other, rng.usize(..SPAN)), (file, offset), len)
            }
            _ => Operation::Write(file, offset, len, rng.u64(..)),
        };
        self.apply(client, &operation);
    }

    /// Reads part of any client's file, which may be changing meanwhile.
    pub fn read(&self, rng: &mut Rng) {
        let client = Client::ALL[rng.usize(..Client::ALL.len())];
        let file = client.file(FILES[rng.usize(..FILES.len())]);
        let (offset, len) = (rng.usize(..SPAN / 2), rng.usize(1..4 * SPAN));

        let began = self.history.lock().now();
        let found = resolve(&self.fs, &file).and_then(|ino| {
            let bytes = self.fs.read(ino, offset as u64, len)?;
            Ok((ino, bytes.to_vec()))
        });
        let read = Operation::Read(file.clone(), offset, len);
        note!("{read:?}: {:?}", found.as_ref().map(|(_, bytes)| bytes.len()));

        let found = match found {
            // Nothing held the file open, so it may have been half deleted when it was read.
            Ok((ino, _)) if resolve(&self.fs, &file).ok() != Some(ino) => return,
            Ok((_, bytes)) => Some(bytes),
            Err(Error::NotFound) => None,
            Err(error) if self.is_excused(&error) => return,
            Err(error) => panic!("{read:?} failed: {error}"),
        };
        let is_right = self.history.lock().allows_read(client, &read, began, found);
        assert!(is_right, "{read:?} gave what the file never held during the read");
    }

    /// Runs [`Fs::fsync`] or [`Fs::checkpoint`]. The power may fail as soon as it has returned.
    pub fn commit(&self, how: fn(&Fs) -> fs::Result<()>, rng: &mut Rng) {
        let asked = self.history.lock().now();
        note!("a commit of moment {asked} begins");
        if let Err(error) = how(&self.fs) {
            return assert!(self.is_excused(&error), "cannot commit: {error}");
        }
        note!("moment {asked} is committed");

        self.history.lock().acknowledge(asked);
        if rng.bool() {
            self.cut_power(rng);
        }
    }

    /// Takes a snapshot, which has to hold all files as they were at one moment during the call.
    pub fn take_snapshot(&self) -> (Snapshot, View) {
        let asked = self.history.lock().now();
        let snapshot = self.fs.snapshots().create(None, Kind::Manual, Time::default()).unwrap();
        let history = self.history.lock().clone();
        self.history.lock().acknowledge(asked);

        let found = observe_below(&self.fs, snapshot.root()).expect("cannot read a snapshot");
        assert!(history.allows_since(asked, &found), "a snapshot is of no moment during its call");
        (snapshot, found)
    }

    /// Copies the drives as a power cut would leave them. Half the time the victims are lost too,
    /// unless other drives may be behind as well.
    pub fn cut_power(&self, rng: &mut Rng) {
        if self.power_cuts.lock().len() < MOST_POWER_CUTS {
            let victims = self.drives.victims.iter().map(|disk| disk.path().to_owned());
            let lost =
                if rng.bool() && !self.drives.has_outage { victims.collect() } else { Vec::new() };
            self.cut_power_and_lose(&lost, rng);
        }
    }

    pub fn cut_power_and_lose(&self, lost: &[PathBuf], rng: &mut Rng) {
        let history = self.history.lock().clone();
        self.power_cuts.lock().push(PowerCut::new(&self.drives.all, lost, history, rng));
    }

    /// Runs a job during the race. A fault or a full pool may keep it from finishing, but it must
    /// never find data lost. Returns whether it finished.
    pub fn run_job(&self, job: Job) -> bool {
        note!("{job:?} begins");
        let result = job.run(&self.upkeep);
        note!("{job:?}: {result:?}");
        match result {
            Ok(outcome) => {
                let is_whole = outcome.damaged.is_empty() && outcome.unreachable.is_empty();
                assert!(is_whole, "{job:?} reports damage: {outcome:?}");
                outcome.failure().is_none()
            }
            Err(Error::NoSpace) if self.drives.is_nearly_full => false,
            Err(Error::Store(store::Error::Refused(_) | store::Error::Interrupted)) => false,
            Err(error) => panic!("{job:?} failed: {error}"),
        }
    }

    /// Ends all faults, and checks that the pool becomes whole and wastes nothing. Only a scrub
    /// finds rot. Without one, a column that was wrongly counted as written stays wrong, and the last
    /// power cut shows it.
    pub fn converge(&self, needs_scrub: bool, rng: &mut Rng) {
        note!("the race is over");
        let store = self.fs.store();
        self.drives.all.iter().for_each(|disk| disk.platter().recover());
        clock::sleep(Duration::from_secs(600));
        self.check_contents();

        store.repairer().set_scrub_position(None);
        for job in [if needs_scrub { Job::Scrub } else { Job::Heal }, Job::Finish] {
            assert!(self.run_job(job), "{job:?} cannot finish: {:#?}", store.health());
        }
        self.fs.checkpoint().expect("cannot commit");
        self.history.lock().forget_the_past();
        store.wait_for_deletions();
        self.fs.audit().expect("cannot audit");

        let mut members = check_health(store, &self.drives);
        rng.shuffle(&mut members);
        self.cut_power_and_lose(&members[..self.drives.victims.len()], rng);
    }

    fn check_contents(&self) {
        let found =
            observe_below(&self.fs, ROOT).unwrap_or_else(|error| panic!("data is lost: {error}"));
        assert!(self.history.lock().allows_now(&found), "data is lost: the model has other files");
    }

    /// Unmounts. Returns the model, and the power cuts that are still to be checked.
    pub fn close(self) -> (History, Vec<PowerCut>) {
        self.fs.close().expect("cannot unmount");
        let mut history = self.history.into_inner();
        history.forget_the_past();
        (history, self.power_cuts.into_inner())
    }
}
