//! How the store names a segment that some job should work on.

use crate::store::format::{Class, Segment, SegmentId};

#[derive(Clone, Copy, Debug)]
pub struct DueSegment {
    pub id: SegmentId,
    pub class: Class,
    pub is_grouped: bool,
    pub live: u64,
    /// How many bytes the job at hand will read, write or gain.
    pub bytes: u64,
}

impl DueSegment {
    pub fn new(segment: &Segment, bytes: u64) -> Self {
        let Segment { id, class, grouped, live, .. } = *segment;
        Self { id, class, is_grouped: grouped, live, bytes }
    }
}
