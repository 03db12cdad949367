//! The config file: where it is, what it says, and how it is changed.
//!
//! A config only tells where the drives are and how to run the daemon. All that is needed to
//! read the data is on the drives, and they win where the two disagree.

pub mod edit;
mod key;
mod load;
pub mod locate;
mod parse;
pub mod path;
mod protection;
mod size;
mod snapshots;
mod values;

pub use protection::Protection;
pub use snapshots::Schedule;
pub use values::{Config, Origin};
