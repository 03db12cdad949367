//! A mutex and a reader-writer lock that know their place in the order.

use std::ops::{Deref, DerefMut};

use super::held::Held;
use super::order::Rank;
use super::thread::scheduling_point;
#[cfg(test)]
use crate::clock::tasks::{self, Signal};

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
    #[cfg(test)]
    released: Signal,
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
        Guard::acquire(self.rank, &self.inner, |lock| lock.lock(), |lock| lock.try_lock())
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        scheduling_point();
        Some(Guard::new(&self.inner, self.inner.try_lock()?, Held::new(self.rank)))
    }

    pub fn is_locked(&self) -> bool {
        scheduling_point();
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
        Guard::acquire(self.rank, &self.inner, |lock| lock.read(), |lock| lock.try_read())
    }

    pub fn write(&self) -> WriteGuard<'_, T> {
        Guard::acquire(self.rank, &self.inner, |lock| lock.write(), |lock| lock.try_write())
    }
}

#[cfg_attr(not(test), expect(unused_variables, reason = "some arguments serve the race tests"))]
impl<G> Guard<G> {
    fn new<L>(lock: &L, inner: G, held: Held) -> Self {
        Self {
            inner,
            _held: held,
            #[cfg(test)]
            released: Signal::of(lock),
        }
    }

    /// Checks the order, and waits for the lock. A task of a race test must not block the real
    /// thread, so it repeats `try_take` instead, each time that the lock is released.
    fn acquire<'a, L>(
        rank: Rank,
        lock: &'a L,
        take: impl FnOnce(&'a L) -> G,
        try_take: impl Fn(&'a L) -> Option<G>,
    ) -> Self {
        let held = Held::in_order(rank);
        #[cfg(test)]
        if tasks::is_running() {
            let inner = tasks::wait(Signal::of(lock), None, || try_take(lock));
            return Self::new(lock, inner.expect("the wait has no limit"), held);
        }
        Self::new(lock, take(lock), held)
    }
}

#[cfg(test)]
impl<G> Drop for Guard<G> {
    fn drop(&mut self) {
        self.released.wake();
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
