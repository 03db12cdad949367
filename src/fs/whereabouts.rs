//! Where files lie: one file in detail, and the blocks of all the small ones.

use std::collections::{BTreeMap, BTreeSet};

use super::error::Result;
use super::format::{FileKey, Ino, Part, Prefix};
use super::scan::{self, BATCH};
use super::txn::Transactions;
use crate::store::{Address, MemberSlot, Outlook, Spot, Store};

/// Where one file's bytes are, as far as they have left the write buffer.
#[derive(Default)]
pub struct Whereabouts {
    /// The bytes that they take, before parity.
    pub stored: u64,
    /// How many parts of the file lie in one piece each.
    pub runs: u64,
    /// The drives that it is read from while none is missing.
    pub drives: BTreeSet<MemberSlot>,
    /// Those, and the others that have a column of any of its stripes.
    pub all_drives: BTreeSet<MemberSlot>,
    /// For the name of each of its codes, the stored bytes that have it.
    pub codes: BTreeMap<String, u64>,
    /// The first of its blocks that has the lowest margin.
    pub weakest: Option<Spot>,
}

impl Whereabouts {
    pub fn of(
        ino: Ino,
        transactions: &Transactions,
        (store, outlook): (&Store, &Outlook),
    ) -> Result<Self> {
        let size = transactions.read(|state| state.inodes().get(ino))?.require_file()?.size;
        let (mut found, mut rest, mut last) = (Self::default(), 0..size, None::<Address>);
        while !rest.is_empty() {
            // The spots are found under the same lock, so that no block moves in between.
            let (end, spots) = transactions.read(|state| {
                let end = state.extents(ino).batch_end(&rest)?;
                let pieces = state.extents(ino).locate(&(rest.start..end))?.into_iter();
                let spots =
                    pieces.filter_map(|it| Some((it.place, outlook.spot(&it.place.address)?)));
                Ok((end, spots.collect::<Vec<_>>()))
            })?;

            for (place, spot) in spots {
                let follows =
                    |last: Address| last == place.address || store.follows(&last, &place.address);
                found.runs += u64::from(!last.replace(place.address).is_some_and(follows));
                found.add(place.share(place.len()), spot);
            }
            rest.start = end;
        }
        Ok(found)
    }

    fn add(&mut self, stored: u64, spot: Spot) {
        self.stored += stored;
        *self.codes.entry(spot.code.name().to_owned()).or_default() += stored;
        self.drives.extend(spot.sources.iter().map(|&column| spot.slots[column]));
        self.all_drives.extend(&spot.slots);
        if self.weakest.as_ref().is_none_or(|weakest| spot.margin < weakest.margin) {
            self.weakest = Some(spot);
        }
    }
}

/// One pass over the live files that are no longer than some size. It stays valid while they change.
pub struct SmallFiles {
    most_bytes: u64,
    /// The key from which it goes on, until it is done.
    next: Option<Vec<u8>>,
}

impl SmallFiles {
    pub fn new(most_bytes: u64) -> Self {
        Self { most_bytes, next: Some(Prefix::files().key()) }
    }

    /// The blocks of some more files, which may be none. `None` after the last.
    pub(super) fn next(&mut self, transactions: &Transactions) -> Result<Option<Vec<Address>>> {
        let Some(from) = self.next.take() else { return Ok(None) };
        let (blocks, next) = transactions.read(|state| {
            let keys = scan::collect(
                state.tree(),
                from.clone()..Prefix::files().end(),
                BATCH,
                |key, _| Ok(FileKey::parse(key).map(|key| (key.ino, key.part))?),
            )?;

            let mut blocks = Vec::new();
            for &(ino, _) in keys.iter().filter(|(_, part)| *part == Part::Inode) {
                let file = state.inodes().get_if_linked(ino)?.and_then(|it| it.require_file().ok());
                if let Some(file) = file.filter(|file| file.size <= self.most_bytes) {
                    let pieces = state.extents(ino).locate(&(0..file.size))?;
                    blocks.extend(pieces.iter().map(|piece| piece.place.address));
                }
            }
            Ok((blocks, keys.get(BATCH - 1).map(|&(ino, _)| Prefix::whole_file(ino).end())))
        })?;
        self.next = next;
        #[cfg(test)]
        let blocks =
            if crate::planted::Bug::CacheNoFiles.is_planted() { Vec::new() } else { blocks };
        Ok(Some(blocks))
    }
}
