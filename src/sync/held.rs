//! The locks that the running thread holds, so that debug builds can check their order.

use super::order::Rank;
use super::thread::per_thread;

per_thread! {
    fn with_held: Vec<Rank> = Vec::new()
}

/// Stands for one held lock, for as long as it lives.
pub(super) struct Held(Rank);

impl Held {
    /// For a lock that is about to be waited for. Panics if that breaks the order.
    pub fn in_order(rank: Rank) -> Self {
        if let Some(last) = last_held() {
            assert!(last < rank, "the lock {rank:?} was taken under {last:?}, against the order");
        }
        Self::new(rank)
    }

    /// For a lock that was taken without waiting, which cannot deadlock in any order.
    pub fn new(rank: Rank) -> Self {
        if cfg!(debug_assertions) {
            with_held(|held| held.push(rank));
        }
        Self(rank)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            with_held(|held| {
                held.iter().rposition(|&rank| rank == self.0).map(|index| held.remove(index))
            });
        }
    }
}

/// The held lock that comes last in the order. Release builds keep no track, and find none.
fn last_held() -> Option<Rank> {
    cfg!(debug_assertions).then(|| with_held(|held| held.iter().copied().max())).flatten()
}

/// Call it before waiting for a drive. Panics in debug builds if a lock is held that must not be.
pub fn check_may_wait_for_io() {
    if cfg!(debug_assertions) {
        let forbidden =
            with_held(|held| held.iter().copied().find(|rank| !rank.may_be_held_across_io()));
        if let Some(rank) = forbidden {
            panic!("the lock {rank:?} is held across drive I/O");
        }
    }
}

/// Lets `work` wait for drives although the caller holds a lock of this rank.
pub fn allow_io_under<T>(rank: Rank, work: impl FnOnce() -> T) -> T {
    if !cfg!(debug_assertions) {
        return work();
    }

    with_held(|held| held.retain(|&other| other != rank));
    let result = work();
    with_held(|held| held.push(rank));
    result
}

/// Runs work that has a thread of its own in production, so the caller's locks do not count.
#[cfg(test)]
pub fn as_another_thread(work: impl FnOnce()) {
    let callers = with_held(std::mem::take);
    // After a panic they stay forgotten, which dropping a `Held` allows for.
    work();
    with_held(|held| *held = callers);
}
