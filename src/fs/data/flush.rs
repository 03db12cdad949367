//! Turning buffered bytes into stripes, blocks and extents.

use tracing::debug_span;

use super::buffer::{Chunk, WriteBuffer};
use super::sweep::FlushRequest;
use crate::fs::blocks::NewStripe;
use crate::fs::error::Result;
use crate::fs::format::{Counters, Extent, Ino};
use crate::fs::history::put_new;
use crate::store::{Store, Stream};
use crate::tree::Tree;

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
            self.stripe(FlushRequest::everything(self.buffer))?;
        }
        Ok(())
    }

    /// Appends one stripe, which may hold fewer bytes than were requested.
    pub fn stripe(&mut self, request: FlushRequest) -> Result<()> {
        let _span = debug_span!("flush_stripe", buffered = self.buffer.bytes()).entered();
        self.buffer.set_backlog(self.store.free_space().backlog as usize);

        let mut appended = None;
        self.store.append(Stream::Fresh, (1, request.max_bytes()), |allocation| {
            let chunks = request.choose(self.buffer, allocation.len as usize);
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
            put_new(self.tree, self.counters, extent.key(*ino), extent.encode());

            for (_, chunk) in run {
                self.buffer.remove_flushed((*ino, chunk.offset), chunk.bytes.len());
            }
        }
        stripe.finish(self.tree);
        Ok(())
    }
}

fn total_len(chunks: &[(Ino, Chunk)]) -> u64 {
    chunks.iter().map(|(_, chunk)| chunk.bytes.len() as u64).sum()
}
