//! Naming the files that cannot be read.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libc::{S_IFDIR, S_IFLNK, S_IFREG};

use super::extents::BATCH;
use super::{Error, Fs, Ino, ROOT, Result};
use crate::store::SegmentId;

/// The paths of which some part cannot be read, in order.
#[derive(Default)]
pub struct Unreadable {
    /// No drive's return would help.
    pub lost: Vec<PathBuf>,
    pub out_of_reach: Vec<PathBuf>,
}

impl Unreadable {
    /// Enters a path, if the error is about the drives. Returns whether it was.
    fn note(&mut self, path: &Path, error: Option<&Error>) -> bool {
        match error {
            Some(error) if error.is_lost() => self.lost.push(path.to_owned()),
            Some(Error::Store(_)) => self.out_of_reach.push(path.to_owned()),
            _ => return false,
        }
        true
    }
}

impl Fs {
    /// `segments` are the only ones that may be at fault.
    pub fn unreadable_paths(&self, segments: &BTreeSet<SegmentId>) -> Unreadable {
        let mut found = Unreadable::default();
        let mut dirs = vec![(PathBuf::from("/"), ROOT, 0)];
        found.note(Path::new("/"), self.list_xattrs(ROOT).as_ref().err());
        while let Some((path, dir, after)) = dirs.pop() {
            let entries = self.readdir(dir, after, BATCH);
            found.note(&path, entries.as_ref().err());
            let entries = entries.unwrap_or_default();
            dirs.extend(entries.last().map(|last| (path.clone(), dir, last.cookie)));
            for entry in entries {
                let path = path.join(OsStr::from_bytes(&entry.name));
                let checked = self.check_file(dir, &entry.name, segments);
                if !found.note(&path, checked.as_ref().err()) && entry.kind == S_IFDIR {
                    dirs.push((path, entry.ino, 0));
                }
            }
        }
        for paths in [&mut found.lost, &mut found.out_of_reach] {
            paths.sort();
            paths.dedup();
        }
        found
    }

    fn check_file(&self, dir: Ino, name: &[u8], segments: &BTreeSet<SegmentId>) -> Result<()> {
        let file = self.lookup(dir, name)?;
        self.list_xattrs(file.ino)?;
        if file.kind() == S_IFLNK {
            self.readlink(file.ino)?;
        }
        let mut rest = 0..if file.kind() == S_IFREG { file.size } else { 0 };
        let mut verdict = Ok(());
        while !rest.is_empty() {
            let state = self.state.read();
            let end = state.step_end(file.ino, &rest)?;
            let pieces = state.locate(file.ino, &(rest.start..end))?;
            drop(state);
            for (offset, address) in pieces.iter().filter(|(_, a)| segments.contains(&a.segment)) {
                match self.read(file.ino, *offset, address.len as usize) {
                    Err(error) if error.is_lost() => return Err(error),
                    // A later piece may be lost for good, which says more.
                    read => verdict = verdict.and(read.map(drop)),
                }
            }
            rest.start = end;
        }
        verdict
    }
}
