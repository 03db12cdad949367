//! Locks whose order is checked in debug builds. [`Rank`] has the order.

mod held;
mod locks;
mod order;

pub use held::check_may_wait_for_io;
pub use locks::{Mutex, MutexGuard, ReadGuard, RwLock, WriteGuard};
pub use order::Rank;
