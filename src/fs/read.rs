//! Reading a file's bytes, finding its holes, and reading ahead of those who stream it.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use rangemap::RangeSet;

use super::extents::BATCH;
use super::state::State;
use super::{Fs, Ino, Result};
use crate::drive::Buffer;
use crate::store::Address;

const READERS: usize = 16;
/// A stream gets read-ahead once it has read this much, and then up to four times what it has.
const STREAMING: u64 = 96 << 10;
/// A stripe is read ahead whole if at least this much of it is about to be wanted.
const WORTH_A_STRIPE: u64 = 192 << 10;
/// How many pieces of one read are under way at once.
const AT_ONCE: usize = 64;

/// The streams seen lately, most recent first.
#[derive(Default)]
pub(super) struct Readers(VecDeque<Stream>);

struct Stream {
    ino: Ino,
    next: u64,
    read: u64,
    /// Up to where it has been read ahead.
    ahead: u64,
}

impl Readers {
    /// Notes a read, and returns what to read ahead now.
    fn follow(&mut self, ino: Ino, range: &Range<u64>, most: u64) -> Option<Range<u64>> {
        let len = range.end - range.start;
        // The kernel has several requests out at once, and they may overtake each other.
        let continues = |s: &Stream| s.ino == ino && s.next.abs_diff(range.start) <= 4 * len;
        let known = self.0.iter().position(continues).and_then(|index| self.0.remove(index));
        let is_new = known.is_none() && range.start > 0;
        let mut stream = known.unwrap_or(Stream { ino, next: 0, read: 0, ahead: range.start });
        stream.next = stream.next.max(range.end);
        stream.read += len;
        let window = (4 * stream.read).min(most);
        let due =
            !is_new && stream.read >= STREAMING && stream.ahead < stream.next + window * 3 / 4;
        let ahead = due.then(|| stream.ahead.max(range.start)..stream.next + window);
        stream.ahead = ahead.as_ref().map_or(stream.ahead, |ahead| ahead.end);
        self.0.truncate(READERS - 1);
        self.0.push_front(stream);
        ahead
    }
}

/// Where the bytes of a range are.
#[derive(PartialEq)]
struct Map {
    range: Range<u64>,
    stored: Vec<(u64, Address)>,
    buffered: Vec<(u64, Bytes)>,
}

impl Map {
    fn holes(&self) -> Vec<Range<u64>> {
        let stored = self.stored.iter().map(|&(at, address)| at..at + u64::from(address.len));
        let buffered = self.buffered.iter().map(|(at, bytes)| *at..at + bytes.len() as u64);
        let pieces = stored.chain(buffered);

        let filled: u64 = pieces.clone().map(|piece| piece.end - piece.start).sum();
        let is_full = filled == self.range.end - self.range.start;
        if is_full { Vec::new() } else { uncovered(&self.range, pieces) }
    }
}

/// The parts of a range that are in none of the pieces.
fn uncovered(range: &Range<u64>, pieces: impl Iterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    pieces.collect::<RangeSet<_>>().gaps(range).collect()
}

impl State {
    fn map(&self, ino: Ino, offset: u64, len: u64) -> Result<Map> {
        let size = self.inode(ino)?.require_file()?.size;
        let range = offset.min(size)..offset.saturating_add(len).min(size);
        let buffered: Vec<_> = self.buffer.within(ino, &range).collect();

        // Buffered bytes can be read even if the tree has a gap where their extents will go.
        let stored = self.locate(ino, &range).or_else(|_| {
            let taken = buffered.iter().map(|(at, bytes)| *at..at + bytes.len() as u64);
            let rest = uncovered(&range, taken).into_iter().map(|part| self.locate(ino, &part));
            rest.collect::<Result<Vec<_>>>().map(|parts| parts.concat())
        })?;
        Ok(Map { range, stored, buffered })
    }

    /// The first stretch of stored or buffered bytes that ends after `offset`.
    fn next_data(&self, ino: Ino, range: &Range<u64>) -> Result<Option<Range<u64>>> {
        let extents = self.extents(ino, range, BATCH)?;
        let stored = extents.chunk_by(|a, b| a.end() == b.offset).next();
        let stored = stored.map(|run| (run[0].offset, run[run.len() - 1].end()));
        let buffered = self.buffer.within(ino, range).next();
        let buffered = buffered.map(|(offset, bytes)| (offset, offset + bytes.len() as u64));
        let first = stored.into_iter().chain(buffered).min();
        Ok(first.map(|(start, end)| start.max(range.start)..end.min(range.end)))
    }
}

