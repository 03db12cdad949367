//! Giving back the space of deleted snapshots.

use std::sync::Arc;

use tracing::debug_span;

use crate::fs::error::Result;
use crate::fs::format::ChangeKey;
use crate::fs::txn::{Demand, Transactions, Txn};

/// Drops the versions that deleted snapshots have left, on the thread of whoever asks.
///
/// A deleted snapshot stays listed in the tree until that is done, so the work goes on after a
/// failure or a crash. Several threads may do it at once.
#[derive(Clone)]
pub struct Expirer {
    transactions: Arc<Transactions>,
}

impl Expirer {
    pub fn new(transactions: Arc<Transactions>) -> Self {
        Self { transactions }
    }

    /// Returns how many bytes of file data this thread has freed.
    pub fn expire_all(&self) -> Result<u64> {
        let mut freed = 0;
        while self.transactions.peek().counters().snapshots().has_deleted {
            match self.transactions.read(|state| state.catalog().first_deleted())? {
                Some(number) => freed += self.expire(number)?,
                None => self.run(|txn| txn.catalog_mut().forget_deleted(None))?,
            }
        }
        Ok(freed)
    }

    fn expire(&self, deleted: u32) -> Result<u64> {
        let _span = debug_span!("expire", snapshot = deleted).entered();
        let held = |txn: &Txn| txn.counters().snapshots().held_bytes;

        let (mut freed, mut next) = (0, Some(ChangeKey::first(deleted)));
        while let Some(from) = next {
            let step_freed;
            (next, step_freed) = self.run(|txn| {
                let before = held(txn);
                let next = txn.history_mut().expire(deleted, &from)?;
                Ok((next, before - held(txn)))
            })?;
            freed += step_freed;
        }
        Ok(freed)
    }

    fn run<T>(&self, step: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.transactions.run_even_if_restoring(Demand::Shrink, step)
    }
}
