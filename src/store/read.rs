//! Reading blocks, and reading whole stripes ahead of those who walk through them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use crate::sync::Mutex;
use bytes::Bytes;
use peelfs::code::Target;

use super::address::{Address, SegmentId, Stripe};
use super::gather::Gather;
use super::solve::Wish;
use super::{Error, Result, Store};
use crate::drive::Buffer;
use crate::wire::Malformed;

/// After this many reads near each other, the rest of their stripe is likely to follow.
const STREAK: u32 = 4;
const NEAR: u32 = 64 << 10;
const TRAILS: usize = 8;

type Key = (SegmentId, Stripe);

#[derive(Default)]
pub(super) struct Cache {
    /// Least recently used first.
    stripes: VecDeque<Ahead>,
    /// The stripes read lately: where the last read ended, and how many were near each other.
    trails: VecDeque<(Key, u32, u32)>,
}

struct Ahead {
    key: Key,
    capacity: usize,
    served: usize,
    contents: Arc<Mutex<Contents>>,
}

enum Contents {
    Coming(Fetch),
    Here(Bytes),
    Failed,
}

/// A read whose requests have been sent.
struct Fetch {
    gather: Gather,
    /// At most: the end of one fragment, whole fragments, and the start of one.
    wishes: Vec<Wish>,
    len: usize,
}

impl Fetch {
    fn start(mut gather: Gather, stripe: Stripe, mut bytes: Range<usize>) -> Self {
        let layout = gather.segment.layout.clone();
        let (cell_size, len) = (layout.cell_size(stripe), bytes.len());
        let mut wishes = Vec::new();
        while !bytes.is_empty() {
            let (place, skip) = (bytes.start / cell_size, bytes.start % cell_size);
            let window = skip..cell_size.min(skip + bytes.len());
            let count = if skip == 0 { bytes.len() / window.len() } else { 1 };
            bytes.start += count * window.len();
            let fragments = layout.order[place..][..count].iter();
            wishes.push(Wish {
                stripe,
                cell_size,
                targets: fragments.map(|&fragment| Target::Fragment(fragment)).collect(),
                window,
            });
        }
        gather.request(wishes.iter().flat_map(|wish| gather.foresee(wish)).collect());
        Self { gather, wishes, len }
    }

    fn finish(mut self) -> Result<Bytes> {
        let segment = self.gather.segment.id;
        Buffer::build(self.len, |mut rest| {
            for wish in &self.wishes {
                let (out, tail) = rest.split_at_mut(wish.targets.len() * wish.window.len());
                let mut outs: Vec<_> = out.chunks_mut(wish.window.len()).collect();
                if !self.gather.solve(wish, &mut outs) {
                    return Err(match self.gather.has_heard_all() {
                        true => Error::Unreadable { segment },
                        false => Error::OutOfReach { segment },
                    });
                }
                rest = tail;
            }
            Ok(())
        })
    }
}

pub struct Reading<'a> {
    store: &'a Store,
    address: Address,
    seating: u64,
    contents: Contents,
}

impl Reading<'_> {
    pub fn finish(self) -> Result<Bytes> {
        let store = self.store;
        let again = || store.fetch(self.address, false)?.finish();
        let first = match self.contents {
            Contents::Here(bytes) => return Ok(bytes),
            Contents::Coming(fetch) => fetch.finish(),
            Contents::Failed => again(),
        };
        // A drive may have returned without having been noticed yet.
        first.or_else(|error| {
            store.look_now();
            let reseated = store.state.lock().seating != self.seating;
            if reseated { again() } else { Err(error) }
        })
    }
}

impl Cache {
    /// The stripe's contents, if they were read ahead. A stripe served in full is dropped.
    fn serve(&mut self, address: &Address) -> Option<Arc<Mutex<Contents>>> {
        let key = (address.segment, address.stripe);
        let index = self.stripes.iter().position(|ahead| ahead.key == key)?;
        let mut ahead = self.stripes.remove(index)?;
        let contents = ahead.contents.clone();
        ahead.served += address.len as usize;
        if ahead.served < ahead.capacity {
            self.stripes.push_back(ahead);
        }
        Some(contents)
    }

