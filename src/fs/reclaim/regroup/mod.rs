//! Moving each file onto one drive, which is then its *home*.
//!
//! Each drive has a queue of files, and each new stripe takes one *lane* from each queue. The same move
//! gives back the space of deleted files, since filling their holes in any other way would stripe the
//! files beside them. Only the block table changes, so blocks that are shared stay shared.
//!
//! | type | job |
//! |---|---|
//! | [`FileBlocks`](blocks::FileBlocks) | goes through the blocks of some files, in snapshots too |
//! | [`Survey`](survey::Survey) | finds the files that may have to move, and where they are now |
//! | [`Plan`](plan::Plan) | chooses which of those move, and their homes |
//! | [`Regrouper`], [`Regrouping`] | carry a plan out, a stripe at a time |

mod blocks;
mod plan;
mod regrouper;
mod survey;

pub use plan::Effort;
pub use regrouper::{Regrouper, Regrouping};
