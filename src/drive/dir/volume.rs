//! A real directory as a [`Volume`].

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::CWD;

use super::beneath::{names_in, open_folder, open_root};
use super::files::Files;
use super::filesystem;
use super::label_files::{FileIdentity, HOME, find_label, write_labels};
use crate::drive::label::{LABEL_FILE, Label};
use crate::drive::medium::{Medium, Volume};

/// The volume at a path. Does no I/O.
pub fn directory(path: &Path) -> Arc<dyn Volume> {
    Arc::new(Directory(path.to_owned()))
}

/// The label in a directory; `None` if it has none, and an error if it is beyond reading.
///
/// It runs on the calling thread, and blocks for as long as the drive does.
pub fn read_label(path: &Path) -> io::Result<Option<Label>> {
    Ok(find_label(&open_root(path)?)?.map(|found| found.label))
}

struct Directory(PathBuf);

impl Volume for Directory {
    fn path(&self) -> &Path {
        &self.0
    }

    fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for name in ["", HOME, LABEL_FILE] {
            let seen = FileIdentity::of(CWD, &self.0.join(name));
            seen.map_err(|error| error.kind()).hash(&mut hasher);
        }
        hasher.finish()
    }

    fn attach(&self) -> io::Result<Option<Arc<dyn Medium>>> {
        let root = open_root(&self.0)?;
        let (found, late_errors) = (find_label(&root)?, filesystem::reports_errors_late(&root));
        Ok(found.map(|found| Arc::new(Files::new(self.0.clone(), found, late_errors)) as _))
    }

    fn claim(&self, label: Label) -> io::Result<()> {
        let root = open_root(&self.0)?;
        let taken = |why| Err(io::Error::new(io::ErrorKind::AlreadyExists, why));
        if find_label(&root)?.is_some() {
            return taken("it already belongs to a pool");
        }
        if open_folder(&root, HOME).is_ok_and(|home| !names_in(&home).is_ok_and(|n| n.is_empty())) {
            return taken("it holds a folder named peelfs; move that away or delete it");
        }
        write_labels(&root, label, None)
    }
}
