//! Tighter limits on I/O queues, so that a test can reach them.

use std::cell::Cell;

#[derive(Clone, Copy)]
pub struct Limits {
    /// How many jobs may wait in a queue.
    pub capacity: usize,
    /// How many of a queue's threads the system agrees to start.
    pub threads: usize,
}

thread_local! {
    static LIMITS: Cell<Limits> = const { Cell::new(Limits::NONE) };
}

impl Limits {
    pub const NONE: Self = Self { capacity: usize::MAX, threads: usize::MAX };

    /// Applies to the queues that this thread creates from now on.
    pub fn impose(self) {
        LIMITS.set(self);
    }

    pub(super) fn apply(capacity: usize, threads: usize) -> (usize, usize) {
        let limits = LIMITS.get();
        (capacity.min(limits.capacity), threads.min(limits.threads))
    }
}
