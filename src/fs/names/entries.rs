//! The entries of directories.
//!
//! Each entry is kept in two indexes: by name for lookups, and by cookie for listings. Where one
//! index has a gap, the entries are read from the other.

use std::ops::Range;

use super::folders;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Entry, Ino, Part, Prefix, check_name};
use crate::fs::history::{Files, FilesMut};
use crate::fs::scan::{self, Partial};
use crate::tree;

fn family(dir: Ino, index: Part) -> Prefix {
    Prefix::file(dir.original(), index)
}

/// Reads directory entries.
#[derive(Clone, Copy)]
pub struct Entries<'a> {
    files: Files<'a>,
}

impl<'a> Entries<'a> {
    pub fn new(files: Files<'a>) -> Self {
        Self { files }
    }

    /// `None` means that the name is known to be absent.
    pub fn get(self, dir: Ino, name: &[u8]) -> Result<Option<Entry>> {
        check_name(name)?;
        if dir.is_folder() {
            return folders::entry(self.files.catalog(), dir, name);
        }

        let error = match self.files.view_of(dir)?.get(&family(dir, Part::Names).named(name)) {
            Ok(value) => {
                let entry = value.map(|value| Entry::decode_by_name(name, &value)).transpose()?;
                return Ok(entry.map(|entry| entry.within(dir)));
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
        if dir.is_folder() {
            let items = folders::list(self.files.catalog(), dir, cookies, limit)?;
            return Ok(Partial { items, gap: None });
        }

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
        let view = self.files.view_of(dir)?;
        if scan::gap_in(&view, family(dir, Part::Listing).all())?.is_none() {
            return Ok(None);
        }
        scan::gap_in(&view, family(dir, Part::Names).all())
    }

    /// Whether an entry of a live directory can be read from both indexes.
    pub fn is_in_both_indexes(self, dir: Ino, entry: &Entry) -> bool {
        entry.keys(dir).iter().all(|key| self.files.tree().get(key).is_ok())
    }

    /// The first `limit` entries in a range of cookies that are `wanted`.
    fn scan_by_cookie(
        self,
        dir: Ino,
        cookies: &Range<u64>,
        limit: usize,
        wanted: impl Fn(&Entry) -> bool,
    ) -> Result<Partial<Entry>> {
        let family = family(dir, Part::Listing);
        let keys = family.numbered(cookies.start)..family.numbered(cookies.end);
        scan::collect_past_gaps(&self.files.view_of(dir)?, keys, limit, |key, value| {
            let entry = Entry::decode_by_cookie(family.number_in(key)?, value)?;
            Ok(Some(entry.within(dir)).filter(&wanted))
        })
    }

    /// All entries in a range of cookies, sorted by name.
    fn scan_by_name(self, dir: Ino, cookies: Range<u64>) -> Result<Partial<Entry>> {
        let family = family(dir, Part::Names);
        scan::collect_past_gaps(
            &self.files.view_of(dir)?,
            family.all(),
            usize::MAX,
            |key, value| {
                let entry = Entry::decode_by_name(family.rest(key), value)?;
                Ok(cookies.contains(&entry.cookie).then(|| entry.within(dir)))
            },
        )
    }
}

/// Changes directory entries within a transaction.
///
/// Invariants:
/// - Both indexes are changed together.
/// - A cookie is given to one name only, ever.
pub struct EntriesMut<'a> {
    files: FilesMut<'a>,
}

impl<'a> EntriesMut<'a> {
    pub fn new(files: FilesMut<'a>) -> Self {
        Self { files }
    }

    /// Makes a name refer to a file of some type. If the name exists, `replaced` has to be its entry:
    /// the name keeps its cookie, so that a listing in progress meets it exactly once.
    pub fn bind(
        &mut self,
        dir: Ino,
        name: &[u8],
        (ino, kind): (Ino, u32),
        replaced: Option<&Entry>,
    ) -> Result<()> {
        let cookie = replaced.map_or_else(|| self.files.counters().take_cookie(), |it| it.cookie);
        self.put(dir, &Entry { name: name.to_vec(), ino, kind, cookie })
    }

    pub fn put(&mut self, dir: Ino, entry: &Entry) -> Result<()> {
        let mut pairs = entry.keys(dir).into_iter().zip(entry.encode());
        pairs.try_for_each(|(key, value)| self.files.put(key, value))
    }

    pub fn delete(&mut self, dir: Ino, entry: &Entry) -> Result<()> {
        entry.keys(dir).into_iter().try_for_each(|key| self.files.delete(key))
    }
}
