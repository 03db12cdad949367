//! Making a state durable, and finding the last durable state again.
//!
//! A commit has three steps, and each begins only when the one before has ended:
//!
//! 1. The state's stripes are synced on enough drives to be decoded.
//! 2. Its record is written and synced on every present drive. It is then *acknowledged*.
//! 3. The files that the record no longer names are deleted.
//!
//! A power cut at any point leaves either the new record or the one before, with all that it names.
//! The rules for which drives may take a record are in [`super::history`].

mod acknowledged;
mod choose;
mod committer;
mod create;
mod garbage;
mod publish;
mod recovery;

pub use choose::choose_record;
pub use committer::{Committer, Draft};
pub use create::create_pool;
pub use recovery::{Access, Recovery};
