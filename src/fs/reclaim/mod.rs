//! Getting space back. This is long work, done in many transactions.
//!
//! | type | job |
//! |---|---|
//! | [`Reaper`] | frees the blocks of deleted and truncated files, which leaves dead space |
//! | [`Mover`] | moves the live blocks out of a segment, so that it can be deleted |
//! | [`Reclaimer`] | uses both until enough space is free |

mod mover;
mod reaper;
mod reclaimer;

pub use mover::{Mover, Pace};
pub use reaper::Reaper;
pub use reclaimer::Reclaimer;
