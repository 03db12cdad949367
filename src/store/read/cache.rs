//! Whole stripes that are read ahead, and noticing when that would pay.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::fetch::Fetch;
use crate::store::format::{Address, SegmentId, Stripe};
use crate::sync::{Mutex, Rank};

/// After this many reads near each other, the rest of their stripe is likely to be wanted.
const STREAK: u32 = 4;
const NEAR: u32 = 64 << 10;
/// How many stripes are watched for streaks.
const WATCHED: usize = 8;
const MOST_STRIPES: usize = 256;

type Key = (SegmentId, Stripe);

/// An address never gets other contents, so nothing here is ever out of date.
pub(super) struct StripeCache {
    capacity: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The least recently used comes first.
    stripes: VecDeque<Entry>,
    /// The most recently read comes first.
    streaks: VecDeque<Streak>,
}

struct Entry {
    key: Key,
    len: usize,
    /// How many of its bytes have been asked for.
    served: usize,
    contents: Arc<Mutex<Contents>>,
}

enum Contents {
    Coming(Fetch),
    Here(Bytes),
    Failed,
}

/// Reads of one stripe that missed the cache, each near the one before.
struct Streak {
    key: Key,
    last_end: u32,
    reads: u32,
}

impl StripeCache {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, state: Mutex::default() }
    }

    /// Begins to read the stripe of `len` bytes that holds a block, unless it is here already.
    pub fn prefetch(&self, address: &Address, len: usize, start: impl FnOnce() -> Option<Fetch>) {
        let key = (address.segment, address.stripe);
        if len > self.capacity || self.state.lock().contains(key) {
            return;
        }

        // The entry is locked before others can find it, so that they wait until it is filled in.
        let contents = Arc::new(Mutex::new(Rank::CachedStripe, Contents::Failed));
        let mut filling = contents.lock();

        let mut state = self.state.lock();
        if state.contains(key) {
            return;
        }
        let mut total: usize = state.stripes.iter().map(|entry| entry.len).sum();
        while total + len > self.capacity || state.stripes.len() >= MOST_STRIPES {
            total -= state.stripes.pop_front().map_or(total, |entry| entry.len);
        }
        state.stripes.push_back(Entry { key, len, served: 0, contents: contents.clone() });
        drop(state);

        if let Some(fetch) = start() {
            *filling = Contents::Coming(fetch);
        }
    }

    /// A block's bytes, if its stripe has been read ahead. It waits for a read that is under way.
    /// When it misses for the last time of a streak, it calls `prefetch` and tries again.
    pub fn read(&self, address: &Address, prefetch: impl FnOnce()) -> Option<Bytes> {
        let found = self.state.lock().serve(address);
        let contents = found.or_else(|| {
            let completes_streak = self.state.lock().note_miss(address);
            completes_streak.then(prefetch)?;
            self.state.lock().serve(address)
        })?;

        let mut contents = contents.lock();
        *contents = match std::mem::replace(&mut *contents, Contents::Failed) {
            Contents::Coming(fetch) => fetch.finish().map_or(Contents::Failed, Contents::Here),
            other => other,
        };
        match &*contents {
            Contents::Here(all) if address.bytes().end <= all.len() => {
                Some(all.slice(address.bytes()))
            }
            _ => None,
        }
    }
}

impl State {
    fn contains(&self, key: Key) -> bool {
        self.stripes.iter().any(|entry| entry.key == key)
    }

    /// Finds a block's stripe. A stripe that has served as many bytes as it holds is dropped.
    fn serve(&mut self, address: &Address) -> Option<Arc<Mutex<Contents>>> {
        let key = (address.segment, address.stripe);
        let index = self.stripes.iter().position(|entry| entry.key == key)?;
        let mut entry = self.stripes.remove(index)?;
        let contents = entry.contents.clone();

        entry.served += address.len as usize;
        if entry.served < entry.len {
            self.stripes.push_back(entry);
        }
        Some(contents)
    }

    /// Returns whether the read completes a streak.
    fn note_miss(&mut self, address: &Address) -> bool {
        let key = (address.segment, address.stripe);
        let known = self.streaks.iter().position(|streak| streak.key == key);
        let reads = match known.and_then(|index| self.streaks.remove(index)) {
            Some(streak) if address.offset.abs_diff(streak.last_end) <= NEAR => streak.reads + 1,
            _ => 1,
        };

        self.streaks.truncate(WATCHED - 1);
        self.streaks.push_front(Streak { key, last_end: address.offset + address.len, reads });
        reads == STREAK
    }
}
