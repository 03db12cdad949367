//! The emergency stop of the whole process.
//!
//! A panic means that an invariant is broken, so what the process holds in memory can no longer be
//! trusted. The panic hook sets this flag before it does anything else. From then on, no drive is
//! written to or deleted from, and no change is accepted. So the drives stay at their last commit
//! while the other threads are still running. The flag is never cleared.

use std::sync::atomic::{AtomicBool, Ordering};

static HALTED: AtomicBool = AtomicBool::new(false);

/// Forbids all further changes to a pool by this process.
pub fn set() {
    HALTED.store(true, Ordering::SeqCst);
}

/// Whether changes are forbidden.
pub fn is_set() -> bool {
    HALTED.load(Ordering::SeqCst)
}
