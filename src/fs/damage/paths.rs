//! Naming the files that cannot be read.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libc::{S_IFDIR, S_IFLNK, S_IFREG};

use super::trial::Trial;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Ino, ROOT, Snapshot};
use crate::fs::history::History;
use crate::fs::names::{HIDDEN_NAME, SNAPSHOTS_NAME};
use crate::fs::ops::{Name, Namespace};
use crate::fs::scan::{self, BATCH};
use crate::fs::snapshots::{PathFinder, changed_files};
use crate::fs::txn::Transactions;

/// While the tree has gaps, each snapshot takes a walk of its own, and only this many get one.
const MAX_WALKED_SNAPSHOTS: usize = 8;

/// The paths of which some part cannot be read, in order.
#[derive(Default)]
pub struct Unreadable {
    /// No drive's return would help.
    pub lost: Vec<PathBuf>,
    /// A drive that is away or silent may hold what is missing.
    pub out_of_reach: Vec<PathBuf>,
    /// How many of the oldest snapshots were not tried, although they may be damaged.
    pub untried_snapshots: usize,
}

impl Unreadable {
    /// Whether every path is known to be readable.
    pub fn is_empty(&self) -> bool {
        self.lost.is_empty() && self.out_of_reach.is_empty() && self.untried_snapshots == 0
    }

    /// Lists a path if reading it failed because of the drives. Returns whether it did.
    fn add_if_failed<T>(&mut self, path: &Path, read: &Result<T>) -> bool {
        match read {
            Err(error) if error.is_lost() => self.lost.push(path.to_owned()),
            Err(Error::Store(_)) => self.out_of_reach.push(path.to_owned()),
            _ => return false,
        }
        true
    }
}

/// A directory whose entries after a cookie are still to be checked.
struct PendingDir {
    path: PathBuf,
    ino: Ino,
    after_cookie: u64,
}

/// Walks all files, reads their metadata as a user would, and puts each to a [`Trial`]. Other requests
/// go on meanwhile.
pub struct PathChecker<'a> {
    transactions: &'a Transactions,
    namespace: &'a Namespace,
    trial: &'a dyn Trial,
    found: Unreadable,
}

impl<'a> PathChecker<'a> {
    pub fn new(
        transactions: &'a Transactions,
        namespace: &'a Namespace,
        trial: &'a dyn Trial,
    ) -> Self {
        Self { transactions, namespace, trial, found: Unreadable::default() }
    }

    pub fn unreadable_paths(mut self) -> Unreadable {
        self.walk(ROOT, Path::new("/"));
        self.check_snapshots();

        for paths in [&mut self.found.lost, &mut self.found.out_of_reach] {
            paths.sort();
            paths.dedup();
        }
        self.found
    }

    /// Only the newest snapshot is walked. In each earlier one it is enough to try the files that
    /// differ from the next, and those that failed there. That holds only while the tree is whole.
    fn check_snapshots(&mut self) {
        let folder = Path::new("/").join(HIDDEN_NAME).join(SNAPSHOTS_NAME);
        let snapshots = self.transactions.read(|state| state.catalog().list(0, usize::MAX));
        self.found.add_if_failed(&folder, &snapshots);

        let snapshots = snapshots.unwrap_or_default();
        let is_tree_whole = snapshots.len() > 1
            && self.trial.has_whole_tree()
            && History::keys_of_snapshots().into_iter().all(|keys| self.read_all(keys).is_ok());
        let untried =
            if is_tree_whole { 0 } else { snapshots.len().saturating_sub(MAX_WALKED_SNAPSHOTS) };
        self.found.untried_snapshots = untried;

        let mut finder = PathFinder::new(self.transactions, ROOT);
        let mut newer: Option<(&Snapshot, BTreeSet<Ino>)> = None;

        for snapshot in snapshots[untried..].iter().rev() {
            let path = folder.join(&snapshot.name);
            let failed = newer.filter(|_| is_tree_whole).and_then(|(newer, failed)| {
                let changed =
                    changed_files(self.transactions, snapshot.horizon, newer.horizon).ok()?;
                self.check_some(snapshot, &path, &changed | &failed, &mut finder).ok()
            });
            newer = Some((snapshot, failed.unwrap_or_else(|| self.walk(snapshot.root(), &path))));
        }
    }

