//! Appending stripes to segments, and seeing them safely onto the drives.
//!
//! One thread at a time has the turn to append, and does its waiting before it appends.
//! An append only chooses the address and queues one job on each drive. The stripe stays in memory,
//! where it can be read, until enough drives have synced it for it to be decoded. Syncs are started
//! by every commit, and in between by `LogWriter::append` as the unsynced bytes mount up.

mod column_writer;
mod lanes;
mod log;
mod open_segment;
mod stripe;
mod syncs;
mod unsynced;

pub use column_writer::ColumnWriter;
pub use lanes::{Lane, Waiting};
pub use log::{AppendTurn, LogWriter};
pub use open_segment::Stream;
pub use unsynced::UnsyncedStripes;
