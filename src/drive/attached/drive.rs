//! An attached drive, which runs jobs on its medium and judges their errors.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::ballast::Refill;
use super::managed::ManagedMedium;
use super::status::{Condition, DriveCounters};
use crate::drive::error::{is_full, is_gone, is_shortage};
use crate::drive::label::Label;
use crate::drive::medium::{Medium, Space};
use crate::drive::queue::{IDLE_AFTER, IoQueue, Peers, Pending, Watchdog};
use crate::{clock, sync};

/// A read that has taken this long is better peeled from the other drives.
const LATE: Duration = Duration::from_secs(1);
/// How long letting go of a drive waits for the calls that it is in.
const RELEASE: Duration = Duration::from_secs(2);

/// A medium with queues for reading, for reading ahead and for writing.
///
/// Invariants:
/// - Changes run in order on one thread, so a sync covers every write that was queued before it.
///   Reads run on several threads. Reading ahead runs in order on one more.
/// - The condition only worsens, and no change runs after one that has made it worse. A drive that
///   recovers is attached anew, so nothing it accepted before a fault is ever taken as durable.
pub struct Drive {
    shared: Arc<Shared>,
    reads: IoQueue,
    reads_ahead: IoQueue,
    writes: IoQueue,
}

/// The part of a drive that its jobs hold on to.
struct Shared {
    medium: ManagedMedium,
    peers: Arc<Peers>,
    reading: Arc<Watchdog>,
    writing: Arc<Watchdog>,
    status: Mutex<Status>,
}

struct Status {
    condition: Condition,
    counters: DriveCounters,
}

impl Shared {
    fn read<T>(
        &self,
        bytes: usize,
        work: impl FnOnce(&dyn Medium) -> io::Result<T>,
    ) -> io::Result<T> {
        let result = work(&self.medium);
        match &result {
            Ok(_) => self.status.lock().counters.bytes_read += bytes as u64,
            Err(error) if is_gone(error) => self.fault(error),
            Err(_) => {}
        }
        result
    }

    /// Worsens the condition according to an error, and stops all writing.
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
            status.counters.write_errors += 1;
        }
        self.writing.abandon();
    }

    /// Closes the handles if neither queue has been used lately, so that the drive can be unmounted.
    fn rest_if_idle(&self) {
        let idle =
            [&self.reading, &self.writing].map(|queue| queue.activity().unused_for() >= IDLE_AFTER);
        if idle == [true; 2]
            && let Err(error) = self.medium.rest()
        {
            self.fault(&error);
        }
    }
}

impl Drive {
    pub fn new(medium: Arc<dyn Medium>, peers: &Arc<Peers>) -> Arc<Self> {
        let [reading, writing] = Watchdog::for_drive(medium.path(), peers);
        let shared = Arc::new(Shared {
            medium: ManagedMedium::new(medium, peers),
            peers: peers.clone(),
            reading,
            writing,
            status: Mutex::new(Status {
                condition: Condition::Good,
                counters: DriveCounters::default(),
            }),
        });

        let resting = shared.clone();
        let rest = move || resting.rest_if_idle();
        Arc::new(Self {
            reads: IoQueue::new(&shared.reading, rest.clone()),
            reads_ahead: IoQueue::for_read_ahead(&shared.reading, rest.clone()),
            writes: IoQueue::new(&shared.writing, rest),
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
        self.reads.submit(move || shared.read(bytes, work))
    }

    /// Like [`Drive::read`], for bytes that nobody needs yet. These jobs run one at a time and in
    /// order, and other reads do not queue behind them. It never waits: with too many queued
    /// already, the job is dropped.
    pub fn read_ahead<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(&dyn Medium) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let shared = self.shared.clone();
        self.reads_ahead.offer(move || shared.read(bytes, work))
    }

    /// Like [`Drive::read_ahead`], but the job is never dropped. With too many queued, this waits.
    /// If the thread for it could not be started, the job runs as any other read does.
    pub fn read_in_order<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(&dyn Medium) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let shared = self.shared.clone();
        let queue = if self.reads_ahead.has_threads() { &self.reads_ahead } else { &self.reads };
        queue.submit(move || shared.read(bytes, work))
    }

