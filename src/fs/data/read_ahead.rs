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
use crate::store::{Prefetched, Store};
use crate::sync::Mutex;

/// How many readers are tracked. Every read that continues none begins one.
const MAX_READERS: usize = 64;
/// The most memory for fetching the pages of a read that has not been read ahead, in one batch.
const MAX_CATCH_UP: usize = 4 << 20;

/// Decides what to read ahead. It affects only speed.
pub struct ReadAhead {
    store: Arc<Store>,
    readers: Mutex<Readers>,
}

/// Where the front of a range of a file is stored.
pub struct Located {
    pub pieces: Vec<Piece>,
    /// The offset at which that front ends.
    pub end: u64,
    /// The file has nothing beyond it.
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
        let has_overrun = !is_covered && !is_new && reader.has_begun();
        let due = (!is_new || read.start == 0).then(|| reader.begin_refill(window)).flatten();
        let id = reader.id();
        drop(readers);

        // Going through the cache keeps this read from asking for what another is reading ahead.
        if has_overrun {
            kept.extend(self.store.prefetch(&map.addresses(), MAX_CATCH_UP));
        }
        if let Some(offsets) = due {
            let refill = locate(&offsets).and_then(|found| self.refill(offsets, found));
            if let Some(reader) = self.readers.lock().list.iter_mut().find(|r| r.id() == id) {
                reader.end_refill(refill);
            }
        }
        kept
    }

    /// Starts one batch for a reader, with as many of the pieces as there is memory for.
    fn refill(&self, offsets: Range<u64>, found: Located) -> Option<Refill> {
        let Located { pieces, end, is_last } = found;
        let wanted = if is_last { &pieces[..] } else { up_to_a_seek(&pieces) };

        // Peeling may take more pages than the pieces have bytes.
        let bytes = (offsets.end - offsets.start) as usize;
        let room = self.make_room(bytes).min(2 * bytes);
        let addresses: Vec<_> = wanted.iter().map(|piece| piece.address).collect();
        let handles = self.store.prefetch(&addresses, room);

        let first_left_out = pieces.get(handles.len());
        let end = first_left_out.map_or(end, |piece| piece.offset);
        (end > offsets.start).then(|| Refill {
            offsets: offsets.start..end,
            pieces: pieces.iter().map(Piece::offsets).zip(handles).collect(),
            reaches_end: is_last && first_left_out.is_none(),
        })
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
    /// The largest window that a reader may have. A lone reader leaves memory for the next.
    fn window(&self, capacity: u64, now: Instant) -> u64 {
        let streaming = self.list.iter().filter(|reader| reader.is_streaming(now)).count();
        capacity / streaming.max(2) as u64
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
        let (from, to) = (pair[0].address, pair[1].address);
        from.segment != to.segment
            || !(from.stripe.start..=from.stripe.end()).contains(&to.stripe.start)
    };
    let middle = first.offset.midpoint(last.offsets().end);
    let count = pieces.windows(2).rposition(jumps).map(|before| before + 1);
    count.filter(|&count| pieces[count].offset >= middle).map_or(pieces, |count| &pieces[..count])
}
