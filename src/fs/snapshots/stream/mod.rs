//! A snapshot as a stream of bytes, for another pool to receive. docs/streams.md specifies them.
//!
//! A stream says what files hold, and nothing of where or how that is stored. It names files by their
//! inode numbers, which the receiving pool keeps. So a rename is two small records.
//!
//! | file | job |
//! |---|---|
//! | `send`, `receive` | the two ends |
//! | `ledger` | checking that the names and inodes in a stream make a tree |
//! | `record` | the bytes of each record, and the checks that need no pool |
//! | `frames` | lengths and checksums |

mod frames;
mod ledger;
mod receive;
mod record;
mod send;
#[cfg(test)]
mod tests;

pub use receive::Receiver;
pub use send::send;
