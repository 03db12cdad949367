//! The segment table: one small entry for each segment, all in memory.
//!
//! It knows each segment's code and members, its live bytes, how far each column is synced, and the
//! damage that reads have met. It does no I/O, and knows members only by their slots.

mod changes;
mod damage;
mod due_segment;
mod index;
mod table;
mod totals;

pub use changes::{Loss, NewSegment, TableDraft};
pub use damage::{SegmentDamage, runs};
pub use due_segment::DueSegment;
#[cfg(test)]
pub use table::audit;
pub use table::{SegmentTable, Table};
pub use totals::SlotUsage;
