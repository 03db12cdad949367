//! Keeping what is on the drives whole: verifying pages, and rebuilding columns.
//!
//! [`DueWork`](due::DueWork) works out from the segment table and the drives what needs doing, with no I/O. That
//! follows from what is committed, so jobs resume after a crash. Only a scrub also stores its position.
//! [`Repairer`] does the work, one segment at a time. Upkeep drives both, and also the
//! [`CacheFiller`] that keeps a cache drive filled.

mod cache_filler;
mod due;
mod rebuild;
mod repairer;
mod restripe;
mod scan;
mod shortfall;
mod verify;
mod version;

pub use cache_filler::{CacheFiller, FillEnd};
pub use repairer::{Repairer, Scope};
pub use restripe::to_restripe;
pub use scan::RepairStep;
pub use shortfall::{Shortfall, unrepaired_warnings};
pub use verify::Skipped;
pub use version::{PoolVersion, RepairBacklog};
