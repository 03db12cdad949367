//! What upkeep does about damage that is beyond repair. How requests read around such damage is in
//! [`scan`](super::scan).
//!
//! | type | job |
//! |---|---|
//! | [`PathChecker`] | names the files that cannot be read |
//! | [`Reading`], [`Forecast`] | tell it whether a file can be read now, or could be without some drives |
//! | [`Pruner`] | takes lost nodes out of the tree, once those files have been deleted |

mod paths;
mod pruner;
mod reachable;
mod trial;

pub use paths::{PathChecker, Unreadable};
pub use pruner::Pruner;
pub use trial::{Forecast, Reading, Trial};
