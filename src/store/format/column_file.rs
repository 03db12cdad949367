//! A column file: its name, the header that it begins with, and the checksums of its pages.

use std::ops::{Range, RangeInclusive};

use super::address::{SegmentId, Stripe};
use super::layout::{HEADER_START, Layout};
use super::page::PageChecksum;
use super::version::FORMAT;
use crate::drive::{Buffer, PAGE, PoolId};

const MAGIC: &[u8; 8] = b"PEELFSCO";
/// The base-2 logarithm of how many segments share a folder.
const FOLDER_BITS: u32 = 10;

/// The folder that holds a drive's columns of some consecutive segments. Later ones are greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Folder(u32);

impl Folder {
    pub fn of(segment: SegmentId) -> Self {
        Self(segment.sequence >> FOLDER_BITS)
    }

    pub fn name(self) -> String {
        format!("{:06x}", self.0)
    }

    /// The opposite of [`Folder::name`]. Any other name gives `None`.
    pub fn parse(name: &str) -> Option<Self> {
        let folder = Self(u32::from_str_radix(name, 16).ok()?);
        (folder.0 <= u32::MAX >> FOLDER_BITS && folder.name() == name).then_some(folder)
    }

    /// The ids in it that one mount can have given out.
    pub fn ids(self, epoch: u32) -> RangeInclusive<SegmentId> {
        let id = |low: u32| SegmentId { epoch, sequence: self.0 << FOLDER_BITS | low };
        id(0)..=id((1 << FOLDER_BITS) - 1)
    }
}

/// Identifies the file that holds one column of one segment. The file's name says all of this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ColumnFile {
    pub segment: SegmentId,
    pub salt: u32,
    pub column: usize,
}

impl ColumnFile {
    /// The file's name on its drive, with its folder.
    pub fn name(&self) -> String {
        let Folder(folder) = Folder::of(self.segment);
        format!("{folder:06x}/{}-{:08x}-{:02}", self.segment, self.salt, self.column)
    }

    /// The opposite of [`ColumnFile::name`]. Any other name gives `None`.
    pub fn parse(name: &str) -> Option<Self> {
        let hex = |range| u32::from_str_radix(name.get(range)?, 16).ok();
        let file = Self {
            segment: SegmentId { epoch: hex(7..15)?, sequence: hex(15..23)? },
            salt: hex(24..32)?,
            column: name.get(33..)?.parse().ok()?,
        };
        (file.name() == name).then_some(file)
    }

    fn identity(&self, pool: PoolId) -> [u8; 32] {
        let mut bytes = [0; 32];
        bytes[..16].copy_from_slice(&pool.0);
        let SegmentId { epoch, sequence } = self.segment;
        let fields = [epoch, sequence, self.salt, self.column as u32];
        bytes[16..].copy_from_slice(fields.map(u32::to_le_bytes).as_flattened());
        bytes
    }

    pub fn checksum(&self, pool: PoolId) -> PageChecksum {
        PageChecksum::new(&self.identity(pool))
    }

    /// Fills `out` with the pages that the file begins with.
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
        self.checksum(pool).write_pages(0, Stripe::default(), parts, out);
    }

    /// A buffer for what this file holds between two positions of its segment. From position 0
    /// that includes the header, which is filled in here. The caller fills in the rest.
    pub fn buffer_for(&self, pool: PoolId, layout: &Layout, positions: Range<u32>) -> Buffer {
        let offset = layout.file_len(self.column, positions.start);
        let mut out = Buffer::new((layout.file_len(self.column, positions.end) - offset) as usize);
        if offset == 0 {
            self.write_header(pool, layout, &mut out[..layout.header_pages as usize * PAGE]);
        }
        out
    }
}
