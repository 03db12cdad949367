//! The model of a hard disk: when each request is answered.
//!
//! This is only arithmetic. Times are counted from any fixed moment, and the caller does the waiting.

use std::time::Duration;

const BYTES_PER_SECOND: u64 = 200 << 20;
/// What a read away from the head pays for the seek and for the platter to come round.
const SEEK: Duration = Duration::from_millis(8);
const READ_AHEAD_BYTES: u64 = 1 << 20;
/// How much work the write cache holds before a write has to wait.
const CACHE_DEPTH: Duration = Duration::from_millis(150);
/// A new run of writes costs less than a seek, because a disk sorts what is in its cache.
const NEW_RUN: Duration = Duration::from_millis(4);
const FLUSH: Duration = Duration::from_millis(4);
const SPIN_UP: Duration = Duration::from_secs(10);

/// What the arm did last, and the offset at which that ended.
#[derive(Clone, Copy, Default, PartialEq)]
enum Head {
    #[default]
    Parked,
    Reading(u64),
    Writing(u64),
}

/// A disk's one arm. Each method takes the time at which a request arrives, and returns the time at
/// which it is answered.
///
/// The arm keeps its own time, so a caller that oversleeps a little does not slow a stream down: the
/// read-ahead buffer fills and the write cache drains meanwhile.
#[derive(Default)]
pub struct Arm {
    head: Head,
    /// When the arm has done all that it was asked to, which includes draining the write cache.
    done: Duration,
    is_asleep: bool,
}

fn transfer(bytes: u64) -> Duration {
    Duration::from_nanos(bytes * 1_000_000_000 / BYTES_PER_SECOND)
}

impl Arm {
    /// The next request waits for the disk to spin up.
    pub fn spin_down(&mut self) {
        (self.head, self.is_asleep) = (Head::Parked, true);
    }

    fn wake(&mut self, now: Duration) {
        if std::mem::take(&mut self.is_asleep) {
            self.done = self.done.max(now) + SPIN_UP;
        }
    }

    pub fn read(&mut self, now: Duration, offset: u64, len: u64) -> Duration {
        self.wake(now);
        self.done = match self.head {
            Head::Reading(head) if (head..head + READ_AHEAD_BYTES).contains(&offset) => {
                // The arm has read on since the last request, but no further than the buffer holds.
                let began = self.done.max(now.saturating_sub(transfer(READ_AHEAD_BYTES)));
                began + transfer(offset + len - head)
            }
            _ => self.done.max(now) + SEEK + transfer(len),
        };
        self.head = Head::Reading(offset + len);
        self.done.max(now)
    }

    pub fn write(&mut self, now: Duration, offset: u64, len: u64) -> Duration {
        self.wake(now);
        let positioning = if self.head == Head::Writing(offset) { Duration::ZERO } else { NEW_RUN };
        self.done = self.done.max(now) + positioning + transfer(len);
        self.head = Head::Writing(offset + len);
        self.done.saturating_sub(CACHE_DEPTH).max(now)
    }

    pub fn flush(&mut self, now: Duration) -> Duration {
        self.wake(now);
        self.done = self.done.max(now) + FLUSH;
        self.done
    }
}