impl Fs {
    /// Shorter than `len` only at the file's end.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.gauges.lock().requests += 1;
        let mut map = self.state.read().map(ino, offset, len as u64)?;
        self.read_ahead(ino, &map.range);
        loop {
            map.holes().into_iter().for_each(|hole| self.mappings.lock().note_hole(ino, hole));
            let error = match self.assemble(&map) {
                Ok(bytes) => return Ok(bytes),
                Err(error) => error,
            };
            // The blocks may have been moved or overwritten, and their segment deleted.
            let now = self.state.read().map(ino, offset, len as u64)?;
            if now.stored == map.stored {
                return Err(error);
            }
            map = now;
        }
    }

    fn assemble(&self, map: &Map) -> Result<Bytes> {
        let mut pieces = map.buffered.clone();
        for stored in map.stored.chunks(AT_ONCE) {
            let reads = stored.iter().map(|&(at, address)| (at, self.store.begin_read(address)));
            for (offset, reading) in reads.collect::<Vec<_>>() {
                pieces.push((offset, reading.finish()?));
            }
        }
        let len = (map.range.end - map.range.start) as usize;
        if let Some((_, whole)) = pieces.pop_if(|(_, bytes)| bytes.len() == len) {
            return Ok(whole);
        }
        Buffer::build(len, |out| {
            if pieces.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() < len {
                out.fill(0);
            }
            for (offset, bytes) in &pieces {
                out[(offset - map.range.start) as usize..][..bytes.len()].copy_from_slice(bytes);
            }
            Ok(())
        })
    }

    fn read_ahead(&self, ino: Ino, read: &Range<u64>) {
        let most = self.store.tuning().read_cache as u64 / 5;
        let Some(ahead) = self.readers.lock().follow(ino, read, most) else {
            return;
        };
        // A failure here is met again by the read that needs these bytes.
        let pieces = self.state.read().locate(ino, &ahead).unwrap_or_default();
        self.prefetch(pieces.into_iter().map(|(_, address)| address).collect());
    }

    /// Begins to read the stripes that hold enough of these blocks, in the order first met.
    pub(super) fn prefetch(&self, addresses: Vec<Address>) {
        let mut stripes: Vec<(Address, u64)> = Vec::new();
        for address in addresses {
            let same = |a: &Address| (a.segment, a.stripe) == (address.segment, address.stripe);
            match stripes.iter_mut().rev().take(READERS).find(|(known, _)| same(known)) {
                Some((_, bytes)) => *bytes += u64::from(address.len),
                None => stripes.push((address, address.len.into())),
            }
        }
        let worthwhile = stripes.into_iter().filter(|&(_, bytes)| bytes >= WORTH_A_STRIPE);
        worthwhile.take(READERS / 2).for_each(|(address, _)| self.store.prefetch(address));
    }

    /// The first offset from `offset` on that is not in a hole; `None` if there is none.
    pub fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        let dirty = self.maybe_dirty(ino);
        let state = self.state.read();
        let size = state.inode(ino)?.require_file()?.size;

        let stored = state.next_data(ino, &(offset..size))?;
        let data = stored.into_iter().chain(dirty.into_iter().find(|pages| pages.end > offset));
        Ok(data.map(|data| data.start.max(offset)).min().filter(|&start| start < size))
    }

    /// The first offset from `offset` on that is in a hole or at the end; `None` past the end.
    pub fn seek_hole(&self, ino: Ino, mut offset: u64) -> Result<Option<u64>> {
        let dirty = self.maybe_dirty(ino);
        let state = self.state.read();
        let file = state.inode(ino)?.require_file()?;
        if offset >= file.size {
            return Ok(None);
        }
        if file.stored == file.size && !file.trimming {
            return Ok(Some(file.size));
        }

        loop {
            offset = dirty.get(&offset).map_or(offset, |pages| pages.end.min(file.size));
            match state.next_data(ino, &(offset..file.size))? {
                Some(data) if data.start == offset => offset = data.end,
                _ => return Ok(Some(offset)),
            }
        }
    }
}
