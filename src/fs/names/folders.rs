//! The two directories that lead to the snapshots: `.peelfs`, and `snapshots` within it. They are
//! not stored, but made up from the list of snapshots.

use std::ops::Range;

use libc::S_IFDIR;

use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Entry, FIRST_COOKIE, Ino, ROOT, Snapshot};
use crate::fs::history::Catalog;

/// The name in the root directory that leads to [`Ino::HIDDEN`], unless a file has it.
pub const HIDDEN_NAME: &str = ".peelfs";
pub const SNAPSHOTS_NAME: &str = "snapshots";

/// Anybody who may enter the pool may list its snapshots. Each has the permissions of its own root.
pub(super) fn attr(catalog: Catalog, ino: Ino) -> Result<Attr> {
    let counters = catalog.counters();
    let (parent, subdirs) = match ino {
        Ino::HIDDEN => (ROOT, 1),
        Ino::SNAPSHOTS => (Ino::HIDDEN, counters.count),
        _ => return Err(Error::NotFound),
    };

    let latest = counters.latest.map(|latest| catalog.get(latest.number)).transpose();
    let time = match latest {
        Err(error) if error.is_lost() => Default::default(),
        latest => latest?.map(|latest| latest.created).unwrap_or_default(),
    };
    Ok(Attr {
        mode: S_IFDIR | 0o555,
        nlink: 2 + subdirs,
        atime: time,
        mtime: time,
        ctime: time,
        btime: time,
        parent,
        ..Attr::stand_in(ino, S_IFDIR)
    })
}

pub(super) fn entry(catalog: Catalog, dir: Ino, name: &[u8]) -> Result<Option<Entry>> {
    match dir {
        Ino::SNAPSHOTS => Ok(catalog.named(name)?.map(entry_of)),
        _ => Ok(Some(snapshots_entry()).filter(|entry| entry.name == name)),
    }
}

/// The first `limit` entries in a range of cookies.
pub(super) fn list(
    catalog: Catalog,
    dir: Ino,
    cookies: Range<u64>,
    limit: usize,
) -> Result<Vec<Entry>> {
    let mut entries = match (dir, u32::try_from(cookies.start.saturating_sub(FIRST_COOKIE))) {
        (Ino::SNAPSHOTS, Ok(first)) => {
            catalog.list(first, limit)?.into_iter().map(entry_of).collect()
        }
        _ => vec![snapshots_entry()],
    };
    entries.retain(|entry| cookies.contains(&entry.cookie));
    Ok(entries)
}

fn snapshots_entry() -> Entry {
    Entry { name: SNAPSHOTS_NAME.into(), ino: Ino::SNAPSHOTS, kind: S_IFDIR, cookie: FIRST_COOKIE }
}

fn entry_of(snapshot: Snapshot) -> Entry {
    let cookie = FIRST_COOKIE + u64::from(snapshot.number());
    Entry { ino: snapshot.root(), name: snapshot.name.into_bytes(), kind: S_IFDIR, cookie }
}
