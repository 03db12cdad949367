//! The one way in which files are changed.

use std::sync::Arc;

use super::admission::{Admission, Demand, Reclaim};
use super::checkpointer::Checkpointer;
use super::shared::SharedState;
use super::state::State;
use super::transaction::Txn;
use crate::fs::error::Result;
use crate::store::Store;
use crate::sync::ReadGuard;

/// Runs transactions, one at a time.
pub struct Transactions {
    store: Arc<Store>,
    state: Arc<SharedState>,
    admission: Admission,
}

impl Transactions {
    /// `reclaimer` is what a change waits for when the pool is full.
    pub fn new(
        store: Arc<Store>,
        state: Arc<SharedState>,
        checkpointer: Arc<Checkpointer>,
        reclaimer: Arc<dyn Reclaim>,
    ) -> Self {
        let admission = Admission::new(store.clone(), state.clone(), checkpointer, reclaimer);
        Self { store, state, admission }
    }

    /// Locks the state for reading. No transaction runs until the guard is dropped.
    pub fn read(&self) -> ReadGuard<'_, State> {
        self.state.read()
    }

    /// Runs a change once there is space for it. If it fails, nothing has changed.
    pub fn run<T>(&self, demand: Demand, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        let mut state = self.admission.admit(demand)?;
        let result = Txn::run(&mut state, &self.store, change)?;

        self.state.record_change(&state, demand != Demand::Upkeep);
        Ok(result)
    }
}
