//! What upkeep does about damage that is beyond repair. How requests read around such damage is in
//! [`scan`](super::scan).
//!
//! | type | job |
//! |---|---|
//! | [`PathChecker`] | names the files that cannot be read |
//! | [`Pruner`] | takes lost nodes out of the tree, once those files have been deleted |

mod paths;
mod pruner;
mod reachable;

pub use paths::{PathChecker, Unreadable};
pub use pruner::Pruner;
