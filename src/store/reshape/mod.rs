//! Changing the pool's drives or its code.
//!
//! A decision is checked, made in memory, and durable with the next commit. The data follows later:
//! upkeep rebuilds or moves the segments that the decision has made due. When none is left, the
//! decision is ended, and any old drive is wiped.

mod checks;
mod enlist;
mod reshaper;

pub use enlist::Enlister;
pub use reshaper::Reshaper;
