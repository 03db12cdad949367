//! Finding which of a file's bytes are stored, and where.

use std::ops::Range;

use crate::fs::blocks::BlockTable;
use crate::fs::error::Result;
use crate::fs::format::{Extent, Ino, Part, Place, Prefix};
use crate::fs::history::Files;
use crate::fs::scan::{self, BATCH, Partial};

/// Bytes that are consecutive both in a file and in the store, or in one frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Piece {
    /// Where they begin in the file.
    pub offset: u64,
    /// The end of the block that they are in, by which the block table has it.
    pub block_end: u64,
    pub place: Place,
}

impl Piece {
    pub fn offsets(&self) -> Range<u64> {
        self.offset..self.offset + self.place.len()
    }
}

/// Reads the extents of one file.
#[derive(Clone, Copy)]
pub struct Extents<'a> {
    files: Files<'a>,
    ino: Ino,
}

impl<'a> Extents<'a> {
    pub fn new(files: Files<'a>, ino: Ino) -> Self {
        Self { files, ino }
    }

    pub fn ino(self) -> Ino {
        self.ino
    }

    fn family(self) -> Prefix {
        Prefix::file(self.ino.original(), Part::Extents)
    }

    /// Like [`Extents::overlapping`], but goes on past gaps.
    pub(super) fn find(self, range: &Range<u64>, limit: usize) -> Result<Partial<Extent>> {
        scan::collect_runs(
            &self.files.view_of(self.ino)?,
            &self.family(),
            range,
            limit,
            |end, value| Extent::decode(end, value).map(|extent| (extent.offset, extent)),
        )
    }

    /// The first `limit` extents that overlap a range. They are not clipped to it.
    pub fn overlapping(self, range: &Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        self.find(range, limit)?.whole()
    }

    /// Where a step over the front of a range has to end, to cover at most a batch of extents.
    pub fn batch_end(self, range: &Range<u64>) -> Result<u64> {
        let extents = self.overlapping(range, BATCH)?;
        Ok(extents.get(BATCH - 1).map_or(range.end, |last| last.end().min(range.end)))
    }

    /// The stored pieces of a range, in order.
    pub fn locate(self, range: &Range<u64>) -> Result<Vec<Piece>> {
        let extents = self.overlapping(range, usize::MAX)?;

        let mut pieces = Vec::new();
        for extent in extents.iter().filter_map(|extent| extent.clip(range)) {
            let numbers = extent.numbers();
            let blocks = BlockTable::new(self.files.tree()).covering(&numbers)?;
            pieces.extend(blocks.iter().filter_map(|block| {
                let inside = block.clip(&numbers)?;
                let offset = extent.offset + (inside.start - extent.block);
                Some(Piece { offset, block_end: block.end(), place: inside.place })
            }));
        }
        Ok(pieces)
    }

    /// Fails if the tree has a gap where the extents of a range belong. New extents could not be
    /// stored there, and a new hole could not be told from lost data.
    pub fn require_storable(self, range: &Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }

        let family = self.family();
        let ends_in_range = |key: &[u8], _: &[u8]| Ok(family.number_in(key)? < range.end);
        Ok(self.files.tree().scan(
            &family.numbered(range.start + 1),
            &family.end(),
            ends_in_range,
        )?)
    }
}
