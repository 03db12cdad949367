//! Answering a quick run of requests from one thread that stays awake.
//!
//! Waking a sleeping thread costs more than most requests do, and the kernel wakes one for every
//! request while any waits for it. So one thread, the poller, polls for the next request for a
//! moment after each reply, and the other threads are parked here, where the kernel does not wake
//! them. They resume when the poller is slow while requests are waiting, or when it has not come back
//! for a millisecond.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec};

/// How long the poller polls for the next request.
const POLL_TIME: Duration = Duration::from_micros(30);
/// A request that takes this long is worth a thread of its own, if others are waiting.
const SLOW: Duration = Duration::from_micros(40);
/// How long all threads then serve.
const PARALLEL_TIME: Duration = Duration::from_millis(5);
/// The longest that a poller which is stuck, or has nothing to do, keeps the others parked.
const LONGEST_PARK: Duration = Duration::from_millis(1);

/// Decides which of the FUSE threads wait for requests. At most one is the poller, and no thread stays
/// parked for long after the poller has stopped coming back.
#[derive(Default)]
pub struct Relay {
    device: OnceLock<OwnedFd>,
    /// It has no rank because it is paired with a condition variable. No lock is taken under it.
    state: Mutex<State>,
    unparked: Condvar,
}

#[derive(Default)]
struct State {
    /// The thread that stays awake, and when it last went to fetch a request.
    poller: Option<(ThreadId, Instant)>,
    /// Whether a request was waiting then. If so, all the time since was spent on that request.
    timed: bool,
    /// Until this time no thread is parked.
    parallel_until: Option<Instant>,
    /// Whether one of the parked threads is timing the poller, to wake the others if it stays away.
    watched: bool,
}

fn has_request(device: &OwnedFd) -> bool {
    rustix::event::poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default()))
        != Ok(0)
}

impl Relay {
    /// `device` is the one that requests come from. With one core, staying awake gains nothing.
    pub fn start(&self, device: OwnedFd) {
        if thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            self.device.get_or_init(|| device);
        }
    }

    /// Called after each answer. Returns when this thread should fetch a request.
    pub fn pause(&self) {
        let Some(device) = self.device.get() else { return };
        let (me, now, mut state) = (thread::current().id(), Instant::now(), self.state.lock());
        match state.poller {
            _ if state.parallel_until.is_some_and(|until| now < until) => {}
            Some((poller, _)) if poller != me => self.park(state),
            Some((_, since)) if state.timed && now - since > SLOW && has_request(device) => {
                (state.poller, state.parallel_until) = (None, Some(now + PARALLEL_TIME));
                self.unparked.notify_all();
            }
            _ => {
                state.poller = Some((me, now));
                drop(state);

                let mut found = has_request(device);
                while !found && now.elapsed() < POLL_TIME {
                    thread::yield_now();
                    found = has_request(device);
                }

                let mut state = self.state.lock();
                state.timed = found;
                state.poller.iter_mut().for_each(|(_, since)| *since = Instant::now());
            }
        }
    }

    fn park(&self, mut state: parking_lot::MutexGuard<State>) {
        if std::mem::replace(&mut state.watched, true) {
            return self.unparked.wait(&mut state);
        }
        while let Some((_, since)) =
            state.poller.filter(|(_, since)| since.elapsed() < LONGEST_PARK)
        {
            self.unparked.wait_until(&mut state, since + LONGEST_PARK);
        }
        (state.poller, state.watched) = (None, false);
        self.unparked.notify_all();
    }
}
