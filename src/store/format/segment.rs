//! A segment's entry in the segment table.

use std::sync::Arc;

use super::address::{Address, SegmentId, Stripe};
use super::column_file::ColumnFile;
use super::layout::{Layout, Layouts};
use super::member::MemberSlot;
use crate::drive::PAGE;
use crate::wire::{self, Put, Reader};

/// Passing over one part in this many of a stripe is not worth counting as a seek.
const SMALL_GAP: usize = 16;

/// What kind of blocks a segment holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Data,
    /// Blocks that other blocks are found through. They die sooner, and are better protected.
    Tree,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Column {
    /// The member that holds this column's file.
    pub slot: MemberSlot,
    /// The position up to which the file is known to be synced. It is always a stripe's edge.
    pub synced: u32,
}

/// A run of stripes with one code, stored as one file for each column.
///
/// Places within a segment are *positions*, which count the pages of its tallest column.
#[derive(Clone)]
pub struct Segment {
    pub id: SegmentId,
    /// A random number of the mount that wrote it. Two forced branches can use the same ids, and
    /// this keeps them from taking each other's files for their own.
    pub salt: u32,
    pub class: Class,
    pub layout: Arc<Layout>,
    pub columns: Vec<Column>,
    /// The position after the last stripe.
    pub len: u32,
    /// The bytes of its blocks that have not been freed.
    pub live: u64,
    /// It has fewer columns than it could, because drives were away, or full during a rebalance.
    pub narrow: bool,
    /// It has a stripe that could not be repaired.
    pub damaged: bool,
    /// Each of its blocks lies within one column's lane, and so on one drive.
    pub grouped: bool,

    // The fields below are kept in memory only.
    /// The position up to which stripes are synced on enough drives to be decoded.
    pub durable: u32,
    /// Stripes may still be appended.
    pub open: bool,
    /// It holds no live block, and the next commit deletes it.
    pub dead: bool,
    /// The table's revision when a column's synced length was last lowered.
    pub last_lowered: u64,
}

impl Segment {
    pub fn file(&self, column: usize) -> ColumnFile {
        ColumnFile { segment: self.id, salt: self.salt, column }
    }

    pub fn column_on(&self, slot: MemberSlot) -> Option<usize> {
        self.columns.iter().position(|column| column.slot == slot)
    }

    /// In a grouped segment, the column whose lane has these stored bytes.
    pub fn lane_of(&self, stored: &Address) -> Option<usize> {
        let rank = stored.bytes().start.checked_div(self.layout.cell_size(stored.stripe))?;
        self.layout.lanes.iter().position(|lane| self.grouped && lane.contains(&rank))
    }

    /// The length that a column's file has once it is complete.
    pub fn full_bytes(&self, column: usize) -> u64 {
        self.layout.file_len(column, self.len)
    }

    /// How many bytes of a column's file are known to be synced.
    pub fn synced_bytes(&self, column: usize) -> u64 {
        self.layout.file_len(column, self.columns[column].synced)
    }

    pub fn synced_pages(&self, column: usize) -> u32 {
        (self.synced_bytes(column) / PAGE as u64) as u32
    }

    /// Whether a column lacks stripes that are no longer in memory, so that it must be rebuilt.
    pub fn is_behind(&self, column: usize) -> bool {
        self.columns[column].synced < self.durable
    }

    /// Whether the stripes before `end` are synced on enough drives to be decoded.
    pub fn is_decodable_to(&self, end: u32) -> bool {
        let short = self.columns.iter().filter(|column| column.synced < end);
        short.count() <= self.layout.code.tolerate()
    }

    /// Whether it is neither growing, nor waiting for a sync, nor about to be deleted.
    pub fn is_at_rest(&self) -> bool {
        !self.open && !self.dead && self.durable == self.len
    }

    /// The fraction of it that is padding and freed blocks.
    pub fn dead_fraction(&self) -> f64 {
        let bytes = f64::from(self.len + self.layout.header_pages) * PAGE as f64;
        1.0 - (self.live as f64 / (bytes * self.layout.columns_of_data())).min(1.0)
    }

