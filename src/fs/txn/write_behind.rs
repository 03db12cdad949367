//! Flushing the write buffer between commits.

use std::sync::Arc;

use tracing::debug_span;

use super::shared::SharedState;
use super::state::State;
use crate::fs::data::FlushRequest;
use crate::fs::error::Result;
use crate::fs::format::Ino;
use crate::store::{Store, Stream};

/// Appends buffered bytes to the store, on the thread of the writer who filled the buffer.
///
/// If the drives are behind, it waits for them before it locks the state. That slows writers to the
/// speed of the drives without holding up readers.
#[derive(Clone)]
pub struct WriteBehind {
    store: Arc<Store>,
    state: Arc<SharedState>,
}

impl WriteBehind {
    pub fn new(store: Arc<Store>, state: Arc<SharedState>) -> Self {
        Self { store, state }
    }

    /// Appends the stripes that are due after a write to a file. What cannot be appended stays
    /// buffered, and a later write or commit reports the error.
    pub fn after_write(&self, written: Ino) {
        if let Err(error) = self.flush_due(written) {
            tracing::debug!("buffered writes have to wait: {error}");
        }
    }

    fn flush_due(&self, written: Ino) -> Result<()> {
        let stripe_bytes = self.store.stripe_capacity(Stream::Fresh);
        let due = |state: &State| FlushRequest::due(state.buffer(), written, stripe_bytes);

        while due(&self.state.read()).is_some() {
            self.throttle()?;

            // Another writer may have flushed the stripe in the meantime.
            let mut state = self.state.write();
            if let Some(request) = due(&state) {
                state.flush(&self.store).stripe(request)?;
                self.state.record_written(&state);
            }
        }
        Ok(())
    }

    pub(super) fn flush_all(&self) -> Result<()> {
        self.throttle()?;

        let mut state = self.state.write();
        let flushed = state.flush(&self.store).all();
        self.state.record_written(&state);
        flushed
    }

    fn throttle(&self) -> Result<()> {
        Ok(debug_span!("throttle").in_scope(|| self.store.throttle())?)
    }
}
