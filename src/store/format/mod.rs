//! The bytes on the drives, and the values that they stand for. docs/format.md specifies them.
//!
//! Everything here is plain data or a pure function: no I/O, no locks and no clock.

mod address;
mod column_file;
mod header;
mod layout;
mod member;
mod notes;
mod page;
mod record;
mod segment;
mod settings;
mod version;

pub use address::{Address, SegmentId, Stripe};
pub use column_file::{ColumnFile, Folder};
#[cfg(test)]
pub use header::frame;
pub use header::{Author, HEADER_BYTES, Header, MOST_RECORD_BYTES};
pub use layout::{GRAIN, Layout, PlainRun};
pub use member::{DriveName, MOST_DRIVES, MemberRecord, MemberSlot};
pub use notes::{
    DamageList, EndedScrub, NOTES_FRAME_BYTES, NotedDamage, Notes, Overflow, ScrubHistory,
    ScrubPosition, ScrubTally,
};
pub use page::{PAYLOAD, stripe_of};
pub use record::Record;
pub use segment::{Class, Column, Entries, Segment};
pub use settings::{Choices, Compression, FileLayout, Policy, PoolSettings, Restripe, WIDEST_CODE};
pub use version::{Feature, Features};
