//! A segment's entry in the table, and the names, headers and pages of its column files.

use std::sync::Arc;

use super::address::{SegmentId, Stripe};
use super::layout::{HEADER_START, Layout, Layouts};
use super::page::Seal;
use super::record::FORMAT;
use crate::drive::PoolId;
use crate::wire::{self, Put, Reader};

const MAGIC: &[u8; 8] = b"PEELFSCO";
/// The base-2 logarithm of how many segments share a folder.
const FOLDER_BITS: u32 = 10;

/// Tree blocks take a code with more parity, and so about this many times the room.
pub const TREE_COST: u64 = 2;

/// A place in the pool. A replacement drive takes over the seat of the drive it replaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Seat(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Data,
    /// Blocks that others are found through. They die sooner, and are better protected.
    Tree,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Column {
    pub seat: Seat,
    /// The position up to which the file is known to be synced; always a stripe's edge.
    pub good: u32,
}

#[derive(Clone)]
pub struct Segment {
    pub id: SegmentId,
    /// Random to the mount, so that two forced branches never take each other's files.
    pub salt: u32,
    pub class: Class,
    pub layout: Arc<Layout>,
    pub columns: Vec<Column>,
    /// The position after the last stripe.
    pub len: u32,
    /// Bytes of blocks that have not been freed.
    pub live: u64,
    /// Written narrower than it could be, because drives were away, or full during a rebalance.
    pub narrow: bool,
    /// Has a stripe that could not be repaired.
    pub damaged: bool,
    /// The position up to which stripes have left memory. This and the rest are not stored.
    pub settled: u32,
    /// Stripes may still be added.
    pub open: bool,
    /// Holds nothing, and goes with the next commit.
    pub dead: bool,
    /// The table's count of losses when a `good` mark was last lowered.
    pub last_loss: u64,
}

/// What a column file's name says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileName {
    pub segment: SegmentId,
    pub salt: u32,
    pub column: usize,
}

impl FileName {
    pub fn text(&self) -> String {
        let folder = self.segment.sequence >> FOLDER_BITS;
        format!("{folder:06x}/{}-{:08x}-{:02}", self.segment, self.salt, self.column)
    }

    pub fn parse(text: &str) -> Option<Self> {
        let hex = |range| u32::from_str_radix(text.get(range)?, 16).ok();
        let name = Self {
            segment: SegmentId { epoch: hex(7..15)?, sequence: hex(15..23)? },
            salt: hex(24..32)?,
            column: text.get(33..)?.parse().ok()?,
        };
        (name.text() == text).then_some(name)
    }

    fn identity(&self, pool: PoolId) -> [u8; 32] {
        let mut bytes = [0; 32];
        bytes[..16].copy_from_slice(&pool.0);
        let SegmentId { epoch, sequence } = self.segment;
        let fields = [epoch, sequence, self.salt, self.column as u32];
        bytes[16..].copy_from_slice(fields.map(u32::to_le_bytes).as_flattened());
        bytes
    }

    pub fn seal(&self, pool: PoolId) -> Seal {
        Seal::new(&self.identity(pool))
    }

    /// Fills the pages that the file begins with.
    pub fn write_header(&self, pool: PoolId, layout: &Layout, out: &mut [u8]) {
        let table_len = layout.encoded.len() as u32;
        let parts: [&[u8]; 5] = [
            MAGIC,
            &FORMAT.to_le_bytes(),
            &self.identity(pool),
            &table_len.to_le_bytes(),
            &layout.encoded,
        ];
        debug_assert_eq!(parts[..4].concat().len(), HEADER_START);
        self.seal(pool).write(0, Stripe::default(), parts, out);
    }
}

impl Segment {
    pub fn file(&self, column: usize) -> FileName {
        FileName { segment: self.id, salt: self.salt, column }
    }

    pub fn column_on(&self, seat: Seat) -> Option<usize> {
        self.columns.iter().position(|column| column.seat == seat)
    }

    /// How many pages of a column's file its mark covers.
    pub fn pages_within_mark(&self, column: usize) -> u32 {
        (self.layout.file_len(column, self.columns[column].good) / crate::drive::PAGE as u64) as u32
    }

    /// Neither growing, nor waiting for a sync, nor about to be deleted.
    pub fn is_at_rest(&self) -> bool {
        !self.open && !self.dead && self.settled == self.len
    }

    /// The part of it that is padding and freed blocks.
    pub fn dead_part(&self) -> f64 {
        let bytes = f64::from(self.len + self.layout.header_pages) * crate::drive::PAGE as f64;
        1.0 - (self.live as f64 / (bytes * self.layout.columns_of_data())).min(1.0)
    }

    /// About how many bytes of data would fit where one of its bytes does.
    pub fn cost_factor(&self) -> u64 {
        match self.class {
            Class::Data => 1,
            Class::Tree => TREE_COST,
        }
    }

    pub fn put(&self, layouts: &mut Layouts, out: &mut Vec<u8>) {
        self.id.put(out);
        out.extend(self.salt.to_le_bytes());
        let tree = self.class == Class::Tree;
        out.push(u8::from(tree) | u8::from(self.narrow) << 1 | u8::from(self.damaged) << 2);
        out.count(layouts.index(&self.layout));
        out.number(self.len);
        out.number(self.live);
        for column in &self.columns {
            out.number(column.seat.0);
            out.number(self.len.saturating_sub(column.good));
        }
    }

    pub fn get(layouts: &Layouts, from: &mut Reader) -> wire::Result<Self> {
        let id = SegmentId::get(from)?;
        let salt = u32::from_le_bytes(from.array()?);
        let [flags] = from.array()?;
        let layout = layouts.0.get(from.number::<usize>()?);
        let layout = layout.ok_or(from.malformed())?.clone();
        let (len, live): (u32, u64) = (from.number()?, from.number()?);
        from.require(flags < 8 && len <= Stripe::MOST_END && live < 1 << 40)?;
        let column = |_| {
            let seat = Seat(from.number()?);
            let good = len.checked_sub(from.number()?).ok_or(from.malformed())?;
            Ok(Column { seat, good })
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
            settled: len,
            open: false,
            dead: false,
            last_loss: 0,
        })
    }
}
