//! Naming the files that cannot be read.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use libc::{S_IFDIR, S_IFLNK, S_IFREG};

use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Ino, ROOT};
use crate::fs::ops::{FileReader, Name, Namespace};
use crate::fs::scan::BATCH;
use crate::fs::txn::SharedState;
use crate::store::SegmentId;

/// The paths of which some part cannot be read, in order.
#[derive(Default)]
pub struct Unreadable {
    /// No drive's return would help.
    pub lost: Vec<PathBuf>,
    /// A drive that is away or silent may hold what is missing.
    pub out_of_reach: Vec<PathBuf>,
}

impl Unreadable {
    /// Whether every path can be read.
    pub fn is_empty(&self) -> bool {
        self.lost.is_empty() && self.out_of_reach.is_empty()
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

/// Walks all files and tries them as a user would. Other requests go on meanwhile.
pub struct PathChecker {
    state: Arc<SharedState>,
    namespace: Arc<Namespace>,
    reader: Arc<FileReader>,
}

impl PathChecker {
    pub fn new(
        state: Arc<SharedState>,
        namespace: Arc<Namespace>,
        reader: Arc<FileReader>,
    ) -> Self {
        Self { state, namespace, reader }
    }

    /// All metadata is read, but file data only where it lies in one of the `suspects`.
    pub fn unreadable_paths(&self, suspects: &BTreeSet<SegmentId>) -> Unreadable {
        let mut found = Unreadable::default();
        found.add_if_failed(Path::new("/"), &self.check_xattrs(ROOT));

        let mut pending = vec![PendingDir { path: "/".into(), ino: ROOT, after_cookie: 0 }];
        while let Some(dir) = pending.pop() {
            let entries = self.namespace.readdir(dir.ino, dir.after_cookie, BATCH);
            found.add_if_failed(&dir.path, &entries);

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
                let checked = self.check_file(Name { dir: dir.ino, name: &entry.name }, suspects);
                if !found.add_if_failed(&path, &checked) && entry.kind == S_IFDIR {
                    pending.push(PendingDir { path, ino: entry.ino, after_cookie: 0 });
                }
            }
        }

        for paths in [&mut found.lost, &mut found.out_of_reach] {
            paths.sort();
            paths.dedup();
        }
        found
    }

    fn check_file(&self, name: Name, suspects: &BTreeSet<SegmentId>) -> Result<()> {
        #[cfg(test)]
        crate::counted::Step::TryPath.add(1);
        let file = self.namespace.lookup(name)?;
        self.check_xattrs(file.ino)?;

        match file.kind() {
            S_IFLNK => self.namespace.readlink(file.ino).map(drop),
            S_IFREG => self.check_contents(&file, suspects),
            _ => Ok(()),
        }
    }

    fn check_xattrs(&self, ino: Ino) -> Result<()> {
        self.state.read(|state| state.xattrs().names(ino)).map(drop)
    }

    fn check_contents(&self, file: &Attr, suspects: &BTreeSet<SegmentId>) -> Result<()> {
        let (mut rest, mut result) = (0..file.size, Ok(()));
        while !rest.is_empty() {
            let (end, pieces) = self.state.read(|state| {
                let end = state.extents(file.ino).batch_end(&rest)?;
                Ok((end, state.extents(file.ino).locate(&(rest.start..end))?))
            })?;

            for piece in pieces.iter().filter(|piece| suspects.contains(&piece.address.segment)) {
                match self.reader.read(file.ino, piece.offset, piece.address.len as usize) {
                    Err(error) if error.is_lost() => return Err(error),
                    // After a piece that is only out of reach, a later one may still be lost.
                    read => result = result.and(read.map(drop)),
                }
            }
            rest.start = end;
        }
        result
    }
}
