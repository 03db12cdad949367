//! Flushing the write buffer between commits.

use std::sync::Arc;

use tracing::debug_span;

use super::shared::SharedState;
use super::state::State;
use crate::fs::data::FlushRequest;
use crate::fs::error::{Error, Result};
use crate::fs::format::Ino;
use crate::store::{self, AppendTurn, Store, Stream};

/// Once the buffer holds this much, every large write has to wait for the drives.
const LIMIT_FOR_LARGE_WRITES: usize = 52 << 20;
/// And from here on, so has every small one.
const LIMIT_FOR_SMALL_WRITES: usize = 60 << 20;
/// Writes of at least this size leave part of the buffer to smaller ones, which then need not wait
/// for the drives behind a copy.
pub(super) const LARGE_WRITE: u64 = 64 << 10;

/// Appends buffered bytes to the store, on the thread of the writer who filled the buffer.
///
/// If the drives are behind, it waits for them before it locks the state. That slows the writers of
/// large files to the speed of the drives, and holds up neither readers nor those who save a small
/// file meanwhile.
#[derive(Clone)]
pub struct WriteBehind {
    store: Arc<Store>,
    state: Arc<SharedState>,
}

impl WriteBehind {
    pub fn new(store: Arc<Store>, state: Arc<SharedState>) -> Self {
        Self { store, state }
    }

    /// Holds a write of `len` bytes back while a stripe of its file is due, or the buffer is too full.
    pub fn before_write(&self, ino: Ino, len: u64) {
        let limit =
            if len >= LARGE_WRITE { LIMIT_FOR_LARGE_WRITES } else { LIMIT_FOR_SMALL_WRITES };
        self.flush_while(|state| self.overdue(state, ino, limit), || Some(self.store.take_turn()));
    }

    /// Appends the stripes that are due after a write, unless another thread is appending. So at most
    /// one thread waits here, however many writes have been answered.
    pub fn after_write(&self, ino: Ino) {
        self.flush_while(|state| self.due(state, ino), || self.store.try_take_turn());
    }

    fn due(&self, state: &State, written: Ino) -> Option<FlushRequest> {
        FlushRequest::due(state.buffer(), written, self.stripe_bytes())
    }

    fn overdue(&self, state: &State, ino: Ino, limit: usize) -> Option<FlushRequest> {
        let buffer = state.buffer();
        let must_wait = buffer.bytes_of(ino) >= self.stripe_bytes() || buffer.cost() > limit;
        must_wait.then(|| self.due(state, ino)).flatten()
    }

    fn stripe_bytes(&self) -> usize {
        self.store.stripe_capacity(Stream::Fresh)
    }

    /// What cannot be appended stays buffered, and a later write or commit reports the error.
    fn flush_while<'a>(
        &self,
        next: impl Fn(&State) -> Option<FlushRequest>,
        take_turn: impl Fn() -> Option<store::Result<AppendTurn<'a>>>,
    ) {
        let is_due = || next(&self.state.peek()).is_some();
        while is_due()
            && let Some(turn) = take_turn()
        {
            // Another writer may have flushed the stripe in the meantime.
            let flushed = turn.map_err(Error::from).and_then(|turn| match is_due() {
                true => self.flush(&turn, |state| match next(state) {
                    Some(request) => state.flush(&self.store).stripe(request),
                    None => Ok(()),
                }),
                false => Ok(()),
            });

            if let Err(error) = flushed {
                return tracing::debug!("buffered writes have to wait: {error}");
            }
        }
    }

    pub fn flush_all(&self) -> Result<()> {
        self.flush(&self.store.take_turn()?, |state| state.flush(&self.store).all())
    }

    fn flush(&self, _: &AppendTurn, flush: impl FnOnce(&mut State) -> Result<()>) -> Result<()> {
        debug_span!("throttle").in_scope(|| self.store.throttle())?;

        let mut state = self.state.write();
        let flushed = self.state.loader().without_waiting(|| flush(&mut state));
        self.state.record_written(&state);
        flushed
    }
}
