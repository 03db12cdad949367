//! Reading and verifying pages of one segment's columns, from many drives at once.
//!
//! A bad checksum, an I/O error, a missing file and a time-out all end the same way here: as pages
//! that are not there.

use std::ops::Range;
use std::sync::Arc;

use super::Store;
use super::address::SegmentId;
use super::load::{Fate, Loaded, Loader};
use super::seats::{Occupant, Sight, State};
use super::segment::{Column, Segment};
use crate::drive::{Drive, Pending, check_working, is_shortage};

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
    pub loader: Loader,
    pub segment: Segment,
    pub columns: Vec<Source>,
    /// The pool may be written to.
    is_writable: bool,
    /// A read failed because this process ran short of something.
    pub ran_short: bool,
}

pub struct Source {
    pub drive: Option<Arc<Drive>>,
    pub donor: Option<Arc<Drive>>,
    runs: Vec<Run>,
    /// Some page that was asked for is not there.
    pub holed: bool,
    /// It may have pages that it did not give.
    unheard: bool,
    /// The drive has given I/O errors, and has not been seen to work since.
    suspect: bool,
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

impl Run {
    /// Forgets the first page that met this fate, and all after it. Returns whether there was one.
    fn cut_at(&mut self, fate: Fate) -> bool {
        let find = |loaded: &Loaded| loaded.fates.iter().position(|&met| met == fate);
        let first = self.loaded.iter().chain(&self.spare).filter_map(find).min();
        let first = first.filter(|&first| first < self.pages.len());
        first.inspect(|&first| self.pages.end = self.pages.start + first as u32).is_some()
    }
}

impl Store {
    pub(super) fn gather(&self, id: SegmentId) -> Option<Gather> {
        let state = self.state.lock();
        let segment = state.table.get(id)?.clone();
        let source = |column: &Column| {
            let occupant = state.seats.get(&column.seat);
            let donor = occupant.and_then(|o| o.donor.as_ref());
            Source {
                drive: occupant.and_then(|o| o.drive().cloned()),
                donor: donor.map(|donor| donor.drive.clone()),
                runs: Vec::new(),
                holed: false,
                unheard: occupant.is_some_and(|occupant| state.has_stuck_former(occupant)),
                suspect: false,
            }
        };
        Some(Gather {
            loader: Loader { pool: self.pool, state: Arc::downgrade(&self.state), schedules: true },
            columns: segment.columns.iter().map(source).collect(),
            segment,
            is_writable: state.read_only.is_none(),
            ran_short: false,
        })
    }
}

impl State {
    /// Whether the drive that this one replaces is at its path, but cannot be read just now. If it
    /// is not there at all, the user has given it up.
    fn has_stuck_former(&self, occupant: &Occupant) -> bool {
        let former = occupant.member.former.as_ref().filter(|_| occupant.donor.is_none());
        let place = former.and_then(|(_, path)| self.places.iter().find(|p| p.bay.path() == path));
        place.is_some_and(|place| matches!(place.sight, Sight::Faulty(_) | Sight::Unexamined(_)))
    }
}

impl Gather {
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

    /// Whether every drive has given all that it has, so that what cannot be solved is lost, and not
    /// just out of reach. A drive that is dying gives I/O errors for pages that are whole, so one
    /// that has given any must show that it works.
    pub fn has_heard_all(&mut self) -> bool {
        #[cfg(test)]
        if crate::planted::Bug::GiveUpOnAbsentDrives.is_planted() {
            return true;
        }
        self.test_suspects();
        self.columns.iter().all(|source| {
            let mut drives = source.donor.iter().chain(&source.drive);
            source.drive.is_some() && !source.unheard && drives.all(|drive| drive.is_readable())
        })
    }

    /// Returns the columns whose drives have given I/O errors, but work.
    fn test_suspects(&mut self) -> Vec<usize> {
        let mut working = Vec::new();
        for (column, source) in self.columns.iter_mut().enumerate() {
            let drive = source.drive.as_ref().filter(|_| self.is_writable);
            if !std::mem::take(&mut source.suspect) {
                continue;
            } else if drive.is_some_and(|drive| drive.write(0, check_working).wait().is_err()) {
                source.unheard = true;
            } else {
                working.push(column);
            }
        }
        working
    }

