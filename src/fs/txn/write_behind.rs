//! Flushing the write buffer between commits.

use std::sync::Arc;

use tracing::debug_span;

use super::shared::SharedState;
use super::state::State;
use crate::fs::data::{FlushRequest, StripePlan};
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
/// How often the buffer is compressed before it is emptied. Each round takes what was written during
/// the one before. After the first, large writes wait, since they could outrun zstd for ever.
const MOST_ROUNDS: usize = 4;

/// Appends buffered bytes to the store, on the thread of the writer who filled the buffer.
///
/// If the drives are behind, it waits for them before it locks the state. That slows the writers of
/// large files to the speed of the drives, and holds up neither readers nor those who save a small
/// file meanwhile. It compresses without the lock too.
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
        if len >= LARGE_WRITE && self.state.summary().is_draining {
            drop(self.store.take_turn());
        }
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
        // A writer may fill one stripe while the one before is being compressed.
        let stripes = if self.store.compression().level().is_some() { 2 } else { 1 };
        let buffer = state.buffer();
        let must_wait =
            buffer.bytes_of(ino) >= stripes * self.stripe_bytes() || buffer.cost() > limit;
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
        while next(&self.state.peek()).is_some()
            && let Some(turn) = take_turn()
        {
            if let Err(error) = turn.map_err(Error::from).and_then(|it| self.flush_next(&it, &next))
            {
                return tracing::debug!("buffered writes have to wait: {error}");
            }
        }
    }

    pub fn flush_all(&self) -> Result<()> {
        let turn = self.store.take_turn()?;
        self.flush_compressed(&turn)?;
        if self.state.peek().buffer().is_empty() {
            return Ok(());
        }
        self.throttle()?;
        self.under_lock(&turn, |state| state.flush(&self.store).all())
    }

    /// If the pool compresses, appends nearly all of the buffer. Whoever is about to empty the buffer
    /// under the lock calls this first, since what is left by then is stored as it is.
    pub(super) fn flush_compressed(&self, turn: &AppendTurn) -> Result<()> {
        if self.store.compression().level().is_none() {
            return Ok(());
        }
        let flushed = self.flush_in_rounds(turn);
        self.state.set_draining(false);
        flushed
    }

    fn flush_in_rounds(&self, turn: &AppendTurn) -> Result<()> {
        let everything = |state: &State| Some(FlushRequest::everything(state.buffer()));
        for round in 0..MOST_ROUNDS {
            let mut left = self.state.peek().buffer().bytes() as u64;
            if round > 0 && left < self.store.tuning().frame_bytes as u64 {
                break;
            }
            self.state.set_draining(round > 0);
            while left > 0 {
                let flushed = self.flush_next(turn, everything)?;
                left = if flushed == 0 { 0 } else { left.saturating_sub(flushed) };
            }
        }
        Ok(())
    }

    /// Appends the stripe that is `next`, unless another writer has flushed it in the meantime. Returns
    /// how many bytes were planned for it.
    fn flush_next(
        &self,
        turn: &AppendTurn,
        next: impl Fn(&State) -> Option<FlushRequest>,
    ) -> Result<u64> {
        if next(&self.state.peek()).is_none() {
            return Ok(0);
        }
        self.throttle()?;

        let state = self.state.peek();
        let plan = next(&state).map(|it| StripePlan::new(it, state.buffer(), self.stripe_bytes()));
        drop(state);
        let Some(mut plan) = plan else { return Ok(0) };

        if let Some(level) = self.store.compression().level() {
            let frame_bytes = self.store.tuning().frame_bytes as u64;
            debug_span!("compress").in_scope(|| plan.compress(level, frame_bytes));
        }
        let bytes = plan.bytes();
        self.under_lock(turn, |state| state.flush(&self.store).stripe(plan)).map(|()| bytes)
    }

    fn throttle(&self) -> Result<()> {
        Ok(debug_span!("throttle").in_scope(|| self.store.throttle())?)
    }

    fn under_lock(
        &self,
        _: &AppendTurn,
        flush: impl FnOnce(&mut State) -> Result<()>,
    ) -> Result<()> {
        let mut state = self.state.write();
        let flushed = self.state.loader().without_waiting(|| flush(&mut state));
        self.state.record_written(&state);
        flushed
    }
}
