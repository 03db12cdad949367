//! The one way in which files are changed.

use std::sync::Arc;

use super::admission::{Admission, Admitted, Applicant, Demand, Reclaim};
use super::checkpointer::Checkpointer;
use super::shared::SharedState;
use super::state::State;
use super::transaction::Txn;
use crate::fs::error::{Error, Result};
use crate::store::Store;
use crate::sync::{Rank, ReadGuard, allow_io_under};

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

    /// See [`SharedState::read`].
    pub fn read<T>(&self, look: impl FnMut(&State) -> Result<T>) -> Result<T> {
        self.state.read(look)
    }

    /// See [`SharedState::peek`].
    pub fn peek(&self) -> ReadGuard<'_, State> {
        self.state.peek()
    }

    /// Runs a change once there is space for it. If it fails, nothing has changed.
    ///
    /// If the change needs a tree node that is not in memory, it is undone, the node is read without
    /// the lock, and the change runs again. So it has to pass on the tree's errors, and must do
    /// nothing that cannot be undone until it has read all that it needs.
    pub fn run<T>(
        &self,
        demand: Demand,
        mut change: impl FnMut(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.run_even_if_restoring(demand, |txn| {
            // Upkeep changes no file, so it does not matter to it which of them are shown.
            let is_restoring = txn.counters().snapshots().restoring.is_some();
            if is_restoring && demand != Demand::Upkeep {
                Err(Error::Restoring)
            } else {
                change(txn)
            }
        })
    }

    /// Like [`Transactions::run`], for changes that know that the live keys may be half rewritten.
    pub fn run_even_if_restoring<T>(
        &self,
        demand: Demand,
        mut change: impl FnMut(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        let mut applicant = Applicant::new(demand);
        let result = self.state.retry(|loader| {
            let mut admitted = self.admission.admit(&mut applicant)?;
            loader.without_waiting(|| self.apply(&mut admitted, demand, &mut change))
        });

        match result {
            Err(Error::NoSpaceForHistory) => self.run_even_if_restoring(Demand::Alter, change),
            result => result,
        }
    }

    /// Runs upkeep that has to see the whole tree at one instant. It reads nodes under the lock, so
    /// every request waits for it, and with it for the drives.
    pub fn run_alone<T>(&self, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        let mut admitted = self.admission.admit(&mut Applicant::new(Demand::Upkeep))?;
        allow_io_under(Rank::FsState, || self.apply(&mut admitted, Demand::Upkeep, change))
    }

    fn apply<T>(
        &self,
        Admitted { state, may_save, .. }: &mut Admitted,
        demand: Demand,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        state.require_unlocked()?;
        if demand == Demand::Snapshot {
            let flushed = state.flush(&self.store).all();
            self.state.record_written(state);
            flushed?;
        }

        let result = Txn::run(state, &self.store, *may_save, change)?;
        self.state.record_change(state, demand != Demand::Upkeep);
        Ok(result)
    }
}