    /// Notes a read that missed, and returns whether it completes a streak.
    fn follows_trail(&mut self, address: &Address) -> bool {
        let key = (address.segment, address.stripe);
        let known = self.trails.iter().position(|trail| trail.0 == key);
        let streak = match known.and_then(|index| self.trails.remove(index)) {
            Some((_, end, streak)) if address.offset.abs_diff(end) <= NEAR => streak + 1,
            _ => 1,
        };
        self.trails.truncate(TRAILS - 1);
        self.trails.push_front((key, address.offset + address.len, streak));
        streak == STREAK
    }
}

impl Store {
    /// The block's bytes, verified.
    pub fn read(&self, address: Address) -> Result<Bytes> {
        self.begin_read(address).finish()
    }

    /// Sends a block's requests, so that several blocks can be under way at once.
    pub fn begin_read(&self, address: Address) -> Reading<'_> {
        let state = self.state.lock();
        let held = state.held.get(&(address.segment, address.stripe.start)).cloned();
        let seating = state.seating;
        drop(state);
        let bytes = address.bytes();
        let at_hand = match held.filter(|held| bytes.end <= held.capacity) {
            Some(held) => Some(held.slice(bytes)),
            None => self
                .read_cached(&address)
                .filter(|all| bytes.end <= all.len())
                .map(|all| all.slice(bytes)),
        };
        let contents = match at_hand {
            Some(bytes) => Contents::Here(bytes),
            None => self.fetch(address, false).map_or(Contents::Failed, Contents::Coming),
        };
        Reading { store: self, address, seating, contents }
    }

    fn read_cached(&self, address: &Address) -> Option<Bytes> {
        let served = self.cache.lock().serve(address);
        let contents = served.or_else(|| {
            let streak = self.cache.lock().follows_trail(address);
            streak.then(|| self.prefetch(*address))?;
            self.cache.lock().serve(address)
        })?;
        let mut contents = contents.lock();
        *contents = match std::mem::replace(&mut *contents, Contents::Failed) {
            Contents::Coming(fetch) => fetch.finish().map_or(Contents::Failed, Contents::Here),
            other => other,
        };
        match &*contents {
            Contents::Here(bytes) => Some(bytes.clone()),
            _ => None,
        }
    }

    /// Sends the requests for a block, or for the whole of its stripe.
    fn fetch(&self, address: Address, whole: bool) -> Result<Fetch> {
        let segment = address.segment;
        let gather = self.gather(segment).ok_or(Error::Unreadable { segment })?;
        let capacity = gather.segment.layout.capacity(address.stripe);
        if address.stripe.end() > gather.segment.len || address.bytes().end > capacity {
            return Err(Malformed("block address").into());
        }
        let bytes = if whole { 0..capacity } else { address.bytes() };
        Ok(Fetch::start(gather, address.stripe, bytes))
    }

    /// Begins to read the stripe that holds a block, unless that is in memory.
    pub fn prefetch(&self, address: Address) {
        let key = (address.segment, address.stripe);
        let state = self.state.lock();
        let on_drives = state.table.get(key.0).filter(|s| s.settled >= key.1.end());
        let capacity = on_drives.map(|segment| segment.layout.capacity(key.1));
        drop(state);
        let Some(capacity) = capacity.filter(|&capacity| capacity <= self.tuning.read_cache) else {
            return;
        };
        let contents = Arc::new(Mutex::new(crate::sync::Rank::CachedStripe, Contents::Failed));
        let mut filling = contents.lock();
        let mut cache = self.cache.lock();
        if cache.stripes.iter().any(|ahead| ahead.key == key) {
            return;
        }
        let mut total: usize = cache.stripes.iter().map(|ahead| ahead.capacity).sum();
        while total + capacity > self.tuning.read_cache || cache.stripes.len() >= 256 {
            total -= cache.stripes.pop_front().map_or(total, |ahead| ahead.capacity);
        }
        cache.stripes.push_back(Ahead { key, capacity, served: 0, contents: contents.clone() });
        drop(cache);
        if let Ok(fetch) = self.fetch(address, true) {
            *filling = Contents::Coming(fetch);
        }
    }
}
