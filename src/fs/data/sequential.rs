//! One sequential reader of a file: how far it has come, and what has been read ahead for it.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use rangemap::RangeSet;

use crate::fs::format::Ino;
use crate::store::Prefetched;

/// Nothing is read ahead until a reader has read this many bytes.
const LEAST_BYTES: u64 = 64 << 10;
/// A reader is *proven* once it has read more than this, and until then nothing beyond it is read
/// ahead. The kernel may ask for nearly this much when a program reads only a file's first MiB.
const PROOF_BYTES: u64 = 4 << 20;
/// A reader's window is this many times what it has read.
const GROWTH: u64 = 4;
/// Bytes that a reader has skipped are given up once it is this far past them.
const MOST_LAG: u64 = 8 << 20;
/// After a refill that got nothing, a reader reads this many bytes before the next is tried.
const RETRY_AFTER: u64 = 1 << 20;
/// A reader that has been silent for this long may have stopped.
const IDLE: Duration = Duration::from_secs(5);
/// The same for one that is not proven. Most of those never come back.
const IDLE_UNPROVEN: Duration = Duration::from_millis(500);

/// A series of reads that follow each other in one file. The kernel has several out at once, and
/// they may overtake each other.
pub(super) struct SequentialReader {
    id: u64,
    ino: Ino,
    /// The offsets that it has read, or is taken to have skipped.
    passed: RangeSet<u64>,
    /// The end of its farthest read.
    next: u64,
    bytes_read: u64,
    last_read: Instant,
    /// The pieces that were read ahead and have not been passed, in order.
    ahead: VecDeque<(Range<u64>, Prefetched)>,
    /// The offsets that have been read ahead without a break, holes included.
    prefetched: Range<u64>,
    /// The file ended where those do.
    is_at_end: bool,
    /// Some thread is starting a batch for it.
    is_refilling: bool,
    /// There is no refill until it has read this many bytes.
    retry_at: u64,
}

/// What has been read ahead for one reader in one go.
pub(super) struct Refill {
    pub offsets: Range<u64>,
    pub pieces: Vec<(Range<u64>, Prefetched)>,
    pub reaches_end: bool,
}

impl SequentialReader {
    /// One whose first read is about to be recorded.
    pub fn new(id: u64, ino: Ino, offset: u64, now: Instant) -> Self {
        Self {
            id,
            ino,
            passed: (offset > 0).then_some(0..offset).into_iter().collect(),
            next: offset,
            bytes_read: 0,
            last_read: now,
            ahead: VecDeque::new(),
            prefetched: offset..offset,
            is_at_end: false,
            is_refilling: false,
            retry_at: 0,
        }
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn is_continued_by(&self, ino: Ino, read: &Range<u64>) -> bool {
        let is_near = || self.next.abs_diff(read.start) <= 4 * (read.end - read.start);
        let was_overtaken = || (self.position()..self.next).contains(&read.start);
        self.ino == ino && (is_near() || self.is_proven() && was_overtaken())
    }

    /// The first offset that it has not passed.
    fn position(&self) -> u64 {
        self.passed.first().map_or(0, |passed| passed.end)
    }

    /// Whether it has read enough to be read ahead for.
    pub fn has_begun(&self) -> bool {
        self.bytes_read >= LEAST_BYTES
    }

    pub fn is_proven(&self) -> bool {
        self.bytes_read > PROOF_BYTES
    }

    /// Whether it has a claim to a share of the memory.
    pub fn is_streaming(&self, now: Instant) -> bool {
        self.is_proven() && !self.is_at_end && !self.is_idle(now)
    }

    pub fn is_idle(&self, now: Instant) -> bool {
        let limit = if self.is_proven() { IDLE } else { IDLE_UNPROVEN };
        now.saturating_duration_since(self.last_read) >= limit
    }

    pub fn holds_memory(&self) -> bool {
        !self.ahead.is_empty()
    }

    /// Whether all of a read has been read ahead.
    pub fn covers(&self, read: &Range<u64>) -> bool {
        self.prefetched.start <= read.start && read.end <= self.prefetched.end
    }

    /// Records a read. Returns the handles that keep what has been read ahead of it.
    pub fn record(&mut self, read: &Range<u64>, now: Instant) -> Vec<Prefetched> {
        let pieces = self.ahead.iter().take_while(|(piece, _)| piece.start < read.end);
        let handles = pieces.filter(|(piece, _)| piece.end >= read.start).map(|(_, kept)| kept);
        let handles = handles.cloned().collect();

        self.bytes_read += read.end - read.start;
        (self.next, self.last_read) = (self.next.max(read.end), now);
        self.passed.insert(read.clone());
        if self.next > MOST_LAG {
            self.passed.insert(0..self.next - MOST_LAG);
        }
        self.is_at_end &= self.next <= self.prefetched.end;
        self.release_passed();
        handles
    }

    /// A piece that ends just where the reader is may share pages with what comes next, so it stays.
    fn release_passed(&mut self) {
        let position = self.position();
        let kept_from = position + u64::from(self.is_at_end);
        while self.ahead.pop_front_if(|(piece, _)| piece.end < kept_from).is_some() {}
        self.prefetched.start = self.prefetched.start.max(position);
    }

    /// The offsets to read ahead now, if it is time. [`SequentialReader::end_refill`] has to follow.
    ///
    /// A window is filled up only when three quarters of it have been used, so that each disk reads a
    /// long run for this reader before it turns to another.
    pub fn begin_refill(&mut self, most_window: u64) -> Option<Range<u64>> {
        let until_proven = PROOF_BYTES.checked_sub(self.bytes_read).unwrap_or(u64::MAX);
        let window = (GROWTH * self.bytes_read).min(until_proven).min(most_window);

        let start = self.prefetched.end.max(self.position());
        let is_due = self.has_begun() && window > 0 && start <= self.next + window / 4;
        let may_try = !self.is_at_end && !self.is_refilling && self.bytes_read >= self.retry_at;
        (is_due && may_try).then(|| {
            self.is_refilling = true;
            start..self.next + window
        })
    }

    /// `None` says that nothing could be read ahead.
    pub fn end_refill(&mut self, refill: Option<Refill>) {
        self.is_refilling = false;
        let Some(Refill { offsets, pieces, reaches_end }) = refill else {
            self.retry_at = self.bytes_read + RETRY_AFTER;
            return;
        };

        if offsets.start > self.prefetched.end {
            self.prefetched.start = offsets.start;
        }
        (self.prefetched.end, self.is_at_end) = (offsets.end, reaches_end);
        self.ahead.extend(pieces);
        self.release_passed();
    }
}

#[test]
fn a_refill_that_gets_nothing_is_not_tried_again_at_every_read() {
    const READ: u64 = 128 << 10;
    let now = Instant::now();
    let mut reader = SequentialReader::new(1, Ino(2), 0, now);

    let tries = (0..64).filter(|number| {
        reader.record(&(number * READ..(number + 1) * READ), now);
        reader.begin_refill(16 << 20).inspect(|_| reader.end_refill(None)).is_some()
    });
    assert_eq!(tries.count(), 8);
}
