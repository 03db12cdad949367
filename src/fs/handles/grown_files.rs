//! The files that have grown since the mount, and that may be worth sorting once they are finished.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::open_files::OpenFiles;
use crate::clock;
use crate::drive::PAGE;
use crate::fs::format::Ino;
use crate::store::Tuning;
use crate::sync::Mutex;

const MAX_FILES: usize = 1024;
/// A file is taken to be finished once it is closed, and has not been written for this long.
const FINISHED_AFTER: Duration = Duration::from_secs(30);
/// A file is sorted unasked only if one part in this many of it is new.
const NEW_SHARE: u64 = 4;

/// Only bytes that add to what a file stores count. So overwriting a database or a disk image never
/// has it sorted, and all the sorting of a growing file comes to a few times its size.
///
/// It affects only speed. A file that it forgets waits for `peelfs compact`.
pub struct GrownFiles {
    open_files: Arc<OpenFiles>,
    /// Files that store less than one column of a stripe are not kept track of.
    min_bytes: u64,
    files: Mutex<BTreeMap<Ino, Growth>>,
}

#[derive(Clone, Copy)]
struct Growth {
    /// The least that the file has stored while it was known here, and what it stores now.
    least: u64,
    stored: u64,
    written_at: Instant,
}

impl Growth {
    fn bytes(&self) -> u64 {
        self.stored - self.least
    }

    fn is_enough(&self) -> bool {
        self.bytes() >= self.stored / NEW_SHARE
    }

    fn is_recent(&self, now: Instant) -> bool {
        now < self.written_at + FINISHED_AFTER
    }
}

/// A file that was finished at some moment.
pub struct FinishedFile {
    pub ino: Ino,
    written_at: Instant,
}

impl GrownFiles {
    pub fn new(open_files: Arc<OpenFiles>, tuning: &Tuning) -> Self {
        let min_bytes = u64::from(tuning.stripe_pages) * PAGE as u64;
        Self { open_files, min_bytes, files: Mutex::default() }
    }

    /// Records a write, and how many bytes the file stored before and after it.
    pub fn record_write(&self, ino: Ino, before: u64, stored: u64) {
        if stored < self.min_bytes {
            return;
        }
        let least = if before < self.min_bytes { 0 } else { before.min(stored) };
        let new = Growth { least, stored, written_at: clock::now() };

        let mut files = self.files.lock();
        if let Some(known) = files.get_mut(&ino) {
            *known = Growth { least: known.least.min(new.least), ..new };
        } else if new.bytes() > 0 {
            if files.len() >= MAX_FILES {
                forget_least_promising(&mut files, new.written_at);
            }
            files.insert(ino, new);
        }
    }

    pub fn next_finished(&self) -> Option<FinishedFile> {
        let (files, now) = (self.files.lock(), clock::now());
        let ready = files.iter().filter(|(_, growth)| growth.is_enough() && !growth.is_recent(now));
        let ready: Vec<_> = ready
            .map(|(&ino, growth)| FinishedFile { ino, written_at: growth.written_at })
            .collect();
        drop(files);

        ready.into_iter().find(|file| !self.open_files.is_open(file.ino))
    }

    /// Whether the file has been neither written nor opened for writing since.
    pub fn is_still_finished(&self, file: &FinishedFile) -> bool {
        let written_at = self.files.lock().get(&file.ino).map(|growth| growth.written_at);
        written_at.is_none_or(|at| at == file.written_at) && !self.open_files.is_open(file.ino)
    }

    /// From here on, the file's growth counts from nothing again.
    pub fn forget(&self, file: &FinishedFile) {
        self.files.lock().remove(&file.ino);
    }
}

fn forget_least_promising(files: &mut BTreeMap<Ino, Growth>, now: Instant) {
    let promise = |growth: &Growth| (growth.is_enough() || growth.is_recent(now), growth.bytes());
    if let Some((&ino, _)) = files.iter().min_by_key(|(_, growth)| promise(growth)) {
        files.remove(&ino);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_smaller_files_pushes_no_large_one_out() {
        clock::simulated::start();
        let grown = GrownFiles::new(Arc::default(), &Tuning::default());
        grown.record_write(Ino(2), 0, 100 << 20);
        (3..3000).for_each(|ino| grown.record_write(Ino(ino), 0, 1 << 20));
        assert!(grown.next_finished().is_none());

        clock::sleep(FINISHED_AFTER);
        assert_eq!(grown.files.lock().len(), MAX_FILES);
        assert_eq!(grown.next_finished().map(|file| file.ino), Some(Ino(2)));
    }
}
