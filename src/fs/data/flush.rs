//! Turning buffered bytes into stripes, blocks and extents.

use tracing::debug_span;

use super::buffer::WriteBuffer;
use super::plan::{Run, StripePlan};
use super::sweep::FlushRequest;
use crate::fs::blocks::NewStripe;
use crate::fs::error::Result;
use crate::fs::format::{Counters, Extent};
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

    /// Empties the buffer, and compresses nothing. On failure, what has not been appended stays buffered.
    pub fn all(&mut self) -> Result<()> {
        while !self.buffer.is_empty() {
            let stripe_bytes = self.store.stripe_capacity(Stream::Fresh);
            let request = FlushRequest::everything(self.buffer);
            self.stripe(StripePlan::new(request, self.buffer, stripe_bytes))?;
        }
        Ok(())
    }

    /// Appends one stripe, which may hold fewer bytes than were planned.
    pub fn stripe(&mut self, plan: StripePlan) -> Result<()> {
        let _span = debug_span!("flush_stripe", buffered = self.buffer.bytes()).entered();
        self.buffer.set_backlog(self.store.free_space().backlog as usize);

        let planned = plan.confirm(self.buffer);
        let Some(least) = planned.first().map(Run::least_stored_len) else {
            return Ok(());
        };
        let wanted: u64 = planned.iter().map(Run::stored_len).sum();

        let (mut appended, mut runs) = (None, Vec::new());
        self.store.append(Stream::Fresh, (least as usize, wanted as usize), |allocation| {
            let mut used = 0;
            runs.extend(planned.into_iter().map_while(|run| {
                run.fit(u64::from(allocation.len) - used).inspect(|run| used += run.stored_len())
            }));
            appended = Some(allocation.part(0, used));
            runs.iter().flat_map(Run::stored).cloned().collect()
        })?;
        let address = appended.expect("a successful append fills its stripe");

        let mut stripe = NewStripe::new(address, self.counters);
        for run in runs {
            let block = stripe.add_block((self.tree, self.counters), run.stored_len(), run.len());
            let extent = Extent { offset: run.offsets.start, len: run.len(), block };
            put_new(self.tree, self.counters, extent.key(run.ino), extent.encode());
            self.buffer.remove_flushed(run.ino, &run.offsets);
        }
        stripe.finish(self.tree);
        Ok(())
    }
}
