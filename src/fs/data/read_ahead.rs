//! Noticing sequential readers, and fetching blocks before they ask.
//!
//! Each reader keeps what was read ahead for it until it has read that, so none can evict another's
//! unread bytes. Instead they share the read cache out, each with a *window* of its file.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::extents::Piece;
use super::file_map::FileMap;
use super::sequential::{Refill, SequentialReader};
use crate::clock;
use crate::fs::format::Ino;
use crate::store::{Address, Prefetched, Store};
use crate::sync::Mutex;

/// How many readers are tracked. Every read that continues none begins one.
const MAX_READERS: usize = 64;
/// A read of this many bytes is taken to be sequential, even if it is the first.
const LONG_READ: u64 = 512 << 10;
/// The memory that a batch may take for the read that starts it, however full the cache is.
const MAX_OWN_BYTES: usize = 4 << 20;

/// Decides what to read ahead. It affects only speed.
pub struct ReadAhead {
    store: Arc<Store>,
    readers: Mutex<Readers>,
}

/// Where the front of a range of a file is stored.
pub struct Located {
    pub offsets: Range<u64>,
    pub pieces: Vec<Piece>,
    /// The file has nothing beyond those offsets.
    pub is_last: bool,
}

#[derive(Default)]
struct Readers {
    /// The most recently used comes first.
    list: VecDeque<SequentialReader>,
    last_id: u64,
}

impl ReadAhead {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, readers: Mutex::default() }
    }

    /// Records a read that is about to be made, and reads ahead of it if that is due. The caller keeps
    /// the result until it has fetched its bytes.
    pub fn follow(
        &self,
        ino: Ino,
        map: &FileMap,
        locate: impl FnOnce(&Range<u64>) -> Option<Located>,
    ) -> Vec<Prefetched> {
        let (read, now) = (map.range(), clock::now());
        if read.is_empty() {
            return Vec::new();
        }

        let mut readers = self.readers.lock();
        let window = readers.window(self.store.prefetch_capacity() as u64, now);
        let (reader, is_new) = readers.reader_of(ino, read, now);
        let is_covered = reader.covers(read);
        let mut kept = reader.record(read, now);
        let is_overrun = !is_covered && reader.has_begun();
        let due = (!is_new || read.start == 0).then(|| reader.begin_refill(window)).flatten();
        let id = reader.id();
        drop(readers);

        // A read that has got ahead of the rest joins their batch, so that no page is read twice and
        // no disk has to go back. A short first read is left to the store, which looks for streaks.
        let joins = is_overrun && (!is_new || read.end - read.start >= LONG_READ);
        let own = if joins { map.addresses() } else { Vec::new() };
        let found = due.as_ref().and_then(locate);
        let (own, refill) = self.start_batch(own, found);

        if due.is_some()
            && let Some(reader) = self.readers.lock().list.iter_mut().find(|old| old.id() == id)
        {
            reader.end_refill(refill);
        }
        kept.extend(own);
        kept
    }

    /// Prefetches the blocks of a read, and as many of the pieces ahead as there is memory for.
    fn start_batch(
        &self,
        mut blocks: Vec<Address>,
        ahead: Option<Located>,
    ) -> (Vec<Prefetched>, Option<Refill>) {
        let own = blocks.len();
        let own_bytes: usize = blocks.iter().map(|block| block.len as usize).sum();
        let ahead = ahead.map(|ahead| {
            let bytes = own_bytes + (ahead.offsets.end - ahead.offsets.start) as usize;
            // Peeling may take more pages than the pieces have bytes.
            (ahead, self.make_room(bytes).min(2 * bytes))
        });
        let Some((ahead, room)) = ahead.filter(|&(_, room)| room > own_bytes) else {
            return (self.store.prefetch(&blocks, MAX_OWN_BYTES), None);
        };

        let Located { offsets, pieces, is_last } = ahead;
        let wanted = if is_last { &pieces[..] } else { up_to_a_seek(&pieces) };
        blocks.extend(wanted.iter().map(|piece| piece.place.address));
        let mut kept = self.store.prefetch(&blocks, room);

        let handles = kept.split_off(own.min(kept.len()));
        let first_left_out = pieces.get(handles.len());
        let end = first_left_out.map_or(offsets.end, |piece| piece.offset);
        let refill = (end > offsets.start).then(|| Refill {
            offsets: offsets.start..end,
            pieces: pieces.iter().map(Piece::offsets).zip(handles).collect(),
            reaches_end: is_last && first_left_out.is_none(),
        });
        (kept, refill)
    }

    /// Forgets readers that have probably stopped, until `bytes` are free or none is left. Returns
    /// how many bytes are free.
    fn make_room(&self, bytes: usize) -> usize {
        loop {
            let room = self.store.prefetch_room();
            if room >= bytes || !self.readers.lock().forget_idle(clock::now()) {
                return room;
            }
        }
    }
}

impl Readers {
    /// The largest window that a reader may have. A lone reader leaves memory for the next. A window
    /// is seldom full, so together they may be a little larger than the memory.
    fn window(&self, capacity: u64, now: Instant) -> u64 {
        let streaming = self.list.iter().filter(|reader| reader.is_streaming(now)).count();
        (capacity * 5 / 4 / streaming.max(1) as u64).min(capacity / 2)
    }

    /// The reader that a read belongs to, and whether that is a new one.
    fn reader_of(
        &mut self,
        ino: Ino,
        read: &Range<u64>,
        now: Instant,
    ) -> (&mut SequentialReader, bool) {
        let index = self.list.iter().position(|reader| reader.is_continued_by(ino, read));
        let reader = index.and_then(|index| self.list.remove(index)).unwrap_or_else(|| {
            if self.list.len() == MAX_READERS {
                // Random reads must not push out a reader that is only slow.
                let is_spare = |old: &SequentialReader| !old.holds_memory() || old.is_idle(now);
                self.list.remove(self.list.iter().rposition(is_spare).unwrap_or(MAX_READERS - 1));
            }
            self.last_id += 1;
            SequentialReader::new(self.last_id, ino, read.start, now)
        });
        self.list.push_front(reader);
        (&mut self.list[0], index.is_none())
    }

    /// Forgets the oldest idle reader that holds memory. Returns whether there was one.
    fn forget_idle(&mut self, now: Instant) -> bool {
        let index = self.list.iter().rposition(|old| old.holds_memory() && old.is_idle(now));
        index.and_then(|index| self.list.remove(index)).is_some()
    }
}

/// The pieces before the last jump in the log, if those hold at least half of the bytes. A batch that
/// ends where the disks would have to seek anyway adds no seek.
fn up_to_a_seek(pieces: &[Piece]) -> &[Piece] {
    let (Some(first), Some(last)) = (pieces.first(), pieces.last()) else { return pieces };
    let jumps = |pair: &[Piece]| {
        let (from, to) = (pair[0].place.address, pair[1].place.address);
        from.segment != to.segment
            || !(from.stripe.start..=from.stripe.end()).contains(&to.stripe.start)
    };
    let middle = first.offset.midpoint(last.offsets().end);
    let count = pieces.windows(2).rposition(jumps).map(|before| before + 1);
    count.filter(|&count| pieces[count].offset >= middle).map_or(pieces, |count| &pieces[..count])
}
