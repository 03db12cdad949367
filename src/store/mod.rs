//! Blocks in, verified blocks out.
//!
//! The store packs blocks into stripes, spreads each stripe's columns over the drives, and makes a
//! state durable with a commit record. It knows nothing of what the blocks mean.
//!
//! [`Store`] only wires the parts together and delegates to them. Each part uses only those below
//! it in this list, and states its own invariants.
//!
//! | part | type | job |
//! |---|---|---|
//! | [`reshape`] | `Reshaper` | adding, replacing and removing drives, and changing the code |
//! | [`status`] | `HealthReporter` | the margin, and each drive's state |
//! | [`repair`] | `Repairer` | what is due, verifying and rebuilding |
//! | [`commit`] | `Committer` | writing records, deleting garbage, and recovery |
//! | [`read`] | `StripeReader` | reading ahead, and decoding |
//! | [`cache`] | `CacheDrives` | extra copies of the tree and of small files, which reads prefer |
//! | [`mod@write`] | `LogWriter` | open segments and unsynced stripes |
//! | [`space`] | `Allocator` | placement, free space and the reserve |
//! | [`members`] | `Membership`, `Discovery` | which drives the pool has, where, and in what state |
//! | [`segments`] | `SegmentTable` | each segment's columns, live bytes, synced lengths and damage |
//! | [`crypto`] | `Sealing` | key slots, and sealing stripes and the root |
//! | [`format`] | | the bytes on the drives |
//! | [`history`] | | which record is the newest, and which drives may write one |

mod cache;
mod commit;
mod crypto;
mod error;
mod facade;
mod format;
mod history;
mod members;
mod read;
mod repair;
mod reshape;
mod segments;
mod space;
mod status;
#[cfg(test)]
mod tests;
mod tuning;
mod write;

pub use cache::{CacheDrive, CacheHealth, CacheState};
pub use commit::{Access, Draft};
#[cfg(test)]
pub use crypto::KeyCost;
#[cfg(test)]
pub use crypto::watch as crypto_watch;
pub use crypto::{KeyKind, KeySlot, KeySlots, Passphrase, Unlock};
pub use error::{Error, Result};
pub use facade::Store;
pub use format::{
    Address, Choices, Class, Compression, EndedScrub, Feature, Features, FileLayout, MemberSlot,
    Policy, ScrubHistory, ScrubPosition, ScrubTally, SegmentId,
};
pub use read::{Prefetched, Reading};
pub use repair::{
    CacheFiller, FillEnd, PoolVersion, RepairBacklog, RepairStep, Scope, Shortfall, Skipped,
};
pub use reshape::Reshaper;
pub use segments::DueSegment;
pub use space::{Backlogs, FreeSpace, Homes, LAST_RESORT};
pub use status::{DriveHealth, DriveState, Health, Outlook, Spot};
pub use tuning::Tuning;
pub use write::{AppendTurn, Stream, Waiting};
