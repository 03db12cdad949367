//! Naming the files that cannot be read.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use libc::{S_IFDIR, S_IFLNK, S_IFREG};

use super::extents::BATCH;
use super::{Error, Fs, Ino, ROOT, Result};
use crate::store::SegmentId;

impl Fs {
    /// The paths of which some part cannot be read, given the only segments that may be at fault.
    pub fn damaged_paths(&self, segments: &BTreeSet<SegmentId>) -> Vec<PathBuf> {
        let mut damaged = Vec::new();
        let mut dirs = vec![(PathBuf::from("/"), ROOT, 0)];
        while let Some((path, dir, after)) = dirs.pop() {
            let entries = match self.readdir(dir, after, BATCH) {
                Err(Error::Store(_)) => {
                    damaged.push(path);
                    continue;
                }
                entries => entries.unwrap_or_default(),
            };
            dirs.extend(entries.last().map(|last| (path.clone(), dir, last.cookie)));
            for entry in entries {
                let path = path.join(OsStr::from_bytes(&entry.name));
                if let Err(Error::Store(_)) = self.check_file(dir, &entry.name, segments) {
                    damaged.push(path);
                } else if entry.kind == S_IFDIR {
                    dirs.push((path, entry.ino, 0));
                }
            }
        }
        damaged.sort();
        damaged
    }

    fn check_file(&self, dir: Ino, name: &[u8], segments: &BTreeSet<SegmentId>) -> Result<()> {
        let file = self.lookup(dir, name)?;
        self.list_xattrs(file.ino)?;
        if file.kind() == S_IFLNK {
            self.readlink(file.ino)?;
        }
        let mut rest = 0..if file.kind() == S_IFREG { file.size } else { 0 };
        while !rest.is_empty() {
            let state = self.state.read();
            let end = state.step_end(file.ino, &rest)?;
            let pieces = state.locate(file.ino, &(rest.start..end))?;
            drop(state);
            for (offset, address) in pieces.iter().filter(|(_, a)| segments.contains(&a.segment)) {
                self.read(file.ino, *offset, address.len as usize)?;
            }
            rest.start = end;
        }
        Ok(())
    }
}
