//! The time that the pool's time-outs and timers run on.
//!
//! It is the system's, except in tests. The single-threaded simulator has the clock in `simulated`,
//! and the race tests have the one in `tasks`.

#[cfg(test)]
pub mod simulated;
#[cfg(test)]
pub mod tasks;

use std::time::{Duration, Instant, SystemTime};

pub fn now() -> Instant {
    #[cfg(test)]
    if let Some(now) = tasks::now().or_else(simulated::now) {
        return now;
    }
    Instant::now()
}

pub fn since(earlier: Instant) -> Duration {
    now().saturating_duration_since(earlier)
}

/// The time of day, for what is stored on the drives. It is the system's in tests too.
pub fn seconds_since_1970() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}

pub fn sleep(duration: Duration) {
    #[cfg(test)]
    if tasks::is_running() {
        return tasks::sleep(duration);
    } else if simulated::is_running() {
        return simulated::sleep(duration);
    }
    std::thread::sleep(duration);
}

/// Lets other threads see what this one has just done. That takes no time, except in the
/// simulator, where a drive's job runs ahead of the clock and the effect has to wait for the clock.
pub fn announce(effect: impl FnOnce() + 'static) {
    #[cfg(test)]
    let Some(effect) = simulated::postpone(effect) else {
        return;
    };
    effect();
}

#[test]
fn what_a_job_announces_after_a_sleep_waits_for_the_clock() {
    simulated::start();
    let (sender, heard) = std::sync::mpsc::channel();
    let began = now();
    simulated::run_ahead(|| {
        for seconds in [0, 5] {
            sleep(Duration::from_secs(seconds));
            let sender = sender.clone();
            announce(move || sender.send(since(began).as_secs()).unwrap());
        }
    });
    sleep(Duration::from_secs(4));
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), [0]);
    sleep(Duration::from_secs(4));
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), [5]);
    assert_eq!(since(began).as_secs(), 8);
}
