//! The time that the pool's time-outs and timers run on.
//!
//! It is the system's, except on a thread where the simulator has started a clock of its own.

#[cfg(test)]
pub mod simulated;

use std::time::{Duration, Instant};

pub fn now() -> Instant {
    #[cfg(test)]
    if let Some(now) = simulated::now() {
        return now;
    }
    Instant::now()
}

pub fn since(earlier: Instant) -> Duration {
    now().saturating_duration_since(earlier)
}

pub fn sleep(duration: Duration) {
    #[cfg(test)]
    if simulated::is_running() {
        return simulated::sleep(duration);
    }
    std::thread::sleep(duration);
}

/// Lets other threads see what this one has just done. That takes no time, except in the
/// simulator, where a drive's job runs ahead of the clock and its news has to wait for it.
pub fn announce(news: impl FnOnce() + 'static) {
    #[cfg(test)]
    let Some(news) = simulated::postpone(news) else {
        return;
    };
    news();
}
