//! Putting scattered files in order, so that reading them takes few seeks.
//!
//! A *run* is a part of a file that lies in one piece in the log. Several short runs in a row make a
//! *scattered stretch*, and *sorting* moves its blocks to the end of the log in the order of the
//! file. Only the block table changes, so blocks that are shared stay shared.
//!
//! | type | job |
//! |---|---|
//! | [`Stretches`](stretches::Stretches) | tells which of a file's blocks are in scattered stretches |
//! | [`Search`] | goes through files a step at a time, and collects those stretches |
//! | [`Sorter`] | moves them, where that is safe and there is space |

mod search;
mod sorter;
mod stretches;

pub use search::Search;
pub use sorter::Sorter;
pub use stretches::Stretch;
