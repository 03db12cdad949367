//! Reading and verifying pages of one segment's columns, from many drives at once.
//!
//! A bad checksum, an I/O error, a missing file and a time-out all end the same way here: as pages
//! that are not there.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::Store;
use super::address::SegmentId;
use super::segment::{FileName, Segment};
use crate::drive::{Buffer, Drive, PAGE, Pending, PoolId, is_gone};

/// Reading this many unwanted pages costs less than a second request.
const BRIDGE: u32 = 16;

/// How likely a column is to give a stripe's pages soon, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Sound,
    /// On a failing or replaced drive, or past its mark. Whatever verifies is right all the same.
    Doubtful,
    Late,
    Absent,
}

pub struct Gather {
    pub pool: PoolId,
    pub segment: Segment,
    pub columns: Vec<Source>,
}

pub struct Source {
    pub drive: Option<Arc<Drive>>,
    pub donor: Option<Arc<Drive>>,
    runs: Vec<Run>,
    /// Some page that was asked for is not there.
    pub holed: bool,
    /// Of those, the ones that the drive should have had: unreadable, and rotten.
    faults: (u64, u64),
}

struct Run {
    pages: Range<u32>,
    /// The drive's mark covers these pages.
    owed: bool,
    pending: Option<Pending<Loaded>>,
    loaded: Option<Loaded>,
    /// While a drive is being replaced: the seat's other drive, and what it had of a run with holes.
    other: Option<Arc<Drive>>,
    spare: Option<Loaded>,
}

struct Loaded {
    buffer: Buffer,
    /// For each page that the file had.
    valid: Vec<bool>,
    /// Some pages could not be read at all.
    failed: bool,
}

impl Store {
    pub(super) fn gather(&self, id: SegmentId) -> Option<Gather> {
        let state = self.state.lock();
        let segment = state.table.get(id)?.clone();
        let source = |column: &super::segment::Column| {
            let occupant = state.seats.get(&column.seat);
            let donor = occupant.and_then(|o| o.donor.as_ref());
            Source {
                drive: occupant.and_then(|o| o.drive().cloned()),
                donor: donor.map(|donor| donor.drive.clone()),
                runs: Vec::new(),
                holed: false,
                faults: (0, 0),
            }
        };
        Some(Gather {
            pool: self.pool,
            columns: segment.columns.iter().map(source).collect(),
            segment,
        })
    }

    /// Counts the faults met so far against their drives, and returns their columns as bits. A
    /// segment that has been deleted meanwhile is nobody's fault.
    pub(super) fn blame(&self, gather: &mut Gather) -> u64 {
        let mut columns = 0;
        for (index, source) in gather.columns.iter_mut().enumerate() {
            let (unreadable, rotten) = std::mem::take(&mut source.faults);
            if let Some(drive) = source.drive.as_ref().filter(|_| unreadable + rotten > 0)
                && self.state.lock().table.get(gather.segment.id).is_some()
            {
                columns |= 1 << index;
                drive.count(|tally| {
                    tally.read_errors += unreadable;
                    tally.checksum_errors += rotten;
                });
            }
        }
        columns
    }
}

impl Gather {
    fn good_pages(&self, column: usize) -> u32 {
        let good = self.segment.columns[column].good;
        (self.segment.layout.file_len(column, good) / PAGE as u64) as u32
    }

    /// The drive to read a column from, within its mark or past it.
    fn drive(&self, column: usize, owed: bool) -> Option<&Arc<Drive>> {
        let Source { drive, donor, .. } = &self.columns[column];
        let order = if owed { [drive, donor] } else { [donor, drive] };
        order.into_iter().flatten().find(|drive| drive.is_readable())
    }

    /// For a stripe that ends at position `end`.
    pub fn standing(&self, column: usize, end: u32) -> Standing {
        let owed = self.segment.columns[column].good >= end;
        let own = self.columns[column].drive.as_ref();
        match self.drive(column, owed) {
            None => Standing::Absent,
            Some(drive) if drive.is_late() => Standing::Late,
            Some(_) if owed && own.is_some_and(|drive| drive.is_writable()) => Standing::Sound,
            Some(_) => Standing::Doubtful,
        }
    }

    /// Whether every column's drive is there to be read.
    pub fn has_heard_all(&self) -> bool {
        self.columns.iter().all(|source| source.drive.as_ref().is_some_and(|d| d.is_readable()))
    }

    /// Begins to read the pages that have not been asked for yet, in few requests.
    pub fn request(&mut self, mut wanted: Vec<(usize, Range<u32>)>) {
        wanted.sort_unstable_by_key(|(column, pages)| (*column, pages.start));
        wanted.dedup_by(|(column, next), (before, pages)| {
            let joins = column == before && next.start <= pages.end + BRIDGE;
            if joins {
                pages.end = pages.end.max(next.end);
            }
            joins
        });
        for (column, mut pages) in wanted {
            while !pages.is_empty() {
                let runs = self.columns[column].runs.iter().map(|run| &run.pages);
                if let Some(run) = runs.clone().find(|run| run.contains(&pages.start)) {
                    pages.start = run.end;
                    continue;
                }
                let edges = runs.map(|run| run.start).chain([self.good_pages(column)]);
                let end = edges.filter(|&edge| edge > pages.start).fold(pages.end, u32::min);
                self.start(column, pages.start..end);
                pages.start = end;
            }
        }
    }

