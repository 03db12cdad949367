//! The tree's keys.
//!
//! A *family* is the set of keys that share a prefix, such as the extents of one file. All of one
//! file's keys are neighbours, and files are sorted by inode number.

use std::ops::Range;

use super::attr::Ino;
use crate::fs::error::{Error, Result};
use crate::store::SegmentId;
use crate::wire::{self, Put, Reader};

pub const NAME_MAX: usize = 255;

const FILES: u8 = 1;
const BLOCKS: u8 = 2;
const MANIFESTS: u8 = 3;
const ORPHANS: u8 = 4;
const VERSIONS: u8 = 5;
const CHANGES: u8 = 6;
const SNAPSHOTS: u8 = 7;

/// The families of keys that a file has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Inode = 0,
    /// A directory's entries by name, for lookups.
    Names = 1,
    /// A directory's entries by cookie, for listings.
    Listing = 2,
    Extents = 3,
    Xattrs = 4,
    /// A symlink's target.
    Target = 5,
}

/// The families of keys that list the snapshots.
#[derive(Clone, Copy)]
pub enum Listed {
    ByNumber = 0,
    ByName = 1,
    /// Those that have been deleted, but may still have versions.
    Deleted = 2,
}

/// A key of a file, taken apart.
#[derive(Clone, Copy)]
pub struct FileKey<'a> {
    pub ino: Ino,
    pub part: Part,
    /// The name or the number within that part, if it has any.
    pub rest: &'a [u8],
}

impl<'a> FileKey<'a> {
    pub fn parse(key: &'a [u8]) -> wire::Result<Self> {
        use Part::{Extents, Inode, Listing, Names, Target, Xattrs};

        let from = &mut Reader::new(key, "key");
        let ([tag], ino, [part]) = (from.array()?, Ino(from.ordered()?), from.array()?);
        let part = [Inode, Names, Listing, Extents, Xattrs, Target].get(usize::from(part));
        let part = *part.filter(|_| tag == FILES).ok_or(from.malformed())?;
        Ok(Self { ino, part, rest: from.rest() })
    }

    /// The end of an extent, or the cookie of an entry.
    pub fn number(&self) -> wire::Result<u64> {
        Reader::new(self.rest, "key").ordered()
    }

    /// Whether the key was made from the number that a file has in a snapshot. No such key is stored.
    pub fn is_in_snapshot(key: &[u8]) -> bool {
        matches!(key, [FILES, 8, 0x80..=0xff, ..])
    }
}

/// The prefix that a family of keys shares.
pub struct Prefix(Vec<u8>);

impl Prefix {
    fn of(tag: u8, numbers: &[u64]) -> Self {
        let mut key = Vec::with_capacity(32);
        key.push(tag);
        numbers.iter().for_each(|&number| key.ordered(number));
        Self(key)
    }

    pub fn file(ino: Ino, part: Part) -> Self {
        let mut prefix = Self::of(FILES, &[ino.0]);
        prefix.0.push(part as u8);
        prefix
    }

    /// Every part of one file.
    pub fn whole_file(ino: Ino) -> Self {
        Self::of(FILES, &[ino.0])
    }

    /// The keys of every family.
    pub fn all_keys() -> Range<Vec<u8>> {
        vec![FILES]..vec![SNAPSHOTS + 1]
    }

    pub fn files() -> Self {
        Self::of(FILES, &[])
    }

    pub fn blocks() -> Self {
        Self::of(BLOCKS, &[])
    }

    pub fn manifests(segment: SegmentId) -> Self {
        Self::of(MANIFESTS, &[segment.epoch.into(), segment.sequence.into()])
    }

    /// The entries of one stripe's manifest.
    pub fn manifest(segment: SegmentId, stripe_start: u32) -> Self {
        Self(Self::manifests(segment).numbered(stripe_start.into()))
    }

    /// A key that follows every manifest's, and precedes every orphan's.
    pub fn after_manifests() -> Vec<u8> {
        vec![MANIFESTS, u8::MAX]
    }

    pub fn orphans() -> Self {
        Self::of(ORPHANS, &[])
    }

    pub fn versions() -> Self {
        Self::of(VERSIONS, &[])
    }

    pub fn changes() -> Self {
        Self::of(CHANGES, &[])
    }

    pub fn snapshots(listed: Listed) -> Self {
        Self(vec![SNAPSHOTS, listed as u8])
    }

    /// The prefix itself as a key, for a family with a single member.
    pub fn key(self) -> Vec<u8> {
        self.0
    }

    /// The family's key for a number. Such keys sort as their numbers do.
    pub fn numbered(&self, number: u64) -> Vec<u8> {
        let mut key = self.with_spare_capacity(9);
        key.ordered(number);
        key
    }

    pub fn named(&self, name: &[u8]) -> Vec<u8> {
        let mut key = self.with_spare_capacity(name.len() + 8);
        key.extend_from_slice(name);
        key
    }

    fn with_spare_capacity(&self, more: usize) -> Vec<u8> {
        let mut key = Vec::with_capacity(self.0.len() + more);
        key.extend_from_slice(&self.0);
        key
    }

    /// The first key after all of the family's.
    pub fn end(&self) -> Vec<u8> {
        let mut key = self.0.clone();
        while key.pop_if(|last| *last == u8::MAX).is_some() {}
        key.last_mut().into_iter().for_each(|last| *last += 1);
        key
    }

    /// The range of all the family's keys.
    pub fn all(&self) -> Range<Vec<u8>> {
        self.0.clone()..self.end()
    }

    /// What follows the prefix in one of the family's keys.
    pub fn rest<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        &key[self.0.len()..]
    }

    /// The number that follows the prefix in one of the family's keys.
    pub fn number_in(&self, key: &[u8]) -> wire::Result<u64> {
        Reader::new(self.rest(key), "key").ordered()
    }
}

/// Fails unless a directory entry may have this name.
pub fn check_name(name: &[u8]) -> Result<()> {
    match name {
        _ if name.len() > NAME_MAX => Err(Error::NameTooLong),
        b"" | b"." | b".." => Err(Error::Invalid),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Error::Invalid),
        _ => Ok(()),
    }
}