    /// Queues a job that fills about `bytes` more of the drive. Any error ends all writing to it,
    /// except a full drive, a missing file and a shortage in this process.
    pub fn write<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(&dyn Medium) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.change(bytes as u64, |medium| work(medium))
    }

    fn change<T: Send + 'static>(
        &self,
        bytes: u64,
        work: impl FnOnce(&ManagedMedium) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let shared = self.shared.clone();
        shared.medium.estimate().queue(bytes);
        shared.peers.note_change();
        self.writes.submit(move || {
            // After a broken invariant nothing more may change on a drive. The process is about to end.
            while crate::halt::is_set() {
                std::thread::park();
            }

            let result = work(&shared.medium);
            shared.medium.estimate().dequeue(bytes, result.is_ok());
            match &result {
                Ok(_) => shared.status.lock().counters.bytes_written += bytes,
                #[cfg(test)]
                Err(error)
                    if is_full(error) && crate::planted::Bug::BlameFullDrives.is_planted() =>
                {
                    shared.status.lock().counters.write_errors += 1;
                }
                Err(error) if is_full(error) || error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => shared.fault(error),
            }
            shared.peers.note_change();
            result
        })
    }

    /// Reads the free space again, after the queued writes, and refills the ballast if asked to.
    pub fn measure(&self, refill: Option<Refill>) -> Pending<()> {
        self.change(0, move |medium| medium.check().and_then(|()| medium.measure(refill)))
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

    /// Treats an error as if a write had met it. If the error says that the drive has left, its
    /// handles are closed on the calling thread.
    pub fn fail(&self, error: &io::Error) {
        self.shared.fault(error);
    }

    /// Lets go of the drive for good. It waits a moment for running jobs, and then closes the handles
    /// on the calling thread, unless a job still hangs.
    pub fn release(&self) {
        sync::check_may_wait_for_io();
        let shared = &self.shared;
        shared.status.lock().condition = Condition::Gone;
        shared.reading.abandon();
        shared.writing.abandon();

        let began = clock::now();
        while self.busy_for().is_some_and(|busy| busy < RELEASE) && clock::since(began) < RELEASE {
            clock::sleep(Duration::from_millis(1));
        }

        // On a hung drive `close` may hang too. Its threads close the handles if they ever return.
        if !self.is_busy() {
            shared.medium.close();
        }
    }

    /// This also applies the time-out, so that a hang is noticed even if nobody waits for the job.
    pub fn condition(&self) -> Condition {
        sync::scheduling_point();
        let shared = &self.shared;
        let hangs = shared.reading.enforce_timeout() | shared.writing.enforce_timeout();
        let mut status = shared.status.lock();
        if hangs && status.condition == Condition::Good {
            status.condition = Condition::Failing("it stopped answering".to_owned());
            status.counters.write_errors += 1;
            shared.writing.abandon();
        }
        status.condition.clone()
    }

    pub fn is_writable(&self) -> bool {
        !self.shared.writing.is_abandoned() && self.is_readable()
    }

    pub fn is_readable(&self) -> bool {
        !self.shared.reading.is_abandoned()
    }

    /// Whether a read has been running for so long that the other drives should be asked instead.
    pub fn is_late(&self) -> bool {
        self.shared.reading.activity().busy_for() > Some(LATE)
    }

    /// Whether a read has been running for longer than a disk may take to spin up.
    pub fn is_overdue(&self) -> bool {
        self.shared.reading.activity().busy_for() > Some(self.shared.peers.timeout())
    }

    /// How long the oldest call that it is still in has gone without an answer.
    pub fn silent_for(&self) -> Option<Duration> {
        let queues = [&self.shared.reading, &self.shared.writing];
        queues.into_iter().filter_map(|queue| queue.silent_since()).min().map(clock::since)
    }

    fn busy_for(&self) -> Option<Duration> {
        let shared = &self.shared;
        shared.reading.activity().busy_for().max(shared.writing.activity().busy_for())
    }

    /// Whether a job is running.
    pub fn is_busy(&self) -> bool {
        self.busy_for().is_some()
    }

    /// Whether it has gone unwritten for long enough to have been unmounted unnoticed.
    pub fn is_cold(&self) -> bool {
        let writing = self.shared.writing.activity();
        writing.busy_for().is_none() && writing.unused_for() >= IDLE_AFTER / 3
    }

    /// Whether its filesystem has yet to report space that peelfs has freed, and is worth asking again.
    pub fn is_slow_to_free_space(&self) -> bool {
        self.shared.medium.estimate().awaits_freed_space()
    }

    /// The last measurement, less what has been written or queued since.
    pub fn space(&self) -> Space {
        sync::scheduling_point();
        self.shared.medium.estimate().space()
    }

    pub fn counters(&self) -> DriveCounters {
        self.shared.status.lock().counters
    }

    /// Changes the counters, for errors that only the caller can recognise.
    pub fn count(&self, change: impl FnOnce(&mut DriveCounters)) {
        change(&mut self.shared.status.lock().counters);
    }
}
