//! The file that marks a destination as holding an unfinished copy.
//!
//! Its name follows from the pool, the snapshot and the path that is copied, so only the same command
//! finds it and goes on. The temporary names of the copy's files begin with that name too.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use twox_hash::XxHash3_64;

use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::show;

const TEXT: &str = "`peelfs extract` has not finished here. Run it again to go on.\n";
const WAS_EMPTY: &str = "This directory was empty before.\n";

pub struct Marker {
    name: String,
    path: PathBuf,
    resumes: bool,
    owns_dest: bool,
}

impl Marker {
    /// Looks at the destination, and changes nothing. The snapshot's id is empty for the live files.
    pub fn find(dest: &Path, (pool, snapshot): (PoolId, &[u8]), source: &Path) -> Self {
        let source: PathBuf = source.components().collect();
        let identity =
            XxHash3_64::oneshot(&[&pool.0, snapshot, source.as_os_str().as_bytes()].concat());
        let name = format!(".peelfs-extract-{identity:016x}");
        let path = dest.join(&name);

        let resumes = path.symlink_metadata().is_ok_and(|marker| marker.is_file());
        let owns_dest = match resumes {
            true => fs::read_to_string(&path).is_ok_and(|text| text.ends_with(WAS_EMPTY)),
            false => dest.read_dir().is_ok_and(|mut entries| entries.next().is_none()),
        };
        Self { name, path, resumes, owns_dest }
    }

    /// Whether an earlier run left it.
    pub fn resumes(&self) -> bool {
        self.resumes
    }

    /// Whether the destination was empty when the first run began, and so may be given the
    /// attributes of the source directory.
    pub fn owns_dest(&self) -> bool {
        self.owns_dest
    }

    /// Puts the marker in place. The file that it returns keeps other runs out while it is open.
    pub fn claim(&self) -> Result<File> {
        let cannot = Failure::cannot::<io::Error>("write", &self.path);
        let opened = File::options().write(true).create_new(!self.resumes).open(&self.path);
        let mut file = opened.map_err(&cannot)?;

        // A destination that has no locks is no reason to give up a rescue.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            let dest = show(self.path.parent().unwrap_or(&self.path));
            return Err(Failure::failed(format!("another `peelfs extract` is writing to {dest}"))
                .and("Wait until it has ended."));
        }
        if !self.resumes {
            let text = [TEXT, if self.owns_dest { WAS_EMPTY } else { "" }].concat();
            let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
            written.inspect_err(|_| drop(self.remove())).map_err(cannot)?;
        }
        Ok(file)
    }

    pub fn remove(&self) -> Result<()> {
        fs::remove_file(&self.path).map_err(Failure::cannot("remove", &self.path))
    }

    /// The name of a file of this run that is not complete yet.
    pub fn temporary(&self, number: u64) -> OsString {
        format!("{}-{}-{number}", self.name, std::process::id()).into()
    }

    pub fn is_temporary(&self, name: &OsStr) -> bool {
        name.as_bytes()
            .strip_prefix(self.name.as_bytes())
            .is_some_and(|rest| rest.starts_with(b"-"))
    }
}