    fn read_all(&self, mut keys: Range<Vec<u8>>) -> Result<()> {
        loop {
            let last = self.transactions.read(|state| {
                Ok(scan::collect(state.tree(), keys.clone(), BATCH, |key, _| Ok(key.to_vec()))?
                    .pop())
            })?;
            let Some(last) = last else { return Ok(()) };
            keys.start = scan::after(&last);
        }
    }

    /// Tries these files of a snapshot. Returns those that failed.
    fn check_some(
        &mut self,
        snapshot: &Snapshot,
        root_path: &Path,
        files: BTreeSet<Ino>,
        finder: &mut PathFinder,
    ) -> Result<BTreeSet<Ino>> {
        let mut failures = Vec::new();
        for ino in files {
            let in_snapshot = ino.in_snapshot(snapshot.number());
            let file = self.transactions.read(|state| state.inodes().get_if_linked(in_snapshot))?;
            failures.extend(
                file.and_then(|file| self.check_file(&file).err()).map(|error| (ino, error)),
            );
        }

        let failed: BTreeSet<_> = failures.iter().map(|&(ino, _)| ino).collect();
        finder.switch_to(snapshot.root());
        finder.search(failed.clone())?;
        for (ino, error) in failures {
            for path in finder.paths(ino) {
                let path = root_path.join(path.strip_prefix("/").unwrap_or(&path));
                self.found.add_if_failed(&path, &Err::<(), _>(error.clone()));
            }
        }
        Ok(failed)
    }

    /// Tries all files below a root. Returns the original numbers of those that failed.
    fn walk(&mut self, root: Ino, path: &Path) -> BTreeSet<Ino> {
        self.found.add_if_failed(path, &self.check_xattrs(root));
        let mut failed = BTreeSet::new();

        let mut pending = vec![PendingDir { path: path.to_owned(), ino: root, after_cookie: 0 }];
        while let Some(dir) = pending.pop() {
            let entries = self.namespace.readdir(dir.ino, dir.after_cookie, BATCH);
            self.found.add_if_failed(&dir.path, &entries);

            let entries = entries.unwrap_or_default();
            if let Some(last) = entries.last() {
                pending.push(PendingDir {
                    path: dir.path.clone(),
                    after_cookie: last.cookie,
                    ..dir
                });
            }

            for entry in entries {
                let path = dir.path.join(OsStr::from_bytes(&entry.name));
                let file = self.namespace.lookup(Name { dir: dir.ino, name: &entry.name });
                if self.found.add_if_failed(&path, &file.and_then(|file| self.check_file(&file))) {
                    failed.insert(entry.ino.original());
                } else if entry.kind == S_IFDIR {
                    pending.push(PendingDir { path, ino: entry.ino, after_cookie: 0 });
                }
            }
        }
        failed
    }

    fn check_file(&self, file: &Attr) -> Result<()> {
        #[cfg(test)]
        crate::counted::Step::TryPath.add(1);
        self.check_xattrs(file.ino)?;

        match file.kind() {
            S_IFLNK => self.namespace.readlink(file.ino).map(drop),
            S_IFREG => self.check_contents(file),
            _ => Ok(()),
        }
    }

    fn check_xattrs(&self, ino: Ino) -> Result<()> {
        self.trial.try_metadata(ino)?;
        self.transactions.read(|state| state.xattrs().names(ino)).map(drop)
    }

    fn check_contents(&self, file: &Attr) -> Result<()> {
        let (mut rest, mut result) = (0..file.size, Ok(()));
        while !rest.is_empty() {
            let (end, pieces) = self.transactions.read(|state| {
                let end = state.extents(file.ino).batch_end(&rest)?;
                Ok((end, state.extents(file.ino).locate(&(rest.start..end))?))
            })?;

            for piece in &pieces {
                match self.trial.try_piece(file.ino, piece) {
                    Err(error) if error.is_lost() => return Err(error),
                    // After a piece that is only out of reach, a later one may still be lost.
                    read => result = result.and(read),
                }
            }
            rest.start = end;
        }
        result
    }
}
