//! Turning buffered bytes into stripes, blocks and extents.

use tracing::debug_span;

use super::buffer::{Chunk, WriteBuffer};
use crate::fs::blocks::NewStripe;
use crate::fs::error::Result;
use crate::fs::format::{Counters, Extent, Ino};
use crate::store::{Store, Stream};
use crate::tree::Tree;

/// The buffer may hold this many stripes, so that a few files can each fill one of their own.
const MAX_BUFFERED_STRIPES: usize = 6;
/// The limit on the buffer where stripes are very large.
const MAX_BUFFERED_BYTES: usize = 32 << 20;

/// Which buffered bytes to put in the next stripe.
#[derive(Clone, Copy)]
pub struct FlushRequest {
    /// Bytes are taken from this file, and then from those with higher numbers.
    first_file: Ino,
    max_bytes: usize,
}

impl FlushRequest {
    /// The stripe that is due after a write to a file, if any is.
    pub fn due(buffer: &WriteBuffer, written: Ino, stripe_bytes: usize) -> Option<Self> {
        if buffer.bytes_of(written) >= stripe_bytes {
            return Some(Self { first_file: written, max_bytes: stripe_bytes });
        }

        let limit = (MAX_BUFFERED_STRIPES * stripe_bytes).min(MAX_BUFFERED_BYTES);
        let is_over_limit = buffer.cost() > limit || buffer.overwritten() > 2 * limit;
        (is_over_limit && !buffer.is_empty()).then(|| Self::any_files(buffer))
    }

    fn any_files(buffer: &WriteBuffer) -> Self {
        Self { first_file: Ino(0), max_bytes: buffer.bytes() }
    }
}

/// Moves bytes from the write buffer to the store.
///
/// This changes no file's contents, and it needs no transaction: once the store has taken a stripe,
/// nothing that follows can fail.
pub struct Flush<'a> {
    store: &'a Store,
    tree: &'a mut Tree,
    buffer: &'a mut WriteBuffer,
    counters: &'a mut Counters,
}

impl<'a> Flush<'a> {
    pub fn new(
        store: &'a Store,
        tree: &'a mut Tree,
        buffer: &'a mut WriteBuffer,
        counters: &'a mut Counters,
    ) -> Self {
        Self { store, tree, buffer, counters }
    }

    /// Empties the buffer. On failure, what has not been appended stays buffered.
    pub fn all(&mut self) -> Result<()> {
        while !self.buffer.is_empty() {
            self.stripe(FlushRequest::any_files(self.buffer))?;
        }
        Ok(())
    }

    /// Appends one stripe, which may hold fewer bytes than were requested.
    pub fn stripe(&mut self, request: FlushRequest) -> Result<()> {
        let _span = debug_span!("flush_stripe", buffered = self.buffer.bytes()).entered();

        let mut appended = None;
        self.store.append(Stream::Fresh, (1, request.max_bytes), |allocation| {
            let chunks = self.buffer.front(request.first_file, allocation.len as usize);
            let parts = chunks.iter().map(|(_, chunk)| chunk.bytes.clone()).collect();
            appended = Some((allocation.part(0, total_len(&chunks)), chunks));
            parts
        })?;
        let (address, chunks) = appended.expect("a successful append fills its stripe");

        // Chunks that follow each other in a file become one block and one extent.
        let mut stripe = NewStripe::new(address, self.counters);
        for run in
            chunks.chunk_by(|(a_ino, a), (b_ino, b)| a_ino == b_ino && a.offsets().end == b.offset)
        {
            let ((ino, first), len) = (&run[0], total_len(run));
            let extent =
                Extent { offset: first.offset, len, block: stripe.add_block(self.tree, len) };
            self.tree.put(extent.key(*ino), extent.encode());

            let removed = self.buffer.remove(*ino, &extent.offsets());
            assert_eq!(removed, len, "{extent:?} of {ino:?} does not match the buffered bytes");
        }
        stripe.finish(self.tree);
        Ok(())
    }
}

fn total_len(chunks: &[(Ino, Chunk)]) -> u64 {
    chunks.iter().map(|(_, chunk)| chunk.bytes.len() as u64).sum()
}
