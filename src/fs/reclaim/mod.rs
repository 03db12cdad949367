//! Getting space back, and keeping files in order. This is long work, done in many transactions.
//!
//! | type | job |
//! |---|---|
//! | [`Reaper`] | frees the blocks of deleted and truncated files, which leaves dead space |
//! | [`Expirer`] | does the same for deleted snapshots |
//! | [`VictimNodes`] | finds the tree nodes in the segments that are to be emptied |
//! | [`slack_by_segment`] | finds the segments whose frames are much overwritten |
//! | [`Mover`] | moves the live blocks out of a segment, so that it can be deleted |
//! | [`Reclaimer`] | uses those until enough space is free |
//! | [`Sorter`] | has the mover put scattered files in order |
//! | [`Regrouper`] | has the mover put each file on one drive |

mod expirer;
mod mover;
mod reaper;
mod reclaimer;
mod regroup;
mod sort;
mod sparse_frames;
mod victim_nodes;

pub use expirer::Expirer;
pub use mover::{Mover, Pace};
pub use reaper::Reaper;
pub use reclaimer::Reclaimer;
pub use regroup::{Effort, Regrouper, Regrouping};
pub use sort::{Search, Sorter, Stretch};
pub use sparse_frames::slack_by_segment;
pub use victim_nodes::VictimNodes;
