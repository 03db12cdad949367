//! A clock that moves only when the simulator's one thread sleeps.
//!
//! A job that would run on another thread *runs ahead*: at once and to its end, but on a time of its
//! own. A job that sleeps gets ahead of the clock, and what it announces from then on happens when
//! the clock gets there. So a slow drive seems slow to everyone who waits for it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::tasks;

struct Clock {
    now: Instant,
    /// How far ahead the running job is, if one is running.
    ahead: Option<Duration>,
    /// What is to happen, by its time and then by the order in which it was announced.
    events: BTreeMap<(Instant, u64), Box<dyn FnOnce()>>,
    announced: u64,
}

thread_local! {
    static CLOCK: RefCell<Option<Clock>> = const { RefCell::new(None) };
}

fn with<T>(access: impl FnOnce(&mut Clock) -> T) -> Option<T> {
    CLOCK.with_borrow_mut(|clock| clock.as_mut().map(access))
}

/// Puts this thread on a simulated clock, and forgets the events of any earlier run.
pub fn start() {
    let now = now().unwrap_or_else(Instant::now);
    drop(CLOCK.replace(Some(Clock { now, ahead: None, events: BTreeMap::new(), announced: 0 })));
}

/// The tasks of a race test have their own time, so this clock is off while they run.
pub fn is_running() -> bool {
    with(|_| ()).is_some() && !tasks::is_running()
}

pub(super) fn now() -> Option<Instant> {
    with(|clock| clock.now + clock.ahead.unwrap_or_default())
}

pub(super) fn sleep(duration: Duration) {
    let until = with(|clock| match &mut clock.ahead {
        Some(ahead) => {
            *ahead += duration;
            None
        }
        None => Some(clock.now + duration),
    });
    let Some(until) = until.flatten() else { return };

    let next_event = |clock: &mut Clock| {
        let due = clock.events.first_entry().filter(|event| event.key().0 <= until);
        clock.now = due.as_ref().map_or(until, |event| event.key().0);
        due.map(|event| event.remove())
    };
    while let Some(event) = with(next_event).flatten() {
        event();
    }
}

/// Keeps an event for later if the running job is ahead of the clock. Otherwise gives it back.
pub fn postpone<F: FnOnce() + 'static>(event: F) -> Option<F> {
    let Some(ahead) = with(|clock| clock.ahead).flatten().filter(|ahead| !ahead.is_zero()) else {
        return Some(event);
    };
    with(|clock| {
        clock.announced += 1;
        clock.events.insert((clock.now + ahead, clock.announced), Box::new(event));
    });
    None
}

/// Runs a job of another thread to its end, without moving the clock.
pub fn run_ahead(work: impl FnOnce()) {
    let outer = with(|clock| clock.ahead.replace(Duration::ZERO)).flatten();
    work();
    with(|clock| clock.ahead = outer);
}
