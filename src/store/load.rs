//! Reading and verifying a run of one column's pages, on the drive's own thread.
//!
//! The job itself reports the damage that it meets. So a sector that takes its time to fail is
//! counted and repaired, although whoever asked for it has long since peeled around it.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};

use crate::sync::Mutex;

use super::flaws::runs;
use super::page::Seal;
use super::seats::State;
use super::segment::FileName;
use crate::drive::{Buffer, Drive, Medium, PAGE, Pending, PoolId, is_bad_sector, is_unanswered};

/// How many pages may fail, when they are read one by one, before the rest are left untried.
const MOST_FAILURES: usize = 8;

/// What became of one page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Good,
    /// Its checksum is wrong.
    Rotten,
    /// The file is gone, or too short.
    Missing,
    /// The device cannot read it.
    Unreadable,
    /// The file may not be read, so the page may well be whole.
    Withheld,
    /// It follows many that could not be read.
    Untried,
}

pub struct Loaded {
    buffer: Buffer,
    pub fates: Vec<Fate>,
}

impl Loaded {
    pub fn page(&self, index: usize) -> Option<&[u8]> {
        (*self.fates.get(index)? == Fate::Good).then(|| &self.buffer[index * PAGE..][..PAGE])
    }
}

/// What all the reads of one gather have in common.
#[derive(Clone)]
pub struct Loader {
    pub pool: PoolId,
    pub state: Weak<Mutex<State>>,
    /// Whether damage should have a repair scheduled. It need not if the reader is that repair.
    pub schedules: bool,
}

impl Loader {
    /// With `owed`, the drive's mark covers these pages.
    pub fn request(
        &self,
        drive: &Arc<Drive>,
        file: FileName,
        pages: &Range<u32>,
        owed: bool,
    ) -> Pending<Loaded> {
        let (loader, pages, source) = (self.clone(), pages.clone(), Arc::downgrade(drive));
        drive.read(pages.len() * PAGE, move |medium| {
            let mut job = Job::new(medium, file, &loader, pages.clone());
            let done = job.read(pages);
            if let Some(drive) = source.upgrade() {
                match &done {
                    Ok(()) => job.report(&drive, owed),
                    Err(error) if is_unanswered(error) => {}
                    Err(error) => drive.fail(error),
                }
            }
            done.map(|()| job.loaded)
        })
    }
}

struct Job<'a> {
    medium: &'a dyn Medium,
    loader: &'a Loader,
    file: FileName,
    name: String,
    seal: Seal,
    pages: Range<u32>,
    loaded: Loaded,
    failures: usize,
}

impl<'a> Job<'a> {
    fn new(medium: &'a dyn Medium, file: FileName, loader: &'a Loader, pages: Range<u32>) -> Self {
        let loaded = Loaded {
            buffer: Buffer::new(pages.len() * PAGE),
            fates: vec![Fate::Untried; pages.len()],
        };
        let (name, seal) = (file.text(), file.seal(loader.pool));
        Self { medium, loader, file, name, seal, pages, loaded, failures: 0 }
    }

    fn indices(&self, pages: &Range<u32>) -> Range<usize> {
        (pages.start - self.pages.start) as usize..(pages.end - self.pages.start) as usize
    }

    fn mark(&mut self, pages: &Range<u32>, fate: Fate) {
        let indices = self.indices(pages);
        self.loaded.fates[indices].fill(fate);
    }

    /// Fails only if the drive as a whole does.
    fn read(&mut self, pages: Range<u32>) -> io::Result<()> {
        if pages.is_empty() || self.failures == MOST_FAILURES {
            return Ok(());
        }
        let indices = self.indices(&pages);
        let into = &mut self.loaded.buffer[indices.start * PAGE..indices.end * PAGE];
        let error = match self.medium.read(&self.name, u64::from(pages.start) * PAGE as u64, into) {
            Ok(got) => {
                let found = pages.zip(into[..got].chunks_exact(PAGE));
                let mut found = found.map(|(number, page)| match self.seal.verify(number, page) {
                    true => Fate::Good,
                    false => Fate::Rotten,
                });
                self.loaded.fates[indices].fill_with(|| found.next().unwrap_or(Fate::Missing));
                return Ok(());
            }
            Err(error) if is_unanswered(&error) => return Err(error),
            Err(error) => error,
        };

        if !is_bad_sector(&error) {
            let is_missing = error.kind() == io::ErrorKind::NotFound;
            self.mark(&pages, if is_missing { Fate::Missing } else { Fate::Withheld });
            return Ok(());
        }
        self.medium.check()?;
        if pages.len() > 1 {
            // A bad sector fails the whole request, but costs only its own page.
            return pages.into_iter().try_for_each(|page| self.read(page..page + 1));
        }
        self.mark(&pages, Fate::Unreadable);
        self.failures += 1;
        Ok(())
    }

    /// Enters what was bad in the table, and charges the drive with what is new. A segment that has
    /// been freed meanwhile is nobody's fault.
    fn report(&self, drive: &Drive, owed: bool) {
        let (fates, FileName { segment: id, column, .. }) = (&self.loaded.fates, self.file);
        let bad = self.pages.clone().zip(fates).filter(|(_, fate)| **fate != Fate::Good);
        let bad = runs(bad.map(|(page, _)| page));
        let (Some(first), Some(last)) = (bad.first(), bad.last()) else { return };
        let Some(state) = self.loader.state.upgrade() else { return };
        let state = &mut *state.lock();
        let Some(segment) = state.table.get(id).filter(|segment| !segment.dead) else { return };

        let (drive_id, occupant) =
            (drive.label().drive, state.seats.get(&segment.columns[column].seat));
        let is_owed = owed
            && occupant.is_some_and(|occupant| occupant.member.id == drive_id)
            && first.start < segment.pages_within_mark(column);
        let donor = occupant.and_then(|occupant| occupant.donor.as_ref());
        let is_lent = donor
            .is_some_and(|d| d.drive.label().drive == drive_id && d.holds.contains(&id))
            && last.end > segment.pages_within_mark(column);
        let positions = segment.layout.positions(column, &(first.start..last.end));

        let flaws = &mut state.table.flaws;
        if !(is_owed || is_lent) || !flaws.add(id, column, &bad) {
            return;
        }
        state.dirty = true;
        if is_owed {
            let is_unread = |fate: &Fate| !matches!(fate, Fate::Good | Fate::Rotten);
            drive.count(|tally| {
                tally.read_errors += u64::from(fates.iter().any(is_unread));
                tally.checksum_errors += u64::from(fates.contains(&Fate::Rotten));
            });
            if self.loader.schedules {
                flaws.schedule(id, positions);
            }
        }
    }
}
