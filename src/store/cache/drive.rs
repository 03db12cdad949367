//! One cache drive: attaching it, asking it without waiting long, and saying how it is.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::clock;
use crate::drive::{
    Condition, Drive, DriveId, Label, Medium, Peers, Pending, PoolId, Prober, Volume, is_gone,
};
use crate::store::error::Result;
use crate::store::format::Address;
use crate::store::members::{claim, wipe};
use crate::store::tuning::Tuning;
use crate::sync::Mutex;

/// The longest that anybody but the filler waits for a cache drive.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// The time-out of the filler's calls. It gets three times as long, as a drive without peers does.
const TIMEOUT: Duration = Duration::from_secs(3);
/// The wait before another try doubles with each, up to this.
const LONGEST_RETRY: Duration = Duration::from_secs(3600);
/// Misses beyond this many are forgotten. They come up again with the next read.
const MOST_MISSES: usize = 4096;

const UNCHECKED: &str = "only a mount that writes checks whether it has all that it should";

/// Why a block could not be had from a cache drive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Miss {
    Absent,
    /// Its pages verify, but fail authentication.
    Forged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheState {
    /// It has all that it should.
    Online,
    Filling,
    Full,
    Missing,
    Failing,
    Foreign,
}

#[derive(Clone, Debug)]
pub struct CacheHealth {
    pub path: PathBuf,
    pub state: CacheState,
    pub note: Option<String>,
    pub size: u64,
    pub free: u64,
}

/// It has peers of its own. Otherwise its quick answers would cut short the time that members get to
/// spin up.
pub struct CacheDrive {
    label: Label,
    peers: Arc<Peers>,
    prober: Arc<Prober>,
    retry: Duration,
    state: Mutex<State>,
}

struct State {
    /// The drive, or the state and the note that stand for it.
    drive: Result<Arc<Drive>, (CacheState, Option<String>)>,
    /// The fingerprint of the path at the last try to attach it, and when to try again without a change.
    tried: Option<(u64, Instant)>,
    next_wait: Duration,
    misses: BTreeMap<Address, Miss>,
    /// The version of the segment table that it was last filled for, and what came of that.
    filled: Option<(u64, CacheState, Option<&'static str>)>,
}

impl CacheDrive {
    /// It is not attached yet.
    pub(super) fn new(volume: Arc<dyn Volume>, pool: PoolId, tuning: &Tuning) -> Self {
        let peers = Peers::new(TIMEOUT);
        Self {
            label: Label { pool, drive: DriveId::CACHE },
            prober: Prober::new(volume, &peers),
            peers,
            retry: tuning.retry,
            state: Mutex::leaf(State {
                drive: Err((CacheState::Missing, None)),
                tried: None,
                next_wait: tuning.retry,
                misses: BTreeMap::new(),
                filled: None,
            }),
        }
    }

    pub fn path(&self) -> &Path {
        self.prober.path()
    }

    pub fn drive(&self) -> Option<Arc<Drive>> {
        self.state.lock().drive.as_ref().ok().cloned()
    }

    /// Labels its directory, unless that has its label already, and attaches it.
    pub(super) fn claim(&self) -> Result<()> {
        self.attend();
        if self.drive().is_none() {
            self.set_drive(Ok(claim(&self.prober, self.label, &self.peers)?));
        }
        Ok(())
    }

    /// Makes sure that it is still at its path, and attaches it if it is back. One thread at a time
    /// calls this. It reads no file unless something has changed, or another try is due.
    pub fn attend(&self) {
        let mut is_failing = false;
        if let Some(drive) = self.drive() {
            // Another attachment would only hang too, and cost more threads.
            if drive.is_busy() {
                return;
            }
            wait_briefly(&drive.check());
            if drive.is_writable() {
                return;
            }
            is_failing = drive.condition() != Condition::Gone;
        }

        let ask = || wait_briefly(&self.prober.run(|volume| Ok(volume.fingerprint())))?.ok();
        let Some(fingerprint) = (!self.prober.is_busy()).then(ask).flatten() else {
            return self.set_drive(Err(silent()));
        };
        if self.is_try_due(fingerprint, is_failing) {
            self.set_drive(self.attach());
        }
    }

    /// A new fingerprint is a reason to try at once, unless it is that of a drive which `is_failing`.
    /// Each try writes to that one, and so changes it.
    fn is_try_due(&self, fingerprint: u64, is_failing: bool) -> bool {
        let (mut state, now) = (self.state.lock(), clock::now());
        match state.tried.filter(|&(last, _)| is_failing || last == fingerprint) {
            Some((_, due)) if now < due => return false,
            Some(_) => state.next_wait = (2 * state.next_wait).min(LONGEST_RETRY),
            None => state.next_wait = self.retry,
        }
        state.tried = Some((fingerprint, now + state.next_wait));
        true
    }

