//! Files that outlive their last name, and freeing blocks in steps.
//!
//! An orphan entry in the tree says that a file has blocks to lose: all of them once it has no
//! links, or those past its size. After a crash the entries are found and the work goes on.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::extents::BATCH;
use super::keys::{Part, Prefix};
use super::space::Demand;
use super::state::State;
use super::{Attr, Error, Fs, Ino, Result};
use crate::clock;

/// The kernel lets go of an unlinked file a moment after the unlink has returned.
const LETTING_GO: Duration = Duration::from_millis(500);

/// The files that the kernel knows of.
#[derive(Default)]
pub(super) struct Holds {
    /// How many times each is held.
    held: HashMap<Ino, u64>,
    /// Held files without links, and when they lost the last.
    unlinked: BTreeMap<Ino, Instant>,
    /// Orphans whose blocks can go now.
    doomed: BTreeSet<Ino>,
}

impl State {
    /// Adds or drops a file's orphan entry, and stores the file.
    pub fn put_orphaned(&mut self, file: &Attr) {
        let key = Prefix::orphans().numbered(file.ino.0);
        if file.nlink == 0 || file.trimming {
            self.tree.put(key, Vec::new());
        } else {
            self.tree.discard(key);
        }
        self.put_inode(file);
    }

    /// Deletes a file's inode without reading it, and leaves the rest of the file as an orphan.
    pub fn abandon(&mut self, ino: Ino) {
        self.tree.delete(Prefix::file(ino, Part::Inode).key());
        self.tree.put(Prefix::orphans().numbered(ino.0), Vec::new());
    }

    /// Drops some of what lies past a file's size. Nothing that can fail may follow it.
    pub fn trim_step(&mut self, file: &mut Attr) -> Result<()> {
        let end = self.step_end(file.ino, &(file.size..u64::MAX))?;
        self.punch(file, &(file.size..end))?;
        file.stored = file.stored.saturating_sub(self.buffer.remove(file.ino, &(end..u64::MAX)));
        let was_trimming = std::mem::replace(&mut file.trimming, end < u64::MAX);
        if was_trimming || file.trimming {
            self.put_orphaned(file);
        }
        Ok(())
    }

    /// One step for an orphan. Returns whether it was the last.
    fn reap_step(&mut self, ino: Ino, held: bool) -> Result<bool> {
        let has_inode = match self.inode(ino) {
            Ok(mut file) if file.nlink > 0 || held => {
                if file.trimming {
                    self.trim_step(&mut file)?;
                } else if file.nlink > 0 {
                    self.tree.discard(Prefix::orphans().numbered(ino.0));
                }
                return Ok(!file.trimming);
            }
            Ok(_) => true,
            Err(Error::NotFound) => false,
            Err(error) => return Err(error),
        };

        let extents = self.find_extents(ino, &(0..u64::MAX), BATCH)?.surviving()?;
        for extent in &extents {
            self.count_use(&extent.numbers(), -1)?;
            self.tree.delete(Prefix::file(ino, Part::Extents).numbered(extent.end()));
        }
        if extents.len() == BATCH {
            return Ok(false);
        }

        self.tree.delete(Prefix::file(ino, Part::Inode).key());
        self.delete_all(&Prefix::whole_file(ino))?;
        self.tree.discard(Prefix::orphans().numbered(ino.0));
        self.counters.files = self.counters.files.saturating_sub(has_inode.into());
        self.buffer.remove(ino, &(0..u64::MAX));
        Ok(true)
    }
}

impl Fs {
    /// Keeps a file in being, with or without links, until it has been forgotten as often.
    pub fn hold(&self, ino: Ino) {
        *self.holds.lock().held.entry(ino).or_default() += 1;
    }

    pub(super) fn held(&self) -> Vec<Ino> {
        self.holds.lock().held.keys().copied().collect()
    }

    pub fn forget(&self, ino: Ino, times: u64) {
        let mut holds = self.holds.lock();
        let count = holds.held.entry(ino).or_default();
        *count = count.saturating_sub(times);
        if *count == 0 {
            holds.held.remove(&ino);
            self.mappings.lock().forget(ino);
            if holds.unlinked.remove(&ino).is_some() {
                holds.doomed.insert(ino);
                drop(holds);
                self.reap(ino);
            }
        }
    }

    /// Deals with a file that may have lost its last link.
    pub(super) fn unlinked(&self, file: &Attr) {
        if file.nlink > 0 {
            return;
        }
        let mut holds = self.holds.lock();
        if holds.held.contains_key(&file.ino) {
            holds.unlinked.insert(file.ino, clock::now());
        } else {
            drop(holds);
            self.reap(file.ino);
        }
    }

    /// Frees what an orphan has to lose. What cannot be done now is left for [`Fs::reap_all`].
    pub(super) fn reap(&self, ino: Ino) -> bool {
        self.holds.lock().doomed.insert(ino);
        let step =
            |state: &mut State| state.reap_step(ino, self.holds.lock().held.contains_key(&ino));
        loop {
            match self.change(Demand::Shrink, step) {
                Ok(true) => break,
                Ok(false) => {}
                Err(_) => return false,
            }
        }
        self.holds.lock().doomed.remove(&ino);
        true
    }

    /// Returns whether any orphan was finished.
    pub fn reap_all(&self) -> bool {
        let doomed = self.holds.lock().doomed.clone();
        doomed.into_iter().filter(|&ino| self.reap(ino)).count() > 0
    }

    /// Waits for the kernel to let go of the files that have only just been unlinked.
    pub(super) fn await_unlinked(&self) {
        let is_fresh = |at: &Instant| clock::since(*at) < LETTING_GO;
        let began = clock::now();
        while is_fresh(&began) && self.holds.lock().unlinked.values().any(is_fresh) {
            clock::sleep(Duration::from_millis(2));
        }
    }

    /// Nothing holds a file across an unmount.
    pub(super) fn forget_all(&self) {
        let holds = &mut *self.holds.lock();
        holds.held.clear();
        holds.doomed.extend(std::mem::take(&mut holds.unlinked).into_keys());
    }

    pub(super) fn find_orphans(&self) {
        let prefix = Prefix::orphans();
        let number = |key: &[u8], _: &[u8]| Ok(Some(Ino(prefix.number_in(key)?)));
        let found = self.state.read().collect_past_gaps(prefix.all(), usize::MAX, number);

        let gap = found.map(|orphans| {
            self.holds.lock().doomed.extend(orphans.items);
            orphans.gap
        });
        if let Ok(Some(error)) | Err(error) = gap {
            tracing::warn!("some deleted files may keep their space for now: {error}");
        }
    }
}
