//! The pool's drives: which they are, where they are, and in what state.
//!
//! [`Membership`] keeps that in memory and does no I/O. [`Discovery`] probes the configured paths,
//! and attaches and detaches drives as they come and go.

mod availability;
mod discovery;
mod labels;
mod member;
mod paths;
mod probe;
mod record_files;
mod roster;
mod survey;

pub use availability::Availability;
pub use discovery::Discovery;
pub use labels::{claim, repair_label, wipe};
pub use member::{Attachment, Garbage, Member};
pub use paths::{ConfiguredPath, ProbeResult};
pub use probe::{FirstSurvey, ProbedDrive, probe};
pub use record_files::{RECORD_FILES, RecordFiles, RecordWrite, read_records};
pub use roster::{Dismissed, Membership, ReadOnly, Roster, Voter};
pub use survey::Listing;
