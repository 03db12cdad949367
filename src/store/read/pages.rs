//! Reading and verifying a run of one column's pages, on the drive's own thread.
//!
//! The job itself enters the damage that it meets in the segment table. So a sector that takes its
//! time to fail is counted and repaired, although whoever asked for it has long since decoded the
//! stripe from other columns.

use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};

use crate::drive::{Buffer, Drive, Medium, PAGE, Pending, PoolId, is_bad_sector, is_unanswered};
use crate::store::format::ColumnFile;
use crate::store::members::Membership;
use crate::store::segments::{SegmentTable, runs};

/// How many pages may fail, when they are read one by one, before the rest are left untried.
const MOST_FAILURES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PageStatus {
    Good,
    /// Its checksum is wrong.
    Rotten,
    /// The file is gone, or too short.
    Missing,
    /// The device cannot read it.
    Unreadable,
    /// The file may not be read, so the page may well be whole.
    Withheld,
    /// It follows many pages that could not be read.
    Untried,
}

/// A run of pages as a drive gave them. Only those that verified can be had.
pub struct LoadedPages {
    buffer: Buffer,
    statuses: Vec<PageStatus>,
}

impl LoadedPages {
    pub fn statuses(&self) -> &[PageStatus] {
        &self.statuses
    }

    pub fn is_whole(&self) -> bool {
        self.statuses.iter().all(|&status| status == PageStatus::Good)
    }

    pub fn page(&self, index: usize) -> Option<&[u8]> {
        let is_good = *self.statuses.get(index)? == PageStatus::Good;
        is_good.then(|| &self.buffer[index * PAGE..][..PAGE])
    }
}

/// A run of pages that is being read ahead, or has been. Any number of readers may wait for it.
///
/// It gives all of its pages or none. So whatever is concluded from a bad page rests on a reader's
/// own, fresh request.
pub struct PagesAhead {
    pages: Range<u32>,
    job: Pending<()>,
    /// The job fills it if every page verifies.
    whole: Arc<OnceLock<LoadedPages>>,
}

impl PagesAhead {
    pub fn pages(&self) -> &Range<u32> {
        &self.pages
    }

    /// Waits a short while. Once the job has ended, returns whether the pages came.
    pub fn poll(&self) -> Option<bool> {
        self.job.poll_end().then(|| self.whole.get().is_some())
    }

    /// A page, by its number in the file.
    pub fn page(&self, number: u32) -> Option<&[u8]> {
        self.whole.get()?.page(number.checked_sub(self.pages.start)? as usize)
    }
}

/// What a read does about new damage, beside entering it in the table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnDamage {
    ScheduleRepair,
    /// The reader is itself the repair.
    OnlyRecord,
}

/// Starts reads of pages. Its jobs do not keep the pool alive, since one may hang for good.
#[derive(Clone)]
pub struct PageLoader {
    pool: PoolId,
    members: Weak<Membership>,
    segments: Weak<SegmentTable>,
    on_damage: OnDamage,
    is_in_order: bool,
}

impl PageLoader {
    pub fn new(
        pool: PoolId,
        members: &Arc<Membership>,
        segments: &Arc<SegmentTable>,
        on_damage: OnDamage,
    ) -> Self {
        let (members, segments) = (Arc::downgrade(members), Arc::downgrade(segments));
        Self { pool, members, segments, on_damage, is_in_order: false }
    }

    /// A loader whose requests each drive serves one at a time, in the order in which they were made.
    pub fn in_order(&self) -> Self {
        Self { is_in_order: true, ..self.clone() }
    }

    pub fn pool(&self) -> PoolId {
        self.pool
    }

    /// `is_expected` says that the drive has synced these pages, so that any lack is damage.
    pub fn request(
        &self,
        drive: &Arc<Drive>,
        file: ColumnFile,
        pages: &Range<u32>,
        is_expected: bool,
    ) -> Pending<LoadedPages> {
        let (bytes, job) = (pages.len() * PAGE, self.job(drive, file, pages, is_expected));
        if self.is_in_order { drive.read_in_order(bytes, job) } else { drive.read(bytes, job) }
    }

    /// Like [`PageLoader::request`], behind all else that the drive is to read ahead. If the result
    /// is dropped before its turn comes, nothing is read.
    pub fn request_ahead(
        &self,
        drive: &Arc<Drive>,
        file: ColumnFile,
        pages: Range<u32>,
        is_expected: bool,
    ) -> PagesAhead {
        let whole = Arc::new(OnceLock::new());
        let (read, wanted) = (self.job(drive, file, &pages, is_expected), Arc::downgrade(&whole));
        let job = drive.read_ahead(pages.len() * PAGE, move |medium| {
            let whole = wanted.upgrade().ok_or(io::ErrorKind::Interrupted)?;
            let loaded = read(medium)?;
            if loaded.is_whole() {
                whole.get_or_init(|| loaded);
            }
            Ok(())
        });
        PagesAhead { pages, job, whole }
    }

