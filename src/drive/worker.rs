//! An attached drive: its workers, its condition, its free space and its counters.
//!
//! Changes run in order on one thread; reads run on several. A drive's condition only worsens. One
//! that recovers is attached anew, so nothing it accepted before a fault is ever taken as durable.

use std::io;
use std::ops::Add;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::guard::Guard;
use super::lane::{LINGER, Lane};
use super::watch::Watch;
use super::{Label, Medium, Peers, Pending, Refill, Space, is_full, is_gone, is_shortage};
use crate::clock;

const READERS: usize = 4;
/// A read that has taken this long is better peeled from the other drives.
const LATE: Duration = Duration::from_secs(1);
/// How long letting go of a drive waits for the calls that it is in.
const RELEASE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    Good,
    /// Takes no more writes, for this reason. What can be read from it still is.
    Failing(String),
    /// The same, because it has no room even for a commit record. That is no fault of the drive.
    Full,
    Gone,
}

/// What has happened to a drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DriveCounters {
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

impl Add for DriveCounters {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            read_errors: self.read_errors.saturating_add(other.read_errors),
            write_errors: self.write_errors.saturating_add(other.write_errors),
            checksum_errors: self.checksum_errors.saturating_add(other.checksum_errors),
            bytes_read: self.bytes_read + other.bytes_read,
            bytes_written: self.bytes_written + other.bytes_written,
        }
    }
}

pub struct Drive {
    shared: Arc<Shared>,
    reads: Lane,
    writes: Lane,
}

struct Shared {
    medium: Guard,
    reading: Arc<Watch>,
    writing: Arc<Watch>,
    status: Mutex<Status>,
}

struct Status {
    condition: Condition,
    tally: DriveCounters,
}

impl Shared {
    fn fault(&self, error: &io::Error) {
        if is_shortage(error) {
            return;
        }
        let mut status = self.status.lock();
        if is_gone(error) {
            status.condition = Condition::Gone;
            drop(status);
            self.reading.abandon();
            self.medium.close();
        } else if status.condition == Condition::Good && is_full(error) {
            status.condition = Condition::Full;
        } else if status.condition == Condition::Good {
            status.condition = Condition::Failing(error.to_string());
            status.tally.write_errors += 1;
        }
        self.writing.abandon();
    }

    fn rest_if_idle(&self) {
        let idle = [&self.reading, &self.writing].map(|lane| lane.unused_for() >= LINGER);
        if idle == [true; 2]
            && let Err(error) = self.medium.rest()
        {
            self.fault(&error);
        }
    }
}

impl Drive {
    pub fn new(medium: Arc<dyn Medium>, peers: &Arc<Peers>) -> Arc<Self> {
        let [reading, writing] = peers.new_drive([READERS, 1]);
        let shared = Arc::new(Shared {
            medium: Guard::new(medium, peers),
            reading,
            writing,
            status: Mutex::new(Status {
                condition: Condition::Good,
                tally: DriveCounters::default(),
            }),
        });
        let resting = shared.clone();
        let rest = move || resting.rest_if_idle();
        Arc::new(Self {
            reads: Lane::new("drive-read", &shared.reading, rest.clone()),
            writes: Lane::new("drive-write", &shared.writing, rest),
            shared,
        })
    }

    pub fn label(&self) -> Label {
        self.shared.medium.label()
    }

    pub fn label_is_whole(&self) -> bool {
        self.shared.medium.label_is_whole()
    }

