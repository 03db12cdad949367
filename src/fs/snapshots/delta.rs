//! All that differs between two snapshots, or between one and the live files, file by file.
//!
//! Only files with names count. Files that both sides could hold are found through the index of
//! changes, and newer ones by going through their keys. So the time follows what has changed.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use libc::{S_IFDIR, S_IFLNK, S_IFREG};
use rangemap::RangeSet;

use crate::fs::data::Extents;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Entry, Extent, FileKey, Horizon, Ino, Part, Prefix, ROOT};
use crate::fs::history::ChangedKeys;
use crate::fs::scan::{self, BATCH};
use crate::fs::txn::{State, Transactions};

/// One difference. Inode numbers are those that the tree has.
///
/// Files come in the order of their numbers. A file's `Put` comes before its other changes, and its
/// `Delete` after them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "changes are visited one at a time, and not kept")]
pub enum Change {
    /// A file is new, or has other attributes than `old`. `target` is empty but for a symlink.
    Put {
        old: Option<Attr>,
        file: Attr,
        target: Bytes,
    },
    Delete(Ino),
    Link {
        dir: Ino,
        entry: Entry,
    },
    Unlink {
        dir: Ino,
        entry: Entry,
    },
    /// An xattr has a new value, or none any more.
    Xattr {
        ino: Ino,
        name: Vec<u8>,
        value: Option<Bytes>,
    },
    Data {
        ino: Ino,
        range: Range<u64>,
    },
    Hole {
        ino: Ino,
        range: Range<u64>,
    },
}

pub type Visit<'a> = &'a mut dyn FnMut(Change) -> Result<()>;

/// Compares two sides. It takes the lock for one short step at a time, and visits without it.
pub struct Delta<'a> {
    transactions: &'a Transactions,
    /// `None` stands for no files at all.
    old: Option<Horizon>,
    /// `None` stands for the live files.
    new: Option<Horizon>,
}

/// A file that is on both sides, with the inode numbers that it has there.
#[derive(Clone, Copy)]
struct Pair {
    old: Attr,
    new: Attr,
}

impl<'a> Delta<'a> {
    /// `old` must not be newer than `new`.
    pub fn new(transactions: &'a Transactions, old: Option<Horizon>, new: Option<Horizon>) -> Self {
        Self { transactions, old, new }
    }

    pub fn for_each(&self, visit: Visit) -> Result<()> {
        self.old.map_or(Ok(()), |old| self.compare_older_files(old, visit))?;

        let mut from = self.old.map_or(Prefix::files().key(), Horizon::first_newer_key);
        loop {
            let files = self.transactions.read(|state| self.next_newer_files(state, &from))?;
            let Some(last) = files.last() else {
                return Ok(());
            };

            from = Prefix::whole_file(last.ino.original()).end();
            files
                .iter()
                .filter(|file| file.nlink > 0)
                .try_for_each(|file| self.add(file, visit))?;
        }
    }

    fn on_new_side(&self, ino: Ino) -> Ino {
        self.new.map_or(ino, |new| ino.in_snapshot(new.number))
    }

    /// The next files of the new side whose inodes are at or after a key. It is empty only at the end.
    fn next_newer_files(&self, state: &State, from: &[u8]) -> Result<Vec<Attr>> {
        let view = state.files().view_of(self.on_new_side(ROOT))?;
        let keys = from.to_vec()..Prefix::files().end();
        let mut files = scan::collect(&view, keys, BATCH, |key, value| {
            let FileKey { ino, part, .. } = FileKey::parse(key)?;
            let ino = self.on_new_side(ino);
            // Keys without an inode are of a file that is being deleted.
            Ok(if part == Part::Inode { Attr::decode(ino, value)? } else { Attr::blank(ino) })
        })?;

        files.dedup_by_key(|file| file.ino);
        Ok(files)
    }

    fn compare_older_files(&self, old: Horizon, visit: Visit) -> Result<()> {
        let mut current: Option<(Ino, Option<Pair>)> = None;
        for_each_changed_key(self.transactions, old, self.new, |key| {
            if current.is_none_or(|(ino, _)| ino != key.ino) {
                current = Some((key.ino, self.compare_inodes(old, key.ino, visit)?));
            }
            let Some((_, Some(pair))) = &current else { return Ok(()) };
            let changes = self.transactions.read(|state| compare_key(state, pair, key))?;
            changes.into_iter().try_for_each(&mut *visit)
        })
    }

