//! A mutex and a reader-writer lock that know their place in the order.

use std::ops::{Deref, DerefMut};

use super::held::Held;
use super::order::Rank;

pub struct Mutex<T> {
    rank: Rank,
    inner: parking_lot::Mutex<T>,
}

pub struct RwLock<T> {
    rank: Rank,
    inner: parking_lot::RwLock<T>,
}

/// Holds a lock until it is dropped.
pub struct Guard<G> {
    inner: G,
    _held: Held,
}

pub type MutexGuard<'a, T> = Guard<parking_lot::MutexGuard<'a, T>>;
pub type ReadGuard<'a, T> = Guard<parking_lot::RwLockReadGuard<'a, T>>;
pub type WriteGuard<'a, T> = Guard<parking_lot::RwLockWriteGuard<'a, T>>;

impl<T> Mutex<T> {
    pub const fn new(rank: Rank, value: T) -> Self {
        Self { rank, inner: parking_lot::Mutex::new(value) }
    }

    /// A lock under which no other is taken.
    pub const fn leaf(value: T) -> Self {
        Self::new(Rank::Leaf, value)
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        Guard { _held: Held::in_order(self.rank), inner: self.inner.lock() }
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        Some(Guard { inner: self.inner.try_lock()?, _held: Held::new(self.rank) })
    }

    pub fn is_locked(&self) -> bool {
        self.inner.is_locked()
    }
}

/// The default is a leaf.
impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self::leaf(T::default())
    }
}

impl<T> RwLock<T> {
    pub const fn new(rank: Rank, value: T) -> Self {
        Self { rank, inner: parking_lot::RwLock::new(value) }
    }

    /// A thread must not read twice at once, since a waiting writer would block the second read.
    pub fn read(&self) -> ReadGuard<'_, T> {
        Guard { _held: Held::in_order(self.rank), inner: self.inner.read() }
    }

    pub fn write(&self) -> WriteGuard<'_, T> {
        Guard { _held: Held::in_order(self.rank), inner: self.inner.write() }
    }
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    fn deref(&self) -> &Self::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.inner
    }
}
