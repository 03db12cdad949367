//! The two ways to find out whether a file is damaged: reading it, and working out what would become
//! of it without some drives.

use std::collections::BTreeSet;
use std::ops::Range;

use rangemap::RangeSet;

use crate::fs::data::Piece;
use crate::fs::error::Result;
use crate::fs::format::{Ino, Listed, Prefix};
use crate::fs::ops::FileReader;
use crate::store::{self, Class, Outlook, SegmentId};
use crate::tree::StoredTree;

/// Each method fails with the error that a read would give.
pub trait Trial {
    /// Whether no node of the tree counts as lost that can in fact be read.
    fn has_whole_tree(&self) -> bool {
        true
    }

    fn try_metadata(&self, _: Ino) -> Result<()> {
        Ok(())
    }

    fn try_piece(&self, file: Ino, piece: &Piece) -> Result<()>;
}

/// Reads the file data that lies in suspect segments. A copy on a cache drive does not count.
pub struct Reading<'a> {
    pub reader: &'a FileReader,
    pub suspects: &'a BTreeSet<SegmentId>,
}

impl Trial for Reading<'_> {
    fn try_piece(&self, file: Ino, piece: &Piece) -> Result<()> {
        if !self.suspects.contains(&piece.place.address.segment) {
            return Ok(());
        }
        self.reader.read_from_members(file, piece.offset, piece.place.len() as usize).map(drop)
    }
}

/// Reads no file data. It is exact unless nodes of the tree would be lost. A file or a directory then
/// counts as lost if any such node may have one of its keys.
pub struct Forecast<'a> {
    outlook: &'a Outlook<'a>,
    suspects: BTreeSet<SegmentId>,
    /// Blocks may move into this segment and later ones meanwhile, so those are suspect too.
    first_new: SegmentId,
    gaps: RangeSet<Vec<u8>>,
}

impl<'a> Forecast<'a> {
    pub fn new(outlook: &'a Outlook<'a>, tree: &StoredTree) -> Self {
        let (all, of_tree) = (Prefix::all_keys(), outlook.suspects(Class::Tree));
        let gaps = match () {
            () if outlook.loses_all() => vec![all],
            () if of_tree.is_empty() => Vec::new(),
            () => tree.gaps_without(
                |node| of_tree.contains(&node.segment) && outlook.loses(node),
                all.end,
            ),
        };
        let gaps = gaps.into_iter().filter(|keys| keys.start < keys.end).collect();
        let first_new = outlook.next_segment();
        Self { outlook, suspects: outlook.suspects(Class::Data), first_new, gaps }
    }

    fn require(&self, keys: Range<Vec<u8>>) -> Result<()> {
        lost_if(self.gaps.overlaps(&keys))
    }
}

impl Trial for Forecast<'_> {
    fn has_whole_tree(&self) -> bool {
        self.gaps.is_empty()
    }

    fn try_metadata(&self, ino: Ino) -> Result<()> {
        let keys = Prefix::whole_file(ino.original()).all();
        if ino.snapshot().is_some() {
            self.require(
                Prefix::versions().named(&keys.start)..Prefix::versions().named(&keys.end),
            )?;
            self.require(Prefix::snapshots(Listed::ByNumber).key()..Prefix::all_keys().end)?;
        }
        self.require(keys)
    }

    fn try_piece(&self, _: Ino, piece: &Piece) -> Result<()> {
        // A block is keyed by its end.
        let (address, blocks) = (piece.place.address, Prefix::blocks());
        self.require(blocks.numbered(piece.block_end)..blocks.numbered(piece.block_end + 1))?;
        #[cfg(test)]
        lost_if(
            crate::planted::Bug::ForecastTheWorst.is_planted()
                && self.suspects.contains(&address.segment),
        )?;
        let is_suspect =
            address.segment >= self.first_new || self.suspects.contains(&address.segment);
        lost_if(is_suspect && self.outlook.loses(&address))
    }
}

fn lost_if(is_lost: bool) -> Result<()> {
    if is_lost {
        Err(store::Error::Unreadable { segment: SegmentId::default() }.into())
    } else {
        Ok(())
    }
}
