//! The rule for when an I/O queue has timed out.
//!
//! One call may be silent for the time-out, counted from when another drive was seen to answer. If
//! no drive answers they may all be spinning up, and it gets [`ALL_SILENT`] times as long.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::activity::Activity;
use super::peers::Peers;
use crate::{clock, sync};

/// How often a waiter checks whether a queue has timed out.
pub const POLL: Duration = Duration::from_millis(50);
const ALL_SILENT: u32 = 3;
/// How many reads a drive is given at once. Writes and probes run in order, on one thread.
const READ_THREADS: usize = 4;
/// The numbers of the threads that read ahead. There is one, so that a disk's arm goes one way.
pub(super) const READ_AHEAD_THREADS: Range<usize> = READ_THREADS..READ_THREADS + 1;

/// What a queue is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Probe,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Probe => "probe",
        }
    }
}

/// Decides when one queue is abandoned.
///
/// Invariant: a drive's queue stays abandoned for good. Only a prober's is ever revived.
pub struct Watchdog {
    path: PathBuf,
    kind: Kind,
    peers: Arc<Peers>,
    activity: Arc<Activity>,
    abandoned: AtomicBool,
    overtaken: Mutex<Option<Overtaken>>,
}

/// Another drive has answered while this queue was silent.
#[derive(Clone, Copy)]
struct Overtaken {
    silent_since: Instant,
    /// The first such answer that was noticed. The time-out runs from here.
    answer: Instant,
}

impl Watchdog {
    /// The watchdogs of a drive's read queue and write queue, in that order.
    pub fn for_drive(path: &Path, peers: &Arc<Peers>) -> [Arc<Self>; 2] {
        let reads = Activity::new(READ_AHEAD_THREADS.end, peers.slow_call());
        let writes = reads.on_same_drive(1);
        peers.add_drive([&reads, &writes]);
        [Self::new(path, Kind::Read, peers, reads), Self::new(path, Kind::Write, peers, writes)]
    }

    pub fn for_prober(path: &Path, peers: &Arc<Peers>) -> Arc<Self> {
        let activity = Activity::new(1, peers.slow_call());
        peers.add_prober(&activity);
        Self::new(path, Kind::Probe, peers, activity)
    }

    fn new(path: &Path, kind: Kind, peers: &Arc<Peers>, activity: Arc<Activity>) -> Arc<Self> {
        Arc::new(Self {
            path: path.to_owned(),
            kind,
            peers: peers.clone(),
            activity,
            abandoned: AtomicBool::new(false),
            overtaken: Mutex::default(),
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn kind(&self) -> Kind {
        self.kind
    }

    /// The numbers of the threads that take the queue's jobs, other than reading ahead.
    pub(super) fn threads(&self) -> Range<usize> {
        0..self.activity.threads().min(READ_THREADS)
    }

    pub fn activity(&self) -> &Arc<Activity> {
        &self.activity
    }

    /// When the queue began to wait for the answer that it is still waiting for.
    pub fn silent_since(&self) -> Option<Instant> {
        self.activity.silent_since(self.peers.timeout() * ALL_SILENT)
    }

    pub fn abandon(&self) {
        self.abandoned.store(true, SeqCst);
        self.peers.note_change();
    }

    /// Has the queue take jobs again, unless one is still stuck.
    pub fn revive(&self) {
        if self.activity.busy_for().is_none() {
            self.abandoned.store(false, SeqCst);
        }
    }

    pub fn is_abandoned(&self) -> bool {
        sync::scheduling_point();
        self.abandoned.load(SeqCst)
    }

    /// Abandons the queue if it has been silent for too long. Returns whether it is abandoned, for
    /// this or any earlier reason.
    pub fn enforce_timeout(&self) -> bool {
        if !self.abandoned.load(SeqCst) && self.note_silence() {
            self.abandon();
        }
        self.abandoned.load(SeqCst)
    }

    /// Notes whether another drive has answered during this queue's silence. Returns whether the
    /// silence has lasted too long.
    fn note_silence(&self) -> bool {
        let is_long = |began: &Instant| clock::since(*began) > 2 * self.peers.slow_call();
        let Some(began) = self.silent_since().filter(is_long) else {
            return false;
        };

        // Jobs that are sent to all drives together begin a moment apart, so an answer that came
        // just before this call began counts too.
        let answer = self.peers.last_answer(self.kind == Kind::Probe);
        let answer = answer.filter(|&answer| answer + POLL >= began);

        let mut overtaken = self.overtaken.lock();
        let earlier = overtaken.filter(|earlier| earlier.silent_since == began);
        *overtaken =
            answer.map(|answer| earlier.unwrap_or(Overtaken { silent_since: began, answer }));
        match *overtaken {
            Some(Overtaken { answer, .. }) => clock::since(answer) >= self.peers.timeout(),
            None => clock::since(began) >= self.peers.timeout() * ALL_SILENT,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(15);

    fn ago(seconds: u64) -> Instant {
        clock::now() - Duration::from_secs(seconds)
    }

    fn run_for(queue: &Watchdog, seconds: u64) {
        queue.activity.pretend_running(ago(seconds), ago(seconds));
    }

    /// The queues of a drive, and of its one peer, which last answered `answered` seconds ago.
    fn two_drives(answered: u64) -> [[Arc<Watchdog>; 2]; 2] {
        clock::simulated::start();
        clock::sleep(Duration::from_secs(1000));
        let peers = Peers::new(TIMEOUT);
        let drives = ["own", "peer"].map(|path| Watchdog::for_drive(path.as_ref(), &peers));
        drives[1][0].activity.pretend_job_ended(ago(answered));
        drives
    }

    /// A queue whose job began `seconds` ago. Its peer has been busy on its other queue for `busy`.
    fn is_dropped(seconds: u64, answered: u64, busy: Option<u64>) -> bool {
        let [own, peer] = two_drives(answered);
        run_for(&own[0], seconds);
        busy.inspect(|&busy| run_for(&peer[1], busy));
        own[0].enforce_timeout()
    }

    #[test]
    fn a_drive_is_dropped_once_its_peers_have_been_ahead_for_the_timeout() {
        assert!(!is_dropped(5, 4, None));
        assert!(is_dropped(17, 16, None));
    }

    #[test]
    fn drives_that_spin_up_together_are_waited_for_but_not_forever() {
        assert!(!is_dropped(25, 30, None));
        assert!(!is_dropped(25, 1, None));
        assert!(!is_dropped(25, 25, Some(25)));
        assert!(is_dropped(46, 50, None));
    }

    #[test]
    fn a_slow_answer_excuses_the_calls_behind_it_but_a_cached_one_does_not() {
        for (took, is_dropped) in [(10, false), (0, true)] {
            let [[reads, writes], _peer] = two_drives(16);
            run_for(&writes, 17);
            reads.activity.pretend_running(ago(17), ago(took));
            reads.activity.pretend_answer();
            assert!(!reads.enforce_timeout());
            assert_eq!(writes.enforce_timeout(), is_dropped);
        }
    }
}
