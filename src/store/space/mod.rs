//! Free space: where new segments go, how much more fits, and what compaction would gain.
//!
//! Nothing here is kept up to date by others. It is all worked out, when asked for, from the drives'
//! last measurements and the segment table.
//!
//! Some space is always kept in reserve, so that deleting and compacting work in a full pool. On
//! each drive up to 128 MiB of the reserve is held as ballast files. No more is ever accepted and
//! unwritten than the ballast could take, so it can be written even if every drive turns out full.

mod allocator;
mod capacity;
mod codes;
mod compaction;
mod lanes;
mod map;
mod share;
mod usage;

pub use allocator::{Allocator, Ballast};
pub use codes::Codes;
pub use compaction::{Compaction, LAST_RESORT};
pub use lanes::{Backlogs, Homes, LanePlacer};
pub use map::{FreeSpace, Placement, SpaceMap};
pub use usage::Usage;
