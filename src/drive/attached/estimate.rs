//! An estimate of a drive's free space between two measurements.

use std::time::{Duration, Instant};

use super::ballast::Ballast;
use crate::clock;
use crate::drive::medium::Space;

/// A report may lag by one part in this many of the drive before it is worth a flush.
const TOLERATED_LAG: u64 = 400;
/// Space that was freed is looked for again after this long, and then after twice as long each time.
const FIRST_RECHECK: Duration = Duration::from_secs(1);
/// If it has not shown up after this long, something else has taken it.
const LAST_RECHECK: Duration = Duration::from_secs(64);

/// The filesystem's last report, corrected for what peelfs has written and queued since.
///
/// Removed files are not counted as free until a report shows them, so the estimate errs low.
#[derive(Default)]
pub(super) struct SpaceEstimate {
    /// The last report, less what has been written since.
    space: Space,
    /// `None` until the ballast files have been measured.
    ballast: Option<Ballast>,
    /// Bytes that queued jobs will write.
    queued: u64,
    /// Bytes added and removed since the last report.
    written: u64,
    removed: u64,
    /// Bytes of our changes that the reports have not shown: positive if they are too high.
    lag: i64,
    awaited: Option<Awaited>,
}

/// Space that peelfs has freed, and that no report has shown yet. XFS and ZFS free a deleted file's
/// space in the background, and a flush of a busy filesystem is not waited for to its end.
#[derive(Clone, Copy)]
struct Awaited {
    bytes: u64,
    freed_at: Instant,
    /// When the last report came.
    reported_at: Instant,
}

impl SpaceEstimate {
    pub fn ballast(&self) -> Option<Ballast> {
        self.ballast
    }

    pub fn change_ballast(&mut self, change: impl FnOnce(&mut Ballast)) {
        change(self.ballast.get_or_insert_default());
    }

    /// Notes that a job which will write this many bytes has been queued.
    pub fn queue(&mut self, bytes: u64) {
        self.queued += bytes;
    }

    /// Notes that such a job has ended.
    pub fn dequeue(&mut self, bytes: u64, is_written: bool) {
        self.queued -= bytes;
        if is_written {
            self.add(bytes);
        }
    }

    pub fn add(&mut self, bytes: u64) {
        self.written += bytes;
        self.space.free = self.space.free.saturating_sub(bytes);
    }

    pub fn remove(&mut self, bytes: u64) {
        self.removed += bytes;
    }

    /// Notes that the filesystem has refused a write for lack of space.
    pub fn refused(&mut self) {
        self.space.free = 0;
    }

    /// Notes that a piece of ballast has been deleted.
    pub fn released(&mut self, bytes: u64) {
        self.space.free += bytes;
        self.space.inodes = self.space.inodes.map(|inodes| inodes.max(1));
    }

    pub fn free(&self) -> u64 {
        self.space.free
    }

    /// Takes in a report. Returns whether the filesystem seems to be behind in counting our own
    /// changes, so that it should be flushed and asked again.
    pub fn report(&mut self, report: Space) -> bool {
        let expected = self.space.free.saturating_add(self.removed);
        let too_high = report.free.saturating_sub(expected).min(self.written);
        let too_low = expected.saturating_sub(report.free).min(self.removed);
        self.lag += too_high as i64 - too_low as i64;
        self.update_awaited(&report);
        (self.space, self.written, self.removed) = (report, 0, 0);

        let is_behind = self.lag.unsigned_abs() > report.size / TOLERATED_LAG;
        if is_behind {
            self.lag = 0;
        }
        is_behind
    }

    /// Whether it is time to ask again for space that was freed and has not been reported.
    pub fn awaits_freed_space(&self) -> bool {
        self.awaited.is_some_and(|Awaited { freed_at, reported_at, .. }| {
            clock::since(reported_at) >= (reported_at - freed_at).max(FIRST_RECHECK)
                && clock::since(freed_at) < 2 * LAST_RECHECK
        })
    }

    fn update_awaited(&mut self, report: &Space) {
        let (now, gained) = (clock::now(), report.free.saturating_sub(self.space.free));
        let before = self.awaited.filter(|before| now - before.freed_at < LAST_RECHECK);
        let bytes = (before.map_or(0, |before| before.bytes) + self.removed).saturating_sub(gained);

        // The wait starts again only if this report also fails to show the latest deletions.
        let is_new = self.removed > gained;
        let freed_at = before.filter(|_| !is_new).map_or(now, |before| before.freed_at);
        let is_much = bytes > report.size / TOLERATED_LAG;
        self.awaited = is_much.then_some(Awaited { bytes, freed_at, reported_at: now });
    }

    /// The space that new writes can count on.
    pub fn space(&self) -> Space {
        let ballast = self.ballast.unwrap_or_default();
        let (mut free, mut held) = (self.space.free, ballast.held());
        let inodes = self.space.inodes;
        if ballast.is_short() {
            // Whatever the filesystem says, it has no more than what the ballast has given up.
            let files = inodes.map_or(u64::MAX, |inodes| inodes.saturating_mul(ballast.piece()));
            held += std::mem::take(&mut free).min(ballast.missing()).min(files);
        }
        Space {
            free: free.saturating_sub(self.queued),
            ballast: held.saturating_sub(self.queued.saturating_sub(free)),
            full_ballast: ballast.held() + ballast.missing(),
            ..self.space
        }
    }
}
