//! A directory's entries, and listing them.
//!
//! Each entry is kept twice: by name, and by a cookie that is never reused. A listing follows the
//! cookies, so it misses and repeats nothing while the directory changes, and it meets files in the
//! order that their data was written. Where one index has a gap, the other stands in for it.

use std::ops::Range;

use super::gaps::Partial;
use super::keys::{Part, Prefix, check_name};
use super::state::State;
use super::{Error, Fs, Ino, Result};
use crate::wire::{self, Put, Reader};

/// Lower cookies are left for `.` and `..`.
pub const FIRST_COOKIE: u64 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: Vec<u8>,
    pub ino: Ino,
    /// The file's type, as in a mode.
    pub kind: u32,
    pub cookie: u64,
}

/// One pass over a directory. It ends at the names that there were when it began.
#[derive(Clone)]
pub struct Listing {
    dir: Ino,
    /// The cookie of the first name that was made later.
    end: u64,
    /// Whether it has been read from the start, so that it has met every gap on its way.
    is_from_start: bool,
    /// Why entries may have been passed over.
    gap: Option<Error>,
}

impl Entry {
    /// Both of an entry's values begin with the file's number and type.
    fn decode(from: &mut Reader) -> wire::Result<(Ino, u32)> {
        Ok((Ino(from.number()?), u32::from(from.number::<u8>()?) << 12))
    }

    fn by_name(name: &[u8], value: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(value, "directory entry");
        let (ino, kind) = Self::decode(from)?;
        from.require(check_name(name).is_ok())?;
        Ok(Self { name: name.to_vec(), ino, kind, cookie: from.number()? })
    }

    fn by_cookie(cookie: u64, value: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(value, "directory entry");
        let (ino, kind) = Self::decode(from)?;
        from.require(check_name(from.rest()).is_ok())?;
        Ok(Self { name: from.rest().to_vec(), ino, kind, cookie })
    }

    /// Its keys in the index by name and in the index by cookie.
    pub(super) fn keys(&self, dir: Ino) -> [Vec<u8>; 2] {
        [
            Prefix::file(dir, Part::Names).named(&self.name),
            Prefix::file(dir, Part::Listing).numbered(self.cookie),
        ]
    }
}

impl State {
    pub fn entry(&self, dir: Ino, name: &[u8]) -> Result<Option<Entry>> {
        check_name(name)?;
        let error = match self.tree.get(&Prefix::file(dir, Part::Names).named(name)) {
            Ok(value) => return Ok(value.map(|value| Entry::by_name(name, &value)).transpose()?),
            Err(error) => error,
        };

        let mut found = self.by_cookie(dir, &(0..u64::MAX), 1, |entry| entry.name == name)?;
        if found.items.is_empty() && found.gap.is_some() {
            found.note(error.into());
            return found.whole().map(|_| None);
        }
        Ok(found.items.pop())
    }

    /// The first `limit` entries that are `wanted`, from the index by cookie.
    fn by_cookie(
        &self,
        dir: Ino,
        cookies: &Range<u64>,
        limit: usize,
        wanted: impl Fn(&Entry) -> bool,
    ) -> Result<Partial<Entry>> {
        let prefix = Prefix::file(dir, Part::Listing);
        let keys = prefix.numbered(cookies.start)..prefix.numbered(cookies.end);
        self.collect_past_gaps(keys, limit, |key, value| {
            Ok(Some(Entry::by_cookie(prefix.number_in(key)?, value)?).filter(&wanted))
        })
    }

    /// The first `limit` entries in a range of cookies. Some are missing only if both indexes have
    /// gaps.
    pub fn entries(&self, dir: Ino, cookies: Range<u64>, limit: usize) -> Result<Partial<Entry>> {
        let listed = self.by_cookie(dir, &cookies, limit, |_| true)?;
        let Some(error) = listed.gap else {
            return Ok(listed);
        };

        let is_full = listed.items.len() >= limit;
        let end = listed.items.last().filter(|_| is_full).map_or(cookies.end, |last| last.cookie);
        let prefix = Prefix::file(dir, Part::Names);
        let mut named = self.collect_past_gaps(prefix.all(), usize::MAX, |key, value| {
            let entry = Entry::by_name(prefix.rest(key), value)?;
            Ok((cookies.start..end).contains(&entry.cookie).then_some(entry))
        })?;
        if named.gap.is_some() {
            named.note(error);
        }

        named.items.extend(listed.items);
        named.items.sort_by_key(|entry| entry.cookie);
        named.items.dedup_by_key(|entry| entry.cookie);
        named.items.truncate(limit);
        Ok(named)
    }

    /// Why some of a directory's entries may be in neither index.
    fn missing_entries(&self, dir: Ino) -> Result<Option<Error>> {
        if self.gap_in(Prefix::file(dir, Part::Listing).all())?.is_none() {
            return Ok(None);
        }
        self.gap_in(Prefix::file(dir, Part::Names).all())
    }

    pub fn new_cookie(&mut self) -> u64 {
        self.counters.next_cookie += 1;
        self.counters.next_cookie - 1
    }

    pub fn put_entry(&mut self, dir: Ino, entry: &Entry) {
        let mut by_name = Vec::with_capacity(16);
        by_name.number(entry.ino.0);
        by_name.number(entry.kind >> 12);
        let by_cookie = [&by_name[..], &entry.name].concat();
        by_name.number(entry.cookie);

        let [name_key, cookie_key] = entry.keys(dir);
        self.tree.put(name_key, by_name);
        self.tree.put(cookie_key, by_cookie);
    }

    pub fn delete_entry(&mut self, dir: Ino, entry: &Entry) {
        entry.keys(dir).into_iter().for_each(|key| self.tree.delete(key));
    }
}

impl Fs {
    /// The entry of a name. Unlike [`Fs::lookup`], this does not need the file's inode.
    pub fn entry(&self, dir: Ino, name: &[u8]) -> Result<Entry> {
        self.state.read().entry(dir, name)?.ok_or(Error::NotFound)
    }

    /// Up to `limit` entries after a cookie, with none left out; 0 starts from the beginning.
    pub fn readdir(&self, dir: Ino, after_cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        let state = self.state.read();
        state.inode(dir)?.require_dir()?;
        state.entries(dir, after_cookie.saturating_add(1)..u64::MAX, limit)?.whole()
    }

    pub fn begin_listing(&self, dir: Ino) -> Listing {
        let end = self.state.read().counters.next_cookie;
        Listing { dir, end, is_from_start: false, gap: None }
    }

    /// Up to `limit` entries after a cookie, or none at the end. A damaged directory gives all the
    /// entries that can be read, and then fails in place of ending.
    pub fn list(&self, listing: &mut Listing, after: u64, limit: usize) -> Result<Vec<Entry>> {
        let cookies = after.saturating_add(1)..listing.end;
        let state = self.state.read();
        let mut found = state.entries(listing.dir, cookies, limit)?;

        // A file server may open the directory again for each read, and so lose sight of a gap.
        listing.is_from_start |= after == 0;
        if found.items.is_empty() && !listing.is_from_start {
            state.missing_entries(listing.dir)?.into_iter().for_each(|error| found.note(error));
        }

        listing.gap.take().into_iter().for_each(|earlier| found.note(earlier));
        listing.gap = found.gap.clone();
        if found.items.is_empty() { found.whole() } else { Ok(found.items) }
    }
}