    fn start(&mut self, column: usize, pages: Range<u32>) {
        let owed = pages.start < self.good_pages(column);
        let drive = self.drive(column, owed).cloned();
        let file = (self.pool, self.segment.file(column));
        let source = &mut self.columns[column];
        let is_asked = |other: &Arc<Drive>| drive.as_ref().is_some_and(|d| Arc::ptr_eq(d, other));
        source.holed |= drive.is_none();
        source.runs.push(Run {
            owed: owed && source.drive.as_ref().is_some_and(is_asked),
            other: source.drive.iter().chain(&source.donor).find(|other| !is_asked(other)).cloned(),
            pending: drive.as_ref().map(|drive| Loaded::request(drive, file, &pages)),
            pages,
            loaded: None,
            spare: None,
        });
    }

    /// Waits for pages that have been asked for. Unless `patient`, gives up after a short while,
    /// and returns false, so that the caller can look for another way.
    pub fn wait(&mut self, column: usize, pages: &Range<u32>, patient: bool) -> bool {
        let file = (self.pool, self.segment.file(column));
        let source = &mut self.columns[column];
        let overlaps = |run: &&mut Run| run.pages.start < pages.end && pages.start < run.pages.end;
        for run in source.runs.iter_mut().filter(overlaps) {
            let answer = match run.pending.take() {
                None => continue,
                Some(pending) if patient => pending.wait(),
                Some(pending) => match pending.poll() {
                    Some(answer) => answer,
                    None => {
                        run.pending = Some(pending);
                        return false;
                    }
                },
            };
            let (unreadable, rotten) = match &answer {
                Ok(loaded) => {
                    let unreadable = loaded.failed || loaded.valid.len() < run.pages.len();
                    (unreadable, !loaded.failed && loaded.valid.contains(&false))
                }
                Err(error) => (!is_gone(error) && error.kind() != io::ErrorKind::TimedOut, false),
            };
            if answer.is_err() || unreadable || rotten {
                source.holed = true;
                let again =
                    run.other.as_ref().map(|other| Loaded::request(other, file, &run.pages));
                run.spare = again.and_then(|again| again.wait().ok());
            }
            if run.owed {
                source.faults.0 += u64::from(unreadable);
                source.faults.1 += u64::from(rotten);
            }
            run.loaded = answer.ok();
        }
        true
    }

    /// Asks for pages and waits for them.
    pub fn load(&mut self, column: usize, pages: Range<u32>) {
        self.request(vec![(column, pages.clone())]);
        self.wait(column, &pages, true);
    }

    fn run_of(&self, column: usize, number: u32) -> Option<(&Run, usize)> {
        let run = self.columns[column].runs.iter().find(|run| run.pages.contains(&number))?;
        Some((run, (number - run.pages.start) as usize))
    }

    /// A page that has arrived and verified.
    pub fn page(&self, column: usize, number: u32) -> Option<&[u8]> {
        let (run, index) = self.run_of(column, number)?;
        run.loaded.iter().chain(&run.spare).find_map(|loaded| loaded.page(index))
    }

    /// Whether a page has arrived and verified from the drive that owes it.
    pub fn is_in_place(&self, column: usize, number: u32) -> bool {
        let run = self.run_of(column, number).filter(|(run, _)| run.owed);
        run.and_then(|(run, index)| run.loaded.as_ref()?.page(index)).is_some()
    }

    /// Whether any of these pages has been waited for in vain.
    pub fn lacks(&self, column: usize, mut pages: Range<u32>) -> bool {
        let source = &self.columns[column];
        let answered = |number: u32| {
            let mut runs = source.runs.iter();
            runs.any(|run| run.pending.is_none() && run.pages.contains(&number))
        };
        source.holed && pages.any(|number| answered(number) && self.page(column, number).is_none())
    }

    /// Frees what lies wholly before a position.
    pub fn forget_before(&mut self, position: u32) {
        for (column, source) in self.columns.iter_mut().enumerate() {
            let page = self.segment.layout.page_at(column, position);
            source.runs.retain(|run| run.pages.end > page);
        }
    }
}

impl Loaded {
    /// How many pages may fail, when they are read one by one, before the rest are given up.
    const MOST_FAILURES: usize = 8;

    fn request(
        drive: &Drive,
        (pool, file): (PoolId, FileName),
        pages: &Range<u32>,
    ) -> Pending<Self> {
        let (first, len) = (pages.start, pages.len() * PAGE);
        drive.read(len, move |medium| {
            let (name, seal) = (file.text(), file.seal(pool));
            let read = |page: u32, into: &mut [u8]| {
                medium.read(&name, u64::from(page) * PAGE as u64, into)
            };
            Self::new(first, len, read, |number, page| seal.verify(number, page))
        })
    }

    fn page(&self, index: usize) -> Option<&[u8]> {
        (*self.valid.get(index)?).then(|| &self.buffer[index * PAGE..][..PAGE])
    }

    fn new(
        first: u32,
        len: usize,
        read: impl Fn(u32, &mut [u8]) -> io::Result<usize>,
        verify: impl Fn(u32, &[u8]) -> bool,
    ) -> io::Result<Self> {
        let mut buffer = Buffer::new(len);
        let mut valid = Vec::new();
        let failed = match read(first, &mut buffer) {
            Ok(got) => {
                let pages = (first..).zip(buffer[..got].chunks_exact(PAGE));
                valid.extend(pages.map(|(number, page)| verify(number, page)));
                false
            }
            // A bad sector fails the whole request, but costs only its own page.
            Err(error) if error.raw_os_error() == Some(libc::EIO) && len > PAGE => {
                let mut failures = 0;
                for (number, page) in (first..).zip(buffer.chunks_exact_mut(PAGE)) {
                    let whole =
                        failures < Self::MOST_FAILURES && read(number, page).ok() == Some(PAGE);
                    failures += usize::from(!whole);
                    valid.push(whole && verify(number, page));
                }
                true
            }
            Err(error) => return Err(error),
        };
        Ok(Self { buffer, valid, failed })
    }
}