    /// Whether `next` lies in the log right after `block`, which is in this segment. The first block
    /// of any segment counts as following the last of another, since no order could avoid that seek.
    pub fn is_followed_by(&self, block: &Address, next: &Address) -> bool {
        let (stripe, end) = (block.stripe, block.bytes().end);
        if self.grouped {
            let starts = [stripe.start, stripe.end()];
            return match next.segment == self.id {
                true => starts.contains(&next.stripe.start),
                false => next.stripe.start == 0 && stripe.end() == self.len,
            };
        }
        if (next.segment, next.stripe) == (self.id, stripe) {
            let gap = next.bytes().start.checked_sub(end);
            return gap.is_some_and(|gap| gap <= self.layout.capacity(stripe) / SMALL_GAP);
        }

        let is_next_stripe = match next.segment == self.id {
            true => next.stripe.start == stripe.end(),
            false => next.stripe.start == 0 && stripe.end() == self.len,
        };
        let ends_stripe = || self.layout.stripe_for(stripe.start, end).span >= stripe.span;
        is_next_stripe && next.offset == 0 && end <= self.layout.capacity(stripe) && ends_stripe()
    }

    /// About how many bytes of file data would take as much space as its live blocks do.
    pub fn live_cost(&self, tree_cost: u64) -> u64 {
        match self.class {
            Class::Data => self.live,
            Class::Tree => self.live * tree_cost,
        }
    }

    fn put(&self, layouts: &mut Layouts, out: &mut Vec<u8>) {
        self.id.put(out);
        out.extend(self.salt.to_le_bytes());
        let flags = [self.class == Class::Tree, self.narrow, self.damaged, self.grouped];
        out.push((0..).zip(flags).map(|(bit, is_set)| u8::from(is_set) << bit).sum());
        out.count(layouts.index(&self.layout));
        out.number(self.len);
        out.number(self.live);
        for column in &self.columns {
            out.number(column.slot.0);
            out.number(self.len.saturating_sub(column.synced));
        }
    }

    fn get(layouts: &Layouts, from: &mut Reader) -> wire::Result<Self> {
        let id = SegmentId::get(from)?;
        let salt = u32::from_le_bytes(from.array()?);
        let [flags] = from.array()?;
        let layout = layouts.0.get(from.number::<usize>()?);
        let layout = layout.ok_or(from.malformed())?.clone();
        let (len, live): (u32, u64) = (from.number()?, from.number()?);
        from.require(flags < 16 && len <= Stripe::MOST_END && live < 1 << 40)?;

        let column = |_| {
            let slot = MemberSlot(from.number()?);
            let synced = len.checked_sub(from.number()?).ok_or(from.malformed())?;
            Ok(Column { slot, synced })
        };
        Ok(Self {
            id,
            salt,
            class: [Class::Data, Class::Tree][usize::from(flags & 1)],
            columns: (0..layout.width()).map(column).collect::<Result<_, _>>()?,
            layout,
            len,
            live,
            narrow: flags & 2 != 0,
            damaged: flags & 4 != 0,
            grouped: flags & 8 != 0,
            durable: len,
            open: false,
            dead: false,
            last_lowered: 0,
        })
    }
}

/// Entries of the segment table as they are stored: either its base, or the changes since then.
#[derive(Clone, Default)]
pub struct Entries {
    pub present: Vec<Segment>,
    pub gone: Vec<SegmentId>,
}

impl Entries {
    pub fn put(&self, out: &mut Vec<u8>) {
        Self::put_borrowed(self.present.iter(), &self.gone, out);
    }

    /// Encodes entries without copying them first.
    pub fn put_borrowed<'a>(
        present: impl ExactSizeIterator<Item = &'a Segment>,
        gone: &[SegmentId],
        out: &mut Vec<u8>,
    ) {
        let mut layouts = Layouts::default();
        let mut entries = Vec::new();
        entries.list(present, |out, segment| segment.put(&mut layouts, out));

        out.list(layouts.0.iter(), |out, layout| out.blob(&layout.encoded));
        out.extend(entries);
        out.list(gone.iter(), |out, id| id.put(out));
    }

    pub fn get(from: &mut Reader) -> wire::Result<Self> {
        let layouts = Layouts(from.list(|from| Layout::decode(from.blob()?))?);
        Ok(Self {
            present: from.list(|from| Segment::get(&layouts, from))?,
            gone: from.list(SegmentId::get)?,
        })
    }
}
