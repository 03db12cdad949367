//! The blocks that belong to a file: those of its live extents, and those that snapshots keep of it.

use std::collections::VecDeque;
use std::ops::Range;

use rangemap::RangeSet;

use crate::fs::error::Result;
use crate::fs::format::{Block, Extent, FileKey, Ino, Part, Prefix, VersionKey};
use crate::fs::scan;
use crate::fs::txn::{State, Transactions};

/// How many extents one step looks up. Each may need a node of the block table.
const EXTENTS_PER_STEP: usize = 64;
/// Beyond this many ranges of numbers, it forgets which blocks it has given.
const MOST_SEEN: usize = 1 << 18;

/// The two kinds of keys that hold extents.
#[derive(Clone, Copy)]
pub enum Family {
    Live,
    Saved,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::Live, Self::Saved];

    /// Its keys for a range of the live keys.
    pub fn keys(self, live: Range<Vec<u8>>) -> Range<Vec<u8>> {
        match self {
            Self::Live => live,
            Self::Saved => {
                Prefix::versions().named(&live.start)..Prefix::versions().named(&live.end)
            }
        }
    }

    /// Reads up to `limit` keys from the front of a range. Returns the extents among them, each with
    /// its file, and the rest of the range if there may be more.
    pub fn read(self, state: &State, keys: &Range<Vec<u8>>, limit: usize) -> Result<Extents> {
        let mut last = Vec::new();
        let found = scan::collect(state.tree(), keys.clone(), limit, |key, value| {
            key.clone_into(&mut last);
            let (key, value) = match self {
                Self::Live => (key, Some(value)),
                Self::Saved => {
                    VersionKey::decode(key).map(|it| (it.key, (!it.was_absent).then_some(value)))?
                }
            };
            let ino = FileKey::parse(key)?.ino;
            Ok(Extent::of_key(key, value)?.map(|extent| (ino, extent)))
        })?;

        let rest = (found.len() == limit).then(|| scan::after(&last)..keys.end.clone());
        Ok(Extents { found: found.into_iter().flatten().collect(), rest })
    }
}

pub struct Extents {
    pub found: Vec<(Ino, Extent)>,
    pub rest: Option<Range<Vec<u8>>>,
}

/// Gives each block once, in the order of the files. A frame is given as one of its blocks. It stays
/// valid while the files change.
pub struct FileBlocks {
    keys: VecDeque<(Family, Range<Vec<u8>>)>,
    seen: RangeSet<u64>,
}

impl FileBlocks {
    pub fn new(files: &[Ino]) -> Self {
        let of_file =
            |&ino| Family::BOTH.map(|it| (it, it.keys(Prefix::file(ino, Part::Extents).all())));
        Self { keys: files.iter().flat_map(of_file).collect(), seen: RangeSet::new() }
    }

    /// Some more blocks, which may be none. `None` after the last.
    pub fn next(&mut self, transactions: &Transactions) -> Result<Option<Vec<Block>>> {
        let Some((family, keys)) = self.keys.pop_front() else { return Ok(None) };
        let (mut blocks, rest) = transactions.read(|state| {
            let Extents { found, rest } = family.read(state, &keys, EXTENTS_PER_STEP)?;
            let blocks =
                found.iter().map(|(_, extent)| state.blocks().overlapping(&extent.numbers()));
            Ok((blocks.collect::<Result<Vec<_>>>()?.concat(), rest))
        })?;
        rest.into_iter().for_each(|rest| self.keys.push_front((family, rest)));

        if self.seen.len() > MOST_SEEN {
            self.seen.clear();
        }
        blocks.retain(|block| {
            let is_new = !self.seen.overlaps(&block.whole().numbers());
            self.seen.insert(block.whole().numbers());
            is_new
        });
        Ok(Some(blocks))
    }
}
