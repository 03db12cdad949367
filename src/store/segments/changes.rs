//! The values that go into and come out of changes to the table.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use crate::store::format::{Address, Class, Entries, Layout, MemberSlot, SegmentId};

/// Where a segment that is about to be begun goes.
pub struct NewSegment {
    pub class: Class,
    pub layout: Arc<Layout>,
    /// A different member for each column. Unless it is grouped, they are then rotated.
    pub slots: Vec<MemberSlot>,
    /// Whether it gets fewer columns than it would with every drive present.
    pub narrow: bool,
    pub grouped: bool,
}

/// Whether a segment has a stripe that cannot be decoded, and why. Later variants are worse.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    None,
    /// A drive that may have what is needed was not heard.
    OutOfReach,
    /// Every drive was heard, and too little is left.
    Lost,
}

/// The table as a commit record is to hold it.
pub struct TableDraft {
    pub base: Vec<Address>,
    pub changes: Entries,
    /// The segments that the record leaves out, and that can be deleted once it is acknowledged.
    pub dead: Vec<SegmentId>,
    /// The table's revision when the draft was made.
    pub revision: u64,
}

/// A new base that is being written.
pub struct NewBase {
    pub encoded: Bytes,
    /// The segments that differ from the old base, in case the new one cannot be written.
    pub(super) changed_from_old: BTreeSet<SegmentId>,
}