    fn attach(&self) -> Result<Arc<Drive>, (CacheState, Option<String>)> {
        let foreign = |why: &str| (CacheState::Foreign, Some(why.to_owned()));
        match wait_briefly(&self.prober.run(|volume| volume.attach())).ok_or_else(silent)? {
            Ok(Some(medium)) if medium.label() == self.label => {
                let drive = Drive::new(medium, &self.peers);
                wait_briefly(&drive.measure(None));
                Ok(drive)
            }
            Ok(Some(medium)) if medium.label().pool == self.label.pool => {
                Err(foreign("it is one of the pool's other drives"))
            }
            Ok(Some(_)) => Err(foreign("it belongs to another pool")),
            Ok(None) => Err((CacheState::Missing, Some("it is blank, or not mounted".to_owned()))),
            Err(error) if is_gone(&error) || error.kind() == io::ErrorKind::NotFound => {
                Err((CacheState::Missing, None))
            }
            Err(error) => Err((CacheState::Failing, Some(error.to_string()))),
        }
    }

    fn set_drive(&self, drive: Result<Arc<Drive>, (CacheState, Option<String>)>) {
        let mut state = self.state.lock();
        let earlier = std::mem::replace(&mut state.drive, drive);
        (state.misses, state.filled) = (BTreeMap::new(), None);
        drop(state);
        earlier.iter().for_each(|drive| drive.release());
    }

    /// Lets go of it. With `wipes`, it is first made blank if it is there.
    pub(super) fn close(&self, wipes: bool) -> io::Result<()> {
        let wiped = match self.drive().filter(|_| wipes) {
            Some(drive) => wipe(&drive),
            None if wipes => Err(io::Error::other("it is not there")),
            None => Ok(()),
        };
        self.set_drive(Err((CacheState::Missing, None)));
        wiped
    }

    /// Runs a read of about `bytes`. `None` if the drive is away, or has not answered in time.
    pub(super) fn ask<T: Send + 'static>(
        &self,
        bytes: usize,
        read: impl FnOnce(&dyn Medium) -> T + Send + 'static,
    ) -> Option<T> {
        let drive = self.drive().filter(|drive| drive.is_readable() && !drive.is_late())?;
        wait_briefly(&drive.read(bytes, |medium| Ok(read(medium))))?.ok()
    }

    pub(super) fn note_miss(&self, block: Address, miss: Miss) {
        let misses = &mut self.state.lock().misses;
        if misses.len() < MOST_MISSES {
            misses.insert(block, miss);
        }
    }

    /// The blocks that it has failed to give since the last call.
    pub fn take_misses(&self) -> BTreeMap<Address, Miss> {
        std::mem::take(&mut self.state.lock().misses)
    }

    /// Notes what came of filling it for a version of the segment table. `None` while that is not known.
    pub fn set_filled(&self, filled: Option<(u64, CacheState, Option<&'static str>)>) {
        let mut state = self.state.lock();
        state.filled = filled;
        if filled.is_some() {
            state.next_wait = self.retry;
        }
    }

    /// `version` is that of the segment table, or `None` if nothing fills it.
    pub(super) fn health(&self, version: Option<u64>) -> CacheHealth {
        let state = self.state.lock();
        let (drive, filled) = (state.drive.clone(), state.filled);
        drop(state);

        let there = drive.as_ref().ok().filter(|drive| drive.is_readable());
        let space = there.map(|drive| drive.space()).unwrap_or_default();
        let (state, note) = match (drive.map(|drive| drive.condition()), filled) {
            (Err(stand_in), _) => stand_in,
            (Ok(Condition::Gone), _) => (CacheState::Missing, None),
            (Ok(Condition::Failing(why)), _) => (CacheState::Failing, Some(why)),
            (Ok(Condition::Full), _) => (CacheState::Full, None),
            _ if version.is_none() => (CacheState::Online, Some(UNCHECKED.to_owned())),
            (_, Some((then, state, note)))
                if Some(then) == version || state == CacheState::Full =>
            {
                (state, note.map(str::to_owned))
            }
            _ => (CacheState::Filling, None),
        };
        CacheHealth {
            path: self.path().to_owned(),
            state,
            note,
            size: space.size,
            free: space.free,
        }
    }
}

fn silent() -> (CacheState, Option<String>) {
    (CacheState::Failing, Some("it does not answer".to_owned()))
}

fn wait_briefly<T>(job: &Pending<T>) -> Option<io::Result<T>> {
    let began = clock::now();
    std::iter::from_fn(|| (clock::since(began) <= LONGEST_WAIT).then(|| job.poll()))
        .flatten()
        .next()
}