    /// Runs a job that changes nothing and reads about `bytes`. The caller counts its failure,
    /// since only the caller knows whether the file should have been there.
    pub fn read<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(&dyn Medium) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let shared = self.shared.clone();
        self.reads.submit(move || {
            let result = work(&shared.medium);
            match &result {
                Ok(_) => shared.status.lock().tally.bytes_read += bytes as u64,
                Err(error) if is_gone(error) => shared.fault(error),
                Err(_) => {}
            }
            result
        })
    }

    /// Queues a job that fills about `bytes` more of the drive. Any error ends all writing to it,
    /// except a full drive, a missing file and a shortage in this process.
    pub fn write<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(&dyn Medium) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.change(bytes as u64, |guard| work(guard))
    }

    fn change<T: Send + 'static>(
        &self,
        bytes: u64,
        work: impl FnOnce(&Guard) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let shared = self.shared.clone();
        shared.medium.gauge().queue(bytes);
        shared.writing.note_change();
        self.writes.submit(move || {
            let result = work(&shared.medium);
            shared.medium.gauge().dequeue(bytes, result.is_ok());
            match &result {
                Ok(_) => shared.status.lock().tally.bytes_written += bytes,
                #[cfg(test)]
                Err(error)
                    if is_full(error) && crate::planted::Bug::BlameFullDrives.is_planted() =>
                {
                    shared.status.lock().tally.write_errors += 1;
                }
                Err(error) if is_full(error) || error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => shared.fault(error),
            }
            shared.writing.note_change();
            result
        })
    }

    /// Reads the free space again, after the queued writes, and makes up the ballast if asked to.
    pub fn measure(&self, refill: Option<Refill>) -> Pending<()> {
        self.change(0, move |guard| guard.check().and_then(|()| guard.measure(refill)))
    }

    /// Makes sure that the drive is still at its path, without opening it.
    pub fn check(&self) -> Pending<()> {
        let shared = self.shared.clone();
        self.reads.submit(move || {
            let checked = shared.medium.check();
            checked.inspect_err(|error| shared.fault(error))
        })
    }

    /// Has the pages of a file that were slow to fail asked for once more.
    pub fn grant_second_try(&self, name: &str) {
        self.shared.medium.grant_second_try(name);
    }

    pub fn fail(&self, error: &io::Error) {
        self.shared.fault(error);
    }

    /// Lets go of the drive for good. Its handles are closed on return, unless it hangs.
    pub fn release(&self) {
        let shared = &self.shared;
        shared.status.lock().condition = Condition::Gone;
        shared.reading.abandon();
        shared.writing.abandon();
        let began = clock::now();
        while self.busy_for().is_some_and(|busy| busy < RELEASE) && clock::since(began) < RELEASE {
            clock::sleep(Duration::from_millis(1));
        }
        // A hung drive may hang `close` too. Its workers close it if they ever return.
        if !self.is_busy() {
            shared.medium.close();
        }
    }

    pub fn condition(&self) -> Condition {
        let shared = &self.shared;
        let hangs = shared.reading.is_abandoned() | shared.writing.is_abandoned();
        let mut status = shared.status.lock();
        if hangs && status.condition == Condition::Good {
            status.condition = Condition::Failing("it stopped answering".to_owned());
            status.tally.write_errors += 1;
            shared.writing.abandon();
        }
        status.condition.clone()
    }

    pub fn is_writable(&self) -> bool {
        !self.shared.writing.was_abandoned() && self.is_readable()
    }

    pub fn is_readable(&self) -> bool {
        !self.shared.reading.was_abandoned()
    }

    pub fn is_late(&self) -> bool {
        self.shared.reading.busy_for() > Some(LATE)
    }

    /// How long the oldest call that it is still in has gone without an answer.
    pub fn silent_for(&self) -> Option<Duration> {
        let lanes = [&self.shared.reading, &self.shared.writing];
        lanes.into_iter().filter_map(|lane| lane.silent_since()).min().map(clock::since)
    }

    fn busy_for(&self) -> Option<Duration> {
        let shared = &self.shared;
        shared.reading.busy_for().max(shared.writing.busy_for())
    }

    pub fn is_busy(&self) -> bool {
        self.busy_for().is_some()
    }

    /// Whether it has gone unwritten for long enough to have been unmounted unnoticed.
    pub fn is_cold(&self) -> bool {
        let writing = &self.shared.writing;
        writing.busy_for().is_none() && writing.unused_for() >= LINGER / 3
    }

    /// The last measurement, less what has been written or queued since.
    pub fn space(&self) -> Space {
        self.shared.medium.gauge().space()
    }

    pub fn counters(&self) -> DriveCounters {
        self.shared.status.lock().tally
    }

    pub fn count(&self, change: impl FnOnce(&mut DriveCounters)) {
        change(&mut self.shared.status.lock().tally);
    }
}
