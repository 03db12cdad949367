//! When the timer makes a checkpoint.
//!
//! A lone change is committed as soon as the pool has been quiet for a moment. A log that gets a line
//! every half second would then cost a checkpoint for each line. So each time that more changes soon
//! follow such a checkpoint, the pool has to be quiet for twice as long before the next.

use std::time::{Duration, Instant};

use super::shared::Summary;
use crate::clock;

/// At first, a checkpoint is due once there has been no change for this long.
const MIN_IDLE_DELAY: Duration = Duration::from_millis(200);
const MAX_IDLE_DELAY: Duration = Duration::from_millis(1600);
/// A change that comes this long after the last checkpoint is a lone one again.
const QUIET: Duration = Duration::from_secs(2);
/// While changes keep coming, a checkpoint is due this long after the first.
const MAX_DELAY: Duration = Duration::from_secs(4);
/// The timer waits this long after a failed commit, and between commits that only the store wants.
const MIN_INTERVAL: Duration = Duration::from_millis(500);

/// What the timer remembers of earlier commits.
#[derive(Default)]
pub struct Schedule {
    last_attempt: Option<Attempt>,
    /// When the timer last began a checkpoint for changes, and how long the pool has to be quiet if
    /// more of them follow soon.
    last_timed: Option<(Instant, Duration)>,
}

#[derive(Clone, Copy)]
struct Attempt {
    ended_at: Instant,
    failed: bool,
}

impl Schedule {
    pub fn last_failed(&self) -> bool {
        self.last_attempt.is_some_and(|last| last.failed)
    }

    pub fn is_due(&self, summary: &Summary, store_wants_commit: impl FnOnce() -> bool) -> bool {
        let changes_are_due = summary.dirty_since.is_some_and(|since| {
            clock::since(since) >= MAX_DELAY
                || clock::since(summary.changed_at) >= self.idle_delay(since)
        });

        if self.last_attempt.is_none_or(|last| clock::since(last.ended_at) >= MIN_INTERVAL) {
            changes_are_due || store_wants_commit()
        } else {
            changes_are_due && !self.last_failed()
        }
    }

    /// Records that the timer is about to make a checkpoint.
    pub fn record_timer(&mut self, summary: &Summary) {
        if let Some(since) = summary.dirty_since {
            let delay = self.idle_delay(since);
            let was_idle = clock::since(summary.changed_at) >= delay;
            let next = if was_idle { (2 * delay).min(MAX_IDLE_DELAY) } else { delay };
            self.last_timed = Some((clock::now(), next));
        }
    }

    /// Records the end of any commit.
    pub fn record_attempt(&mut self, failed: bool) {
        self.last_attempt = Some(Attempt { ended_at: clock::now(), failed });
    }

    fn idle_delay(&self, dirty_since: Instant) -> Duration {
        let recent = self.last_timed.filter(|&(began, _)| dirty_since < began + QUIET);
        recent.map_or(MIN_IDLE_DELAY, |(_, delay)| delay)
    }
}