    /// Returns the file if its keys are to be compared one by one. Otherwise it is dealt with here.
    fn compare_inodes(&self, old: Horizon, ino: Ino, visit: Visit) -> Result<Option<Pair>> {
        let (old, new) = self.transactions.read(|state| {
            let get = |ino| state.inodes().get_if_linked(ino);
            Ok((get(ino.in_snapshot(old.number))?, get(self.on_new_side(ino))?))
        })?;

        if let Some((old, new)) = old.zip(new).filter(|(old, new)| can_be_compared(old, new)) {
            if logical(&old) != logical(&new) {
                visit(Change::Put {
                    old: Some(logical(&old)),
                    file: logical(&new),
                    target: self.target(&new)?,
                })?;
            }
            return Ok(Some(Pair { old, new }));
        }

        if let Some(old) = old {
            self.for_each_entry(&old, &mut |entry| visit(Change::Unlink { dir: ino, entry }))?;
            visit(Change::Delete(ino))?;
        }
        new.map_or(Ok(()), |new| self.add(&new, visit)).map(|()| None)
    }

    /// Visits all of a file that only the new side has.
    fn add(&self, file: &Attr, visit: Visit) -> Result<()> {
        let ino = file.ino.original();
        visit(Change::Put { old: None, file: logical(file), target: self.target(file)? })?;

        for name in self.transactions.read(|state| state.xattrs().names(file.ino))? {
            let value =
                self.transactions.read(|state| state.xattrs().get_if_set(file.ino, &name))?;
            visit(Change::Xattr { ino, name, value })?;
        }
        self.for_each_entry(file, &mut |entry| visit(Change::Link { dir: ino, entry }))?;

        let mut rest = 0..if file.kind() == S_IFREG { file.size } else { 0 };
        while !rest.is_empty() {
            let extents = self
                .transactions
                .read(|state| state.extents(file.ino).overlapping(&rest, BATCH))?;
            offsets(&extents, &rest)
                .into_iter()
                .try_for_each(|range| visit(Change::Data { ino, range }))?;
            rest.start = extents.get(BATCH - 1).map_or(rest.end, Extent::end);
        }
        Ok(())
    }

    fn target(&self, file: &Attr) -> Result<Bytes> {
        if file.kind() != S_IFLNK {
            return Ok(Bytes::new());
        }
        Ok(self
            .transactions
            .read(|state| state.inodes().symlink_target(file.ino))?
            .unwrap_or_default())
    }

    fn for_each_entry(&self, dir: &Attr, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        let mut next = (dir.kind() == S_IFDIR).then_some(0);
        while let Some(cookie) = next {
            let list =
                |state: &State| state.entries().list(dir.ino, cookie..u64::MAX, BATCH)?.whole();
            let entries = self.transactions.read(list)?;

            next = entries.get(BATCH - 1).map(|last| last.cookie + 1);
            entries.into_iter().try_for_each(|entry| visit(logical_entry(entry)))?;
        }
        Ok(())
    }
}

/// The files of a snapshot that may be different in a later one.
pub fn changed_files(
    transactions: &Transactions,
    old: Horizon,
    new: Horizon,
) -> Result<BTreeSet<Ino>> {
    let mut files = BTreeSet::new();
    for_each_changed_key(transactions, old, Some(new), |key| {
        files.insert(key.ino);
        Ok(())
    })?;
    Ok(files)
}

/// Visits the keys that `old` could hold and that may differ in `new`, in order.
fn for_each_changed_key(
    transactions: &Transactions,
    old: Horizon,
    new: Option<Horizon>,
    mut visit: impl FnMut(FileKey) -> Result<()>,
) -> Result<()> {
    let counters = *transactions.peek().counters().snapshots();
    if new.is_none() && counters.restoring.is_some() {
        return Err(Error::Restoring);
    }

    let mut changed = ChangedKeys::new(old, new.map_or(counters.last_number + 1, |new| new.number));
    let mut next = |state: &State| {
        // The index tells the whole story only for as long as both snapshots exist.
        for snapshot in new.into_iter().chain([old]) {
            state.catalog().get(snapshot.number)?;
        }
        changed.next(state.history(), BATCH)
    };

    while let keys @ [_, ..] = &transactions.read(&mut next)?[..] {
        keys.iter().try_for_each(|key| visit(FileKey::parse(key)?))?;
    }
    Ok(())
}

