//! Giving back the space of deleted snapshots.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tracing::debug_span;

use crate::fs::error::Result;
use crate::fs::history::Expiry;
use crate::fs::txn::{Demand, Transactions, Txn};

/// Drops the versions that deleted snapshots have left, on the thread of whoever asks.
///
/// A deleted snapshot stays listed in the tree until that is done, so the work goes on after a
/// failure or a crash. Several threads may do it at once.
#[derive(Clone)]
pub struct Expirer {
    transactions: Arc<Transactions>,
    /// The bytes of file data that have been freed since the pool was opened.
    freed: Arc<AtomicU64>,
}

impl Expirer {
    pub fn new(transactions: Arc<Transactions>) -> Self {
        Self { transactions, freed: Arc::default() }
    }

    /// One that runs other transactions, and counts together with this one.
    pub fn with(&self, transactions: Arc<Transactions>) -> Self {
        Self { transactions, freed: self.freed.clone() }
    }

    pub fn bytes_freed(&self) -> u64 {
        self.freed.load(Relaxed)
    }

    pub fn expire_all(&self) -> Result<()> {
        while self.transactions.peek().counters().snapshots().has_deleted {
            let _span = debug_span!("expire").entered();
            let mut next = self.transactions.read(|state| Expiry::begin(state.catalog()))?;
            if next.is_none() {
                self.run(|txn| txn.catalog_mut().forget_deleted(0..0))?;
            }
            while let Some(expiry) = next {
                next = self.run(|txn| self.step(txn, &expiry))?;
            }
        }
        Ok(())
    }

    fn step(&self, txn: &mut Txn, expiry: &Expiry) -> Result<Option<Expiry>> {
        let held = |txn: &Txn| txn.counters().snapshots().held_bytes;
        let before = held(txn);
        let next = txn.history_mut().expire(expiry)?;
        self.freed.fetch_add(before - held(txn), Relaxed);
        Ok(next)
    }

    fn run<T>(&self, step: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.transactions.run_even_if_restoring(Demand::Shrink, step)
    }
}
