//! The entries of directories.
//!
//! Each entry is kept in two indexes: by name for lookups, and by cookie for listings. Where one
//! index has a gap, the entries are read from the other.

use std::ops::Range;

use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Counters, Entry, Ino, Part, Prefix, check_name};
use crate::fs::scan::{self, Partial};
use crate::tree::{self, Tree};

/// Reads directory entries.
#[derive(Clone, Copy)]
pub struct Entries<'a> {
    tree: &'a Tree,
}

impl<'a> Entries<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        Self { tree }
    }

    /// `None` means that the name is known to be absent.
    pub fn get(self, dir: Ino, name: &[u8]) -> Result<Option<Entry>> {
        check_name(name)?;
        let error = match self.tree.get(&Prefix::file(dir, Part::Names).named(name)) {
            Ok(value) => {
                return Ok(value.map(|value| Entry::decode_by_name(name, &value)).transpose()?);
            }
            Err(tree::Error::Store(error)) => error,
            Err(not_loaded) => return Err(not_loaded.into()),
        };

        // The index by name has a gap here, so the whole index by cookie is searched.
        let mut found = self.scan_by_cookie(dir, &(0..u64::MAX), 1, |entry| entry.name == name)?;
        if found.items.is_empty() && found.gap.is_some() {
            found.add_gap(error.into());
            return found.whole().map(|_| None);
        }
        Ok(found.items.pop())
    }

    /// The first `limit` entries in a range of cookies. Entries can be missing only if both indexes
    /// have gaps.
    pub fn list(self, dir: Ino, cookies: Range<u64>, limit: usize) -> Result<Partial<Entry>> {
        let listed = self.scan_by_cookie(dir, &cookies, limit, |_| true)?;
        let Some(error) = listed.gap else {
            return Ok(listed);
        };

        // The index by cookie has a gap, so the whole index by name is searched for what it hid.
        let is_full = listed.items.len() >= limit;
        let end = listed.items.last().filter(|_| is_full).map_or(cookies.end, |last| last.cookie);
        let mut found = self.scan_by_name(dir, cookies.start..end)?;
        if found.gap.is_some() {
            found.add_gap(error);
        }

        found.items.extend(listed.items);
        found.items.sort_by_key(|entry| entry.cookie);
        found.items.dedup_by_key(|entry| entry.cookie);
        found.items.truncate(limit);
        Ok(found)
    }

    /// Why some of a directory's entries may be in neither index, or `None` if one index is whole.
    pub fn gap_in_both_indexes(self, dir: Ino) -> Result<Option<Error>> {
        if scan::gap_in(self.tree, Prefix::file(dir, Part::Listing).all())?.is_none() {
            return Ok(None);
        }
        scan::gap_in(self.tree, Prefix::file(dir, Part::Names).all())
    }

    /// Whether an entry can be read from both indexes.
    pub fn is_in_both_indexes(self, dir: Ino, entry: &Entry) -> bool {
        entry.keys(dir).iter().all(|key| self.tree.get(key).is_ok())
    }

    /// The first `limit` entries in a range of cookies that are `wanted`.
    fn scan_by_cookie(
        self,
        dir: Ino,
        cookies: &Range<u64>,
        limit: usize,
        wanted: impl Fn(&Entry) -> bool,
    ) -> Result<Partial<Entry>> {
        let family = Prefix::file(dir, Part::Listing);
        let keys = family.numbered(cookies.start)..family.numbered(cookies.end);
        scan::collect_past_gaps(self.tree, keys, limit, |key, value| {
            Ok(Some(Entry::decode_by_cookie(family.number_in(key)?, value)?).filter(&wanted))
        })
    }

    /// All entries in a range of cookies, sorted by name.
    fn scan_by_name(self, dir: Ino, cookies: Range<u64>) -> Result<Partial<Entry>> {
        let family = Prefix::file(dir, Part::Names);
        scan::collect_past_gaps(self.tree, family.all(), usize::MAX, |key, value| {
            let entry = Entry::decode_by_name(family.rest(key), value)?;
            Ok(cookies.contains(&entry.cookie).then_some(entry))
        })
    }
}

/// Changes directory entries within a transaction.
///
/// Invariants:
/// - Both indexes are changed together.
/// - A cookie is given to one name only, ever.
pub struct EntriesMut<'a> {
    tree: &'a mut Tree,
    counters: &'a mut Counters,
}

impl<'a> EntriesMut<'a> {
    pub fn new(tree: &'a mut Tree, counters: &'a mut Counters) -> Self {
        Self { tree, counters }
    }

    /// Makes a name refer to a file. If the name exists, `replaced` has to be its entry: the name
    /// keeps its cookie, so that a listing in progress meets it exactly once.
    pub fn bind(&mut self, dir: Ino, name: &[u8], file: &Attr, replaced: Option<&Entry>) {
        let cookie = replaced.map_or_else(|| self.counters.take_cookie(), |entry| entry.cookie);
        self.put(dir, &Entry { name: name.to_vec(), ino: file.ino, kind: file.kind(), cookie });
    }

    pub fn put(&mut self, dir: Ino, entry: &Entry) {
        for (key, value) in entry.keys(dir).into_iter().zip(entry.encode()) {
            self.tree.put(key, value);
        }
    }

    pub fn delete(&mut self, dir: Ino, entry: &Entry) {
        entry.keys(dir).into_iter().for_each(|key| self.tree.delete(key));
    }
}
