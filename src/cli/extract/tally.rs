//! What a copy has and has not achieved, and saying so.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::cli::output::{bytes, say, warn};
use crate::failure::{Exit, Failure, Result};
use crate::fs;
use crate::printable::{count, show};
use crate::wire::Malformed;

pub const RESUME: &str = "run the same command again, and it goes on where it stopped";

/// Why one path was not copied.
pub enum Fault {
    Pool(fs::Error),
    /// The destination failed, and may do better another time.
    Dest(io::Error),
    /// The destination does not take such a file, or has another of that name.
    Refused(io::Error),
    Interrupted,
}

impl From<fs::Error> for Fault {
    fn from(error: fs::Error) -> Fault {
        Fault::Pool(error.if_referenced())
    }
}

impl From<Malformed> for Fault {
    fn from(error: Malformed) -> Fault {
        Fault::Pool(error.into())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Fault {
        match Errno::from_io_error(&error) {
            Some(Errno::EXIST | Errno::NAMETOOLONG) => Fault::Refused(error),
            _ => Fault::Dest(error),
        }
    }
}

impl From<Errno> for Fault {
    fn from(error: Errno) -> Fault {
        io::Error::from(error).into()
    }
}

#[derive(Default)]
pub struct Tally {
    files: usize,
    bytes: u64,
    /// Files that an earlier run had copied.
    present: usize,
    /// Paths in the pool that could not be read, and whether each is lost for good.
    damaged: BTreeMap<PathBuf, bool>,
    /// Paths that the destination did not take.
    not_written: Vec<(PathBuf, io::Error)>,
    /// For each kind of attribute: how many files lost it, and the first cause.
    attributes_dropped: BTreeMap<&'static str, (usize, Errno)>,
    /// Another run might copy more.
    unfinished: bool,
    /// Why the copy ended early.
    stopped: Option<Failure>,
}

impl Tally {
    pub fn is_stopped(&self) -> bool {
        self.stopped.is_some()
    }

    pub fn is_unfinished(&self) -> bool {
        self.unfinished || self.is_stopped()
    }

    /// Counts a file that was copied whole.
    pub fn note_copied(&mut self, bytes: u64) {
        self.files += 1;
        self.bytes += bytes;
    }

    /// Counts the bytes that were saved of a damaged file.
    pub fn note_partial(&mut self, bytes: u64) {
        self.bytes += bytes;
    }

    /// Counts a file that an earlier run had copied.
    pub fn note_present(&mut self) {
        self.present += 1;
    }

    pub fn note_dropped(&mut self, what: &'static str, cause: Errno) {
        self.attributes_dropped.entry(what).or_insert((0, cause)).0 += 1;
    }

    /// Notes why a path in the pool did not get to `dest`.
    pub fn note(&mut self, fault: Fault, source: PathBuf, dest: PathBuf) {
        let is_full = |error| {
            matches!(Errno::from_io_error(error), Some(Errno::NOSPC | Errno::DQUOT | Errno::ROFS))
        };
        match fault {
            Fault::Pool(error) => {
                self.unfinished |= !error.is_lost();
                *self.damaged.entry(source).or_insert(true) &= error.is_lost();
            }
            Fault::Dest(ref error) if is_full(error) => {
                let advice = format!("The copy is incomplete. Free some space; then {RESUME}.");
                self.stopped.get_or_insert(Failure::cannot("write", &dest)(error).and(advice));
            }
            Fault::Dest(error) => {
                self.unfinished = true;
                self.not_written.push((dest, error));
            }
            Fault::Refused(error) => self.not_written.push((dest, error)),
            Fault::Interrupted => {
                let advice = format!("The files that have their names are whole; {RESUME}.");
                self.stopped.get_or_insert(Failure::failed("the copy was interrupted").and(advice));
            }
        }
    }

    /// Prints it all. In a pool that `is_in_use`, what cannot be read may merely have changed.
    pub fn conclude(self, dest: &Path, is_in_use: bool, kept_partial: bool) -> Result<Exit> {
        let (files, size) = (count(self.files, "file"), bytes(self.bytes));
        say(format!("Extracted {files} with {size} to {}.", show(dest)));
        if self.present > 0 {
            say(format!("An earlier run had extracted {}.", count(self.present, "file")));
        }

        for (what, (files, cause)) in &self.attributes_dropped {
            warn(&format!("could not keep the {what} of {}: {cause}", count(*files, "file")));
        }
        for (path, cause) in &self.not_written {
            warn(&format!("could not write {}: {cause}", show(path)));
        }
        for path in self.damaged.keys() {
            say(format!("damaged: {}", show(path)));
        }

        if let Some(failure) = self.stopped {
            return Err(failure);
        }
        if !self.damaged.is_empty() {
            return Err(self.unreadable(is_in_use, kept_partial));
        }
        if self.not_written.is_empty() {
            return Ok(Exit::Done);
        }
        let paths = count(self.not_written.len(), "path");
        let failure = Failure::failed(format!("{paths} could not be written"));
        Err(match self.unfinished {
            true => failure
                .and(format!("See that the destination has free space and works; then {RESUME}.")),
            false => failure,
        })
    }

    fn unreadable(&self, is_in_use: bool, kept_partial: bool) -> Failure {
        let paths = count(self.damaged.len(), "path");
        let mut failure =
            Failure::new(Exit::Unavailable, format!("{paths} could not be read whole"));

        let lost = self.damaged.values().filter(|&&is_lost| is_lost).count();
        if lost < self.damaged.len() {
            failure = failure.and(format!(
                "Out of reach, since drives are away or silent: {}. Connect the drives that \
                 `peelfs status` names; then {RESUME}.",
                count(self.damaged.len() - lost, "path")
            ));
        }
        if lost > 0 {
            failure = failure.and(match is_in_use {
                true => format!(
                    "Changed meanwhile, or damaged: {}. To tell which, unmount the pool and extract again.",
                    count(lost, "path")
                ),
                false => format!("Beyond repair, though every drive answered: {}.", count(lost, "path")),
            });
        }

        match kept_partial {
            true => failure,
            false => failure
                .and("With --partial, what can be read of each file is kept as NAME.partial."),
        }
    }
}
