//! Turning buffered bytes into stripes, blocks and extents.

use super::blocks::Block;
use super::extents::Extent;
use super::state::State;
use super::{Fs, Ino, Result};
use crate::store::{Store, Stream};

/// The buffer may hold this many stripes, so that a few files can each fill their own.
const STRIPES: usize = 6;

impl State {
    /// Writes one stripe, of up to `len` buffered bytes from a file on.
    fn flush_stripe(&mut self, store: &Store, from: Ino, len: usize) -> Result<()> {
        let mut placed = None;
        store.append(Stream::Fresh, (1, len), |room| {
            let chunks = self.buffer.front(from, room.len as usize);
            let parts = chunks.iter().map(|(_, _, bytes)| bytes.clone()).collect();
            placed = Some((room, chunks));
            parts
        })?;
        let Some((room, chunks)) = placed else {
            return Ok(());
        };
        let (first, mut used) = (self.counters.next_block, 0);
        let touching = |a: &(Ino, u64, bytes::Bytes), b: &(Ino, u64, _)| {
            (a.0, a.1 + a.2.len() as u64) == (b.0, b.1)
        };
        for run in chunks.chunk_by(touching) {
            let (ino, offset) = (run[0].0, run[0].1);
            let len = run.iter().map(|(_, _, bytes)| bytes.len() as u64).sum();
            let (block, address) = (first + used, room.part(used, len));
            self.put_block(&Block { start: block, refs: 1, address });
            self.put_extent(ino, &Extent { offset, len, block });
            self.buffer.remove(ino, &(offset..offset + len));
            used += len;
        }
        self.counters.next_block += used;
        self.put_manifest(room, std::iter::once(first..first + used).collect());
        Ok(())
    }

    pub fn flush_all(&mut self, store: &Store) -> Result<()> {
        while !self.buffer.is_empty() {
            self.flush_stripe(store, Ino(0), self.buffer.bytes())?;
        }
        Ok(())
    }

    /// From which file on, and how many bytes, to write now.
    fn ripe(&self, written: Ino, stripe: usize) -> Option<(Ino, usize)> {
        let (buffer, most) = (&self.buffer, (STRIPES * stripe).min(32 << 20));
        if buffer.bytes_of(written) >= stripe {
            return Some((written, stripe));
        }
        let crowded = buffer.weight() > most || buffer.overwritten > 2 * most;
        (crowded && !buffer.is_empty()).then(|| (Ino(0), buffer.bytes()))
    }
}

impl Fs {
    /// Writes the stripes that a write to a file has filled. Waits while the drives are behind.
    pub(super) fn flush_ripe(&self, written: Ino) -> Result<()> {
        let stripe = self.store.stripe_capacity(Stream::Fresh);
        while self.state.read().ripe(written, stripe).is_some() {
            self.store.throttle()?;
            let mut state = self.state.write();
            if let Some((from, len)) = state.ripe(written, stripe) {
                state.flush_stripe(&self.store, from, len)?;
                self.gauges.lock().pending = state.pending();
            }
        }
        Ok(())
    }
}