    /// Has the pages that gave I/O errors asked for again, on drives that work now. They may have
    /// been in the middle of a reset. Returns whether there were any.
    fn retry_unreadable(&mut self) -> bool {
        let working = self.test_suspects();
        for &column in &working {
            let (source, name) = (&mut self.columns[column], self.segment.file(column).text());
            source
                .drive
                .iter()
                .chain(&source.donor)
                .for_each(|drive| drive.grant_second_try(&name));
            source.runs.iter_mut().for_each(|run| _ = run.cut_at(Fate::Unreadable));
        }
        !working.is_empty()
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
                let edges =
                    runs.map(|run| run.start).chain([self.segment.pages_within_mark(column)]);
                let end = edges.filter(|&edge| edge > pages.start).fold(pages.end, u32::min);
                self.start(column, pages.start..end);
                pages.start = end;
            }
        }
    }

    fn start(&mut self, column: usize, pages: Range<u32>) {
        let owed = pages.start < self.segment.pages_within_mark(column);
        let drive = self.drive(column, owed).cloned();
        let file = self.segment.file(column);
        let source = &mut self.columns[column];
        let is_asked = |other: &Arc<Drive>| drive.as_ref().is_some_and(|d| Arc::ptr_eq(d, other));
        source.holed |= drive.is_none();
        let owed = owed && source.drive.as_ref().is_some_and(is_asked);
        source.runs.push(Run {
            owed,
            other: source.drive.iter().chain(&source.donor).find(|other| !is_asked(other)).cloned(),
            pending: drive.as_ref().map(|drive| self.loader.request(drive, file, &pages, owed)),
            pages,
            loaded: None,
            spare: None,
        });
    }

    /// Waits for pages that have been asked for. Unless `patient`, gives up after a short while,
    /// and returns false, so that the caller can look for another way.
    pub fn wait(&mut self, column: usize, pages: &Range<u32>, patient: bool) -> bool {
        let file = self.segment.file(column);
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
            let mut answers = vec![answer];
            let is_whole = |loaded: &Loaded| loaded.fates.iter().all(|&fate| fate == Fate::Good);
            if !answers[0].as_ref().is_ok_and(is_whole) {
                source.holed = true;
                let ask = |other| self.loader.request(other, file, &run.pages, false).wait();
                answers.extend(run.other.as_ref().map(ask));
                for answer in &answers {
                    let met =
                        |fate| answer.as_ref().is_ok_and(|loaded| loaded.fates.contains(&fate));
                    source.unheard |= answer.is_err() || met(Fate::Withheld);
                    source.suspect |= met(Fate::Unreadable);
                    self.ran_short |= answer.as_ref().is_err_and(is_shortage);
                }
            }
            let mut answers = answers.into_iter().map(Result::ok);
            (run.loaded, run.spare) = (answers.next().flatten(), answers.next().flatten());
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

    /// Whether the drive that owes these pages has answered for all of them, well or badly.
    pub fn has_answer(&self, column: usize, mut pages: Range<u32>) -> bool {
        pages.all(|number| {
            self.run_of(column, number).is_some_and(|(run, _)| run.owed && run.loaded.is_some())
        })
    }

    /// Repeats an attempt that fails, for as long as pages are left that deserve another try.
    pub fn insist(&mut self, mut attempt: impl FnMut(&mut Self) -> bool) -> bool {
        let mut has_asked_twice = false;
        while !attempt(self) {
            let is_worth_it = self.retry_untried()
                || (!std::mem::replace(&mut has_asked_twice, true) && self.retry_unreadable());
            if !is_worth_it {
                return false;
            }
        }
        true
    }

    /// Has the pages that were left untried asked for again, when they are next needed. Returns
    /// whether there were any.
    fn retry_untried(&mut self) -> bool {
        let runs = self.columns.iter_mut().flat_map(|source| &mut source.runs);
        runs.map(|run| usize::from(run.cut_at(Fate::Untried))).sum::<usize>() > 0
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
