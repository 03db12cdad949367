//! Noticing sequential readers, and fetching stripes before they ask.

use std::collections::VecDeque;
use std::ops::Range;

use crate::fs::format::Ino;
use crate::store::{Address, Store};
use crate::sync::Mutex;

/// How many sequential readers are tracked.
const MAX_STREAMS: usize = 16;
/// A stream gets read-ahead once it has read this many bytes.
const MIN_STREAM_BYTES: u64 = 96 << 10;
/// A whole stripe is fetched if at least this many of its bytes are about to be read.
const MIN_STRIPE_BYTES: u64 = 192 << 10;
/// The most stripes that one call begins to fetch.
const MAX_PREFETCHED_STRIPES: usize = 8;
/// A block's stripe is sought only among this many of the latest, so that the search stays linear.
const RECENT_STRIPES: usize = 16;

/// Decides what to read ahead. It affects only speed.
pub struct ReadAhead {
    /// The farthest that any stream is read ahead, in bytes.
    max_window: u64,
    /// The most recently used comes first.
    streams: Mutex<VecDeque<Stream>>,
}

/// A series of reads that follow each other in one file.
struct Stream {
    ino: Ino,
    /// The offset at which the next read is expected.
    next: u64,
    bytes_read: u64,
    /// The offset up to which it has been read ahead.
    prefetched_to: u64,
}

impl ReadAhead {
    pub fn new(store: &Store) -> Self {
        Self { max_window: store.tuning().read_cache as u64 / 5, streams: Mutex::default() }
    }

    /// Records a read, and returns the range of the file to read ahead, if any.
    pub fn record(&self, ino: Ino, read: &Range<u64>) -> Option<Range<u64>> {
        let mut streams = self.streams.lock();
        let len = read.end - read.start;

        // The kernel has several requests out at once, and they may overtake each other. So a read
        // need only be near the expected offset to continue a stream.
        let continues = |s: &Stream| s.ino == ino && s.next.abs_diff(read.start) <= 4 * len;
        let known = streams.iter().position(continues).and_then(|index| streams.remove(index));
        let is_sequential = known.is_some() || read.start == 0;

        let mut stream =
            known.unwrap_or(Stream { ino, next: 0, bytes_read: 0, prefetched_to: read.start });
        stream.next = stream.next.max(read.end);
        stream.bytes_read += len;

        // The window grows with the stream, and is filled up once a quarter of it has been used.
        let window = (4 * stream.bytes_read).min(self.max_window);
        let is_due = is_sequential
            && stream.bytes_read >= MIN_STREAM_BYTES
            && stream.prefetched_to < stream.next + window * 3 / 4;
        let ahead = is_due.then(|| stream.prefetched_to.max(read.start)..stream.next + window);
        stream.prefetched_to = ahead.as_ref().map_or(stream.prefetched_to, |ahead| ahead.end);

        streams.truncate(MAX_STREAMS - 1);
        streams.push_front(stream);
        ahead
    }
}

/// Begins to fetch the first few stripes that hold enough of these blocks to be worth reading whole.
pub fn prefetch(store: &Store, blocks: impl Iterator<Item = Address>) {
    // For each stripe, an address in it and how many of its bytes are wanted.
    let mut stripes: Vec<(Address, u64)> = Vec::new();
    for block in blocks {
        let is_same = |a: &Address| (a.segment, a.stripe) == (block.segment, block.stripe);
        match stripes.iter_mut().rev().take(RECENT_STRIPES).find(|(known, _)| is_same(known)) {
            Some((_, wanted)) => *wanted += u64::from(block.len),
            None => stripes.push((block, block.len.into())),
        }
    }

    let worthwhile = stripes.into_iter().filter(|&(_, wanted)| wanted >= MIN_STRIPE_BYTES);
    worthwhile.take(MAX_PREFETCHED_STRIPES).for_each(|(address, _)| store.prefetch(address));
}
