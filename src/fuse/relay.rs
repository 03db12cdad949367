//! Answering a quick run of requests from one thread that stays awake.
//!
//! Waking a sleeping thread costs more than most requests do, and the kernel wakes one for every
//! request while any waits for it. So the thread that answered last looks out for the next request
//! for a moment, and the others stand aside. They return as soon as that thread is slow with
//! requests waiting, or is not heard from.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec};

/// How long the runner looks out for the next request.
const LOOKOUT: Duration = Duration::from_micros(30);
/// A request that takes this long is worth a thread of its own, if others are waiting.
const SLOW: Duration = Duration::from_micros(40);
/// How long all threads then serve.
const CROWDED: Duration = Duration::from_millis(5);
/// The longest that a runner which is stuck, or has nothing to do, keeps the others aside.
const SILENCE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Relay {
    device: OnceLock<OwnedFd>,
    state: Mutex<State>,
    back: Condvar,
}

#[derive(Default)]
struct State {
    /// The thread that stays awake, and when it last went to fetch a request.
    runner: Option<(ThreadId, Instant)>,
    /// Whether that request was there already, so that the time since is all its own.
    timed: bool,
    crowded_until: Option<Instant>,
    /// One of the threads that stand aside is watching the runner.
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
        match state.runner {
            _ if state.crowded_until.is_some_and(|until| now < until) => {}
            Some((runner, _)) if runner != me => self.stand_aside(state),
            Some((_, since)) if state.timed && now - since > SLOW && has_request(device) => {
                (state.runner, state.crowded_until) = (None, Some(now + CROWDED));
                self.back.notify_all();
            }
            _ => {
                state.runner = Some((me, now));
                drop(state);
                let mut found = has_request(device);
                while !found && now.elapsed() < LOOKOUT {
                    thread::yield_now();
                    found = has_request(device);
                }
                let mut state = self.state.lock();
                state.timed = found;
                state.runner.iter_mut().for_each(|(_, since)| *since = Instant::now());
            }
        }
    }

    fn stand_aside(&self, mut state: parking_lot::MutexGuard<State>) {
        if std::mem::replace(&mut state.watched, true) {
            return self.back.wait(&mut state);
        }
        while let Some((_, since)) = state.runner.filter(|(_, since)| since.elapsed() < SILENCE) {
            self.back.wait_until(&mut state, since + SILENCE);
        }
        (state.runner, state.watched) = (None, false);
        self.back.notify_all();
    }
}