    /// The work for the drive's thread.
    fn job(
        &self,
        drive: &Arc<Drive>,
        file: ColumnFile,
        pages: &Range<u32>,
        is_expected: bool,
    ) -> impl FnOnce(&dyn Medium) -> io::Result<LoadedPages> + Send + use<> {
        let (loader, pages, source) = (self.clone(), pages.clone(), Arc::downgrade(drive));
        move |medium| {
            let mut job = ReadJob::new(medium, loader.pool, file, pages.clone());
            let done = job.read(pages);
            if let Some(drive) = source.upgrade() {
                match &done {
                    Ok(()) => loader.report(&job, &drive, is_expected),
                    Err(error) if is_unanswered(error) => {}
                    Err(error) => drive.fail(error),
                }
            }
            done.map(|()| job.loaded)
        }
    }

    /// Enters the bad pages in the table, and counts them against the drive if they are new. Pages
    /// that are no longer the drive's to have, as after a deletion, are nobody's fault.
    fn report(&self, job: &ReadJob, drive: &Drive, was_expected: bool) {
        let (statuses, ColumnFile { segment: id, column, .. }) = (job.loaded.statuses(), job.file);
        let bad =
            job.pages.clone().zip(statuses).filter(|(_, status)| **status != PageStatus::Good);
        let bad = runs(bad.map(|(page, _)| page));
        let (Some(first), Some(last)) = (bad.first(), bad.last()) else { return };
        let Some((members, segments)) = self.members.upgrade().zip(self.segments.upgrade()) else {
            return;
        };

        let (roster, mut table) = (members.view(), segments.edit());
        let Some(segment) = table.get(id).filter(|segment| !segment.dead) else { return };
        let Some(member) = roster.get(segment.columns[column].slot) else { return };
        let (drive_id, synced) = (drive.label().drive, segment.synced_pages(column));
        let is_members = was_expected && member.id() == drive_id && first.start < synced;
        // A drive that is being replaced stands in for what its successor does not have yet.
        let replaced = member.replaced_drive_with(id);
        let is_stand_ins =
            replaced.is_some_and(|old| old.label().drive == drive_id) && last.end > synced;
        let positions = segment.layout.positions(column, &(first.start..last.end));

        let is_new = (is_members || is_stand_ins) && table.damage_mut().add(id, column, &bad);
        if is_new && is_members {
            let is_unread = |status| !matches!(status, &PageStatus::Good | &PageStatus::Rotten);
            drive.count(|counters| {
                counters.read_errors += u64::from(statuses.iter().any(is_unread));
                counters.checksum_errors += u64::from(statuses.contains(&PageStatus::Rotten));
            });
            if self.on_damage == OnDamage::ScheduleRepair {
                table.damage_mut().schedule_repair(id, positions);
            }
        }
    }
}

struct ReadJob<'a> {
    medium: &'a dyn Medium,
    pool: PoolId,
    file: ColumnFile,
    name: String,
    pages: Range<u32>,
    loaded: LoadedPages,
    failures: usize,
}

impl<'a> ReadJob<'a> {
    fn new(medium: &'a dyn Medium, pool: PoolId, file: ColumnFile, pages: Range<u32>) -> Self {
        let loaded = LoadedPages {
            buffer: Buffer::new(pages.len() * PAGE),
            statuses: vec![PageStatus::Untried; pages.len()],
        };
        Self { medium, pool, file, name: file.name(), pages, loaded, failures: 0 }
    }

    /// Reads some of the job's pages. It fails only if the drive as a whole does.
    fn read(&mut self, pages: Range<u32>) -> io::Result<()> {
        if pages.is_empty() || self.failures == MOST_FAILURES {
            return Ok(());
        }
        let first = (pages.start - self.pages.start) as usize;
        let into = &mut self.loaded.buffer[first * PAGE..][..pages.len() * PAGE];
        let statuses = &mut self.loaded.statuses[first..][..pages.len()];

        match self.medium.read(&self.name, u64::from(pages.start) * PAGE as u64, into) {
            Ok(len) => {
                let checksum = self.file.checksum(self.pool);
                let mut found = pages.zip(into[..len].chunks_exact(PAGE));
                statuses.fill_with(|| match found.next() {
                    Some((number, page)) if checksum.verify(number, page) => PageStatus::Good,
                    Some(_) => PageStatus::Rotten,
                    None => PageStatus::Missing,
                });
            }
            Err(error) if is_unanswered(&error) => return Err(error),
            Err(error) if is_bad_sector(&error) => {
                self.medium.check()?;
                if pages.len() > 1 {
                    // A bad sector fails the whole request, but should cost only its own page.
                    return pages.into_iter().try_for_each(|page| self.read(page..page + 1));
                }
                statuses.fill(PageStatus::Unreadable);
                self.failures += 1;
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                statuses.fill(PageStatus::Missing);
            }
            Err(_) => statuses.fill(PageStatus::Withheld),
        }
        Ok(())
    }
}