/// Whether the keys that have changed tell all that differs between two files with one number.
fn can_be_compared(old: &Attr, new: &Attr) -> bool {
    // A pool that has received a stream may have had another file under the same number before.
    let is_same_file =
        old.ino.original() == ROOT || (old.kind(), old.btime) == (new.kind(), new.btime);
    // A rollback can bring extents that lay past the file's size back into it, unchanged.
    let may_regain_extents = old.truncating && new.size > old.size;
    is_same_file && !may_regain_extents
}

/// An inode without what depends on where and how the file is stored.
fn logical(file: &Attr) -> Attr {
    let parent = if file.ino.original() == ROOT { ROOT } else { file.parent.original() };
    Attr { ino: file.ino.original(), parent, stored: 0, truncating: false, ..*file }
}

fn logical_entry(entry: Entry) -> Entry {
    Entry { ino: entry.ino.original(), cookie: 0, ..entry }
}

fn compare_key(state: &State, pair: &Pair, key: FileKey) -> Result<Vec<Change>> {
    let FileKey { ino, part, rest: name } = key;
    match part {
        Part::Names => {
            let get =
                |dir: &Attr| Ok::<_, Error>(state.entries().get(dir.ino, name)?.map(logical_entry));
            let (old, new) = (get(&pair.old)?, get(&pair.new)?);
            if old == new {
                return Ok(Vec::new());
            }
            let unlink = old.map(|entry| Change::Unlink { dir: ino, entry });
            Ok(unlink
                .into_iter()
                .chain(new.map(|entry| Change::Link { dir: ino, entry }))
                .collect())
        }
        Part::Xattrs => {
            let get = |file: &Attr| state.xattrs().get_if_set(file.ino, name);
            let (old, value) = (get(&pair.old)?, get(&pair.new)?);
            Ok(Vec::from_iter((old != value).then(|| Change::Xattr {
                ino,
                name: name.to_vec(),
                value,
            })))
        }
        Part::Extents => compare_extent(state, pair, key.number()?),
        // The inode was compared beforehand, the listing repeats the names, and no target changes.
        Part::Inode | Part::Listing | Part::Target => Ok(Vec::new()),
    }
}

/// Compares the extents that end at one offset. A byte keeps its block number for life, so bytes
/// with the same number at the same offset are the same, however the extents have been cut.
fn compare_extent(state: &State, Pair { old, new }: &Pair, end: u64) -> Result<Vec<Change>> {
    let (ino, mut changes) = (new.ino.original(), Vec::new());
    let (old_extents, new_extents) = (state.extents(old.ino), state.extents(new.ino));
    let ending_here = |extents: Extents, size: u64| -> Result<Option<Extent>> {
        let found = extents.overlapping(&(end.saturating_sub(1)..end), 1)?.pop();
        Ok(found.filter(|extent| extent.end() == end).and_then(|extent| extent.clip(&(0..size))))
    };

    if let Some(extent) = ending_here(new_extents, new.size)? {
        let shift = |extent: &Extent| extent.block.wrapping_sub(extent.offset);
        let mut same = old_extents.overlapping(&extent.offsets(), usize::MAX)?;
        same.retain(|other| shift(other) == shift(&extent));

        let same = offsets(&same, &(0..old.size));
        changes.extend(same.gaps(&extent.offsets()).map(|range| Change::Data { ino, range }));
    }

    if let Some(extent) = ending_here(old_extents, old.size.min(new.size))? {
        let filled =
            offsets(&new_extents.overlapping(&extent.offsets(), usize::MAX)?, &(0..new.size));
        changes.extend(filled.gaps(&extent.offsets()).map(|range| Change::Hole { ino, range }));
    }
    Ok(changes)
}

/// The offsets within a range that these extents cover.
fn offsets(extents: &[Extent], range: &Range<u64>) -> RangeSet<u64> {
    extents.iter().filter_map(|extent| extent.clip(range)).map(|extent| extent.offsets()).collect()
}
