//! The paths that differ between two snapshots.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::delta::{Change, Delta};
use super::paths::{Link, PathFinder};
use crate::fs::error::Result;
use crate::fs::format::{Attr, Ino, ROOT, Snapshot};
use crate::fs::txn::Transactions;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Difference {
    Added,
    /// Its contents, permissions, owner, time or xattrs differ, or it is another file now. A
    /// directory does not count as changed because its entries have.
    Changed,
    /// It had this path before. What is in a renamed directory is not listed for that.
    RenamedFrom(PathBuf),
    Removed,
}

/// What has happened to the files, by inode number.
#[derive(Default)]
struct Events {
    changed: BTreeSet<Ino>,
    /// The file whose changes come next, if it is new.
    new_file: Option<Ino>,
    deleted: BTreeSet<Ino>,
    linked: BTreeMap<Ino, Vec<Link>>,
    unlinked: BTreeMap<Ino, Vec<Link>>,
}

impl Events {
    fn add(&mut self, change: Change) {
        match change {
            Change::Put { old: None, file, .. } => {
                // A file that takes the number of a deleted one may keep that one's names too.
                self.changed.extend(self.deleted.contains(&file.ino).then_some(file.ino));
                self.new_file = Some(file.ino);
            }
            Change::Put { old: Some(old), file, .. } if !differs(&old, &file) => {}
            Change::Put { file: Attr { ino, .. }, .. }
            | Change::Xattr { ino, .. }
            | Change::Data { ino, .. }
            | Change::Hole { ino, .. } => {
                self.changed.extend((self.new_file != Some(ino)).then_some(ino));
            }
            Change::Delete(ino) => drop(self.deleted.insert(ino)),
            Change::Link { dir, entry } => {
                self.linked.entry(entry.ino).or_default().push(Link { dir, name: entry.name });
            }
            Change::Unlink { dir, entry } => {
                self.unlinked.entry(entry.ino).or_default().push(Link { dir, name: entry.name });
            }
        }
    }
}

/// The change time and the count of links are left out, since a rename or a link alters those.
fn differs(old: &Attr, new: &Attr) -> bool {
    (old.mode, old.uid, old.gid) != (new.mode, new.uid, new.gid)
        || (!new.is_dir() && (old.size, old.mtime) != (new.size, new.mtime))
}

/// Sorted by path. `new` is `None` for the live files.
pub fn diff(
    transactions: &Transactions,
    old: &Snapshot,
    new: Option<&Snapshot>,
) -> Result<Vec<(PathBuf, Difference)>> {
    let mut events = Events::default();
    Delta::new(transactions, Some(old.horizon), new.map(|new| new.horizon)).for_each(
        &mut |change| {
            events.add(change);
            Ok(())
        },
    )?;
    let Events { changed, deleted, linked, unlinked, .. } = events;

    let dirs =
        |links: &BTreeMap<Ino, Vec<Link>>| links.values().flatten().map(|link| link.dir).collect();
    let mut before = PathFinder::new(transactions, old.root());
    let mut now = PathFinder::new(transactions, new.map_or(ROOT, Snapshot::root));
    before.search(dirs(&unlinked))?;
    now.search(&changed | &dirs(&linked))?;

    let paths = |finder: &PathFinder, links: &[Link]| -> BTreeSet<_> {
        links.iter().filter_map(|link| finder.path(link)).collect()
    };
    let mut linked: BTreeMap<_, _> =
        linked.iter().map(|(&ino, links)| (ino, paths(&now, links))).collect();

    let (mut differences, mut removed) = (Vec::new(), BTreeSet::new());
    for (ino, links) in unlinked {
        let mut none = BTreeSet::new();
        let gained = linked.get_mut(&ino).filter(|_| !deleted.contains(&ino)).unwrap_or(&mut none);

        // A path stays as it was if a new directory has taken the place of the old one.
        let mut lost = paths(&before, &links);
        lost.retain(|path| !gained.remove(path));
        for from in lost {
            match gained.pop_first() {
                Some(to) => differences.push((to, Difference::RenamedFrom(from))),
                None => drop(removed.insert(from)),
            }
        }
    }

    // Many programs save a file by putting a new one in its place.
    let mut changed: BTreeSet<_> = changed.into_iter().flat_map(|ino| now.paths(ino)).collect();
    for path in linked.into_values().flatten() {
        if removed.remove(&path) {
            changed.insert(path);
        } else {
            changed.remove(&path);
            differences.push((path, Difference::Added));
        }
    }

    let mut all: Vec<_> = removed.into_iter().map(|path| (path, Difference::Removed)).collect();
    all.extend(differences);
    all.extend(changed.into_iter().map(|path| (path, Difference::Changed)));
    all.sort_by(|(a, _), (b, _)| a.cmp(b));
    Ok(all)
}
