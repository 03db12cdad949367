//! What the threads of one I/O queue are doing, and since when.
//!
//! A *job* is one item of the queue, and may make many *calls* to the drive. The time-out applies to
//! single calls, so a job may work through many slow sectors without the drive being dropped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::clock;
use crate::sync::per_thread;

/// A job for a queue's thread, which calls it with its own number.
pub type Job = Box<dyn FnOnce(usize) + Send>;

pub struct Activity {
    /// A call that takes this long was not served from a cache.
    slow_call: Duration,
    state: Mutex<State>,
    /// When a slow call last returned. Both queues of a drive share this: a disk serves one request
    /// at a time, so the time-outs of the calls that waited behind that one start afresh.
    last_slow_answer: Arc<Mutex<Option<Instant>>>,
}

struct State {
    /// What each thread is doing.
    running: Vec<Option<Running>>,
    last_job_end: Option<Instant>,
    /// How long the last job took.
    last_job_time: Duration,
}

/// When a thread began its job, and when it began the call that it is in.
#[derive(Clone, Copy)]
struct Running {
    job: Instant,
    call: Instant,
}

per_thread! {
    /// The queue whose job this thread is running, and the thread's number in it.
    fn with_current: Option<(Arc<Activity>, usize)> = None
}

/// Notes that a call of the job on this thread has returned. Any result, an error too, shows that
/// the drive is alive.
pub fn note_progress() {
    if let Some((activity, thread)) = with_current(|current| current.clone()) {
        clock::announce(move || activity.note_answer(thread));
    }
}

impl Activity {
    pub(super) fn new(threads: usize, slow_call: Duration) -> Arc<Self> {
        Self::sharing(threads, slow_call, Arc::default())
    }

    /// The activity of another queue on the same drive.
    pub(super) fn on_same_drive(&self, threads: usize) -> Arc<Self> {
        Self::sharing(threads, self.slow_call, self.last_slow_answer.clone())
    }

    fn sharing(
        threads: usize,
        slow_call: Duration,
        last_slow_answer: Arc<Mutex<Option<Instant>>>,
    ) -> Arc<Self> {
        let (running, last_job_time) = (vec![None; threads], Duration::MAX);
        let state = Mutex::new(State { running, last_job_end: None, last_job_time });
        Arc::new(Self { slow_call, state, last_slow_answer })
    }

    pub(super) fn threads(&self) -> usize {
        self.state.lock().running.len()
    }

    #[cfg(test)]
    pub(super) fn is_idle(&self, thread: usize) -> bool {
        self.state.lock().running[thread].is_none()
    }

    /// Runs `work`, and shows the queue's thread of this number as busy meanwhile.
    pub(super) fn track<T>(self: &Arc<Self>, thread: usize, work: impl FnOnce() -> T) -> T {
        let now = clock::now();
        self.state.lock().running[thread] = Some(Running { job: now, call: now });
        with_current(|current| *current = Some((self.clone(), thread)));
        let result = work();
        with_current(|current| *current = None);

        let activity = self.clone();
        clock::announce(move || {
            let mut state = activity.state.lock();
            (state.running[thread], state.last_job_time) = (None, clock::since(now));
        });
        result
    }

    fn note_answer(&self, thread: usize) {
        let now = clock::now();
        let mut state = self.state.lock();
        let Some(running) = &mut state.running[thread] else { return };
        let began = std::mem::replace(&mut running.call, now);
        drop(state);

        if now - began >= self.slow_call {
            *self.last_slow_answer.lock() = Some(now);
        }
    }

    pub(super) fn note_job_end(&self) {
        self.state.lock().last_job_end = Some(clock::now());
    }

    pub(super) fn last_job_end(&self) -> Option<Instant> {
        self.state.lock().last_job_end
    }

    pub(super) fn last_job_time(&self) -> Duration {
        self.state.lock().last_job_time
    }

    /// How long ago the last job ended.
    pub fn unused_for(&self) -> Duration {
        self.last_job_end().map_or(Duration::MAX, clock::since)
    }

    /// How long the oldest running job has taken.
    pub fn busy_for(&self) -> Option<Duration> {
        let state = self.state.lock();
        state.running.iter().flatten().map(|running| running.job).min().map(clock::since)
    }

    /// When the time-out of the oldest unanswered call began to run. Slow answers to other calls
    /// restart it, but no later than `longest_excuse` after the call itself began.
    pub(super) fn silent_since(&self, longest_excuse: Duration) -> Option<Instant> {
        let began = self.state.lock().running.iter().flatten().map(|running| running.call).min()?;
        let answer = *self.last_slow_answer.lock();
        Some(answer.map_or(began, |answer| answer.clamp(began, began + longest_excuse)))
    }
}

/// Ways for a test to set up a history.
#[cfg(test)]
impl Activity {
    pub(super) fn pretend_running(&self, job: Instant, call: Instant) {
        self.state.lock().running[0] = Some(Running { job, call });
    }

    pub(super) fn pretend_job_ended(&self, at: Instant) {
        self.state.lock().last_job_end = Some(at);
    }

    pub(super) fn pretend_answer(&self) {
        self.note_answer(0);
    }
}
