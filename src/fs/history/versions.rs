//! Reading the versions of a key, and the index of changes.

use std::ops::{Range, RangeInclusive};

use crate::fs::error::Result;
use crate::fs::format::{ChangeKey, Extent, Horizon, Prefix, VersionKey};
use crate::fs::scan::{self, Partial};
use crate::tree::{self, Tree};

/// What a key was before a change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    pub number: u32,
    /// `None` if the key was absent.
    pub value: Option<Vec<u8>>,
}

impl Version {
    pub fn key<'a>(&self, key: &'a [u8]) -> VersionKey<'a> {
        VersionKey { key, number: self.number, was_absent: self.value.is_none() }
    }

    /// The extent that this is a version of, if it is of one.
    pub fn extent(&self, key: &[u8]) -> Result<Option<Extent>> {
        Ok(Extent::of_key(key, self.value.as_deref())?)
    }
}

/// A key that has versions under a number.
pub struct Changed {
    pub number: u32,
    pub key: Vec<u8>,
}

impl Changed {
    pub fn change_key(&self) -> ChangeKey<'_> {
        ChangeKey { number: self.number, key: &self.key }
    }

    /// The key from which a pass over the index goes on after this change.
    pub fn next_key(&self) -> Vec<u8> {
        scan::after(&self.change_key().encode())
    }
}

/// Reads the history.
#[derive(Clone, Copy)]
pub struct History<'a> {
    tree: &'a Tree,
}

impl<'a> History<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        Self { tree }
    }

    /// The first `limit` versions of a key with these numbers. Fails if one may be missing.
    pub fn versions(
        self,
        key: &[u8],
        numbers: RangeInclusive<u32>,
        limit: usize,
    ) -> Result<Vec<Version>, tree::Error> {
        let (keys, mut versions) = (VersionKey::of_key(key, numbers), Vec::new());
        self.tree.scan(&keys.start, &keys.end, |key, value| {
            let VersionKey { number, was_absent, .. } = VersionKey::decode(key)?;
            versions.push(Version { number, value: (!was_absent).then(|| value.to_vec()) });
            Ok(versions.len() < limit)
        })?;
        Ok(versions)
    }

    /// The first `limit` changes from the key `from` on, in the order of their numbers, up to but
    /// not including the number `end`.
    pub fn changes(self, from: &[u8], end: u32, limit: usize) -> Result<Partial<Changed>> {
        scan::collect_past_gaps(self.tree, from.to_vec()..ChangeKey::first(end), limit, |key, _| {
            let ChangeKey { number, key } = ChangeKey::decode(key)?;
            Ok(Some(Changed { number, key: key.to_vec() }))
        })
    }

    /// Splits the versions of one change into the one that a snapshot reads, if any, and the rest.
    /// `reader` is the newest snapshot whose number is not above that of the change. If it does not
    /// read a version, no other snapshot does.
    pub fn sort_out(
        self,
        changed: &Changed,
        reader: Option<Horizon>,
    ) -> Result<(Option<Version>, Vec<Version>)> {
        let Changed { number, key } = changed;
        let mut versions = self.versions(key, *number..=*number, usize::MAX)?;

        let reader = reader.filter(|reader| reader.covers(key));
        let read =
            reader.map(|reader| self.versions(key, reader.number..=*number, 1)).transpose()?;
        let is_read = read.is_some_and(|read| !read.is_empty() && read.first() == versions.first());
        Ok((is_read.then(|| versions.remove(0)), versions))
    }

    /// All keys that reading a snapshot may need: those of the files, the block table, the history
    /// and the list of snapshots.
    pub fn keys_of_snapshots() -> [Range<Vec<u8>>; 2] {
        [
            Prefix::files().key()..Prefix::blocks().end(),
            Prefix::versions().key()..Prefix::all_keys().end,
        ]
    }
}
