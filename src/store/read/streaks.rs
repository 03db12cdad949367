//! Noticing small reads that follow each other through a stripe, as when a folder of small files is
//! copied, or the tree is walked.

use std::collections::VecDeque;

use super::batch::Prefetched;
use crate::store::format::{Address, SegmentId, Stripe};
use crate::sync::Mutex;

/// Once this many reads of a streak have missed the cache, the rest of their stripe is likely to be
/// wanted.
const MISSES: u32 = 4;
const NEAR: u32 = 64 << 10;
/// How many stripes are watched for streaks.
const WATCHED: usize = 8;

/// Decides which stripes to read whole, and keeps the latest of them in memory.
pub(super) struct Streaks {
    capacity: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The most recently read comes first.
    watched: VecDeque<Streak>,
    /// The oldest comes first.
    kept: VecDeque<(Address, Prefetched)>,
    kept_bytes: usize,
}

/// Reads of one stripe, each near the one before.
struct Streak {
    stripe: (SegmentId, Stripe),
    last_end: u32,
    misses: u32,
}

impl Streaks {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, state: Mutex::default() }
    }

    /// Returns whether the read completes a streak, or carries one on into the next stripe.
    pub fn note_read(&self, address: &Address, is_cached: bool) -> bool {
        let State { watched, kept, .. } = &mut *self.state.lock();
        let precedes = |(kept, _): &(Address, _)| {
            kept.segment == address.segment && kept.stripe.end() == address.stripe.start
        };
        if !is_cached && address.offset <= NEAR && kept.iter().any(precedes) {
            return true;
        }

        let stripe = (address.segment, address.stripe);
        let known = watched.iter().position(|streak| streak.stripe == stripe);
        let near = known
            .and_then(|index| watched.remove(index))
            .filter(|streak| address.offset.abs_diff(streak.last_end) <= NEAR);
        let misses = near.map_or(0, |streak| streak.misses) + u32::from(!is_cached);

        if (1..MISSES).contains(&misses) {
            watched.truncate(WATCHED - 1);
            watched.push_front(Streak { stripe, last_end: address.offset + address.len, misses });
        }
        misses == MISSES
    }

    /// Whether a stripe of this many bytes can be kept.
    pub fn fits(&self, bytes: usize) -> bool {
        bytes <= self.capacity
    }

    /// Keeps a stripe, in the place of the oldest ones if need be.
    pub fn keep(&self, whole: Address, stripe: Prefetched) {
        let state = &mut *self.state.lock();
        state.kept_bytes += stripe.bytes();
        while state.kept_bytes > self.capacity
            && let Some((_, oldest)) = state.kept.pop_front()
        {
            state.kept_bytes -= oldest.bytes();
        }
        if stripe.bytes() > 0 {
            state.kept.push_back((whole, stripe));
        }
    }

    /// The memory of the stripes that it keeps.
    pub fn bytes(&self) -> usize {
        self.state.lock().kept_bytes
    }
}
