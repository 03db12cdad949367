//! One column of a segment as a reader sees it: its drives, and the pages asked of them so far.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::cache::PageCache;
use super::pages::{LoadedPages, PageLoader, PageStatus, PagesAhead};
use crate::clock;
use crate::drive::{Drive, Pending, check_working, is_shortage};
use crate::store::format::{Class, ColumnFile, FileLayout, Segment};
use crate::store::members::Roster;

/// The most pages that one request reads ahead. Another read of the drive may have to wait for it.
const MOST_AHEAD: u32 = 256;
/// A reader waits this long for pages that are queued to be read ahead, and then asks for them itself.
const LONGEST_LOAN: Duration = Duration::from_millis(500);

/// How likely a column is to give some pages soon, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reliability {
    Sound,
    /// Its drive is failing or being replaced, or has not synced the pages. Any page that verifies
    /// is right all the same.
    Doubtful,
    /// Its drive is slow to answer just now.
    Late,
    Absent,
}

/// Invariant: the runs do not overlap, so no page is asked for twice unless it was first forgotten.
pub struct ColumnSource {
    file: ColumnFile,
    synced_pages: u32,
    drive: Option<Arc<Drive>>,
    replaced_drive: Option<Arc<Drive>>,
    /// One drive is meant to serve a read by itself. The others may be asleep, so it gets the time
    /// to spin up before they are asked.
    is_patient: bool,
    runs: Vec<Run>,
    /// What others have read ahead, and need not be asked for. It is `None` once some of that has
    /// failed to come: the drive is then asked for everything anew.
    borrowed: Option<Vec<Arc<PagesAhead>>>,
    /// When it first waited for that in vain.
    waiting_since: Option<Instant>,
    /// Some page that was asked for did not come.
    has_holes: bool,
    /// It may have pages that it did not give.
    is_unheard: bool,
    /// The drive has given I/O errors, and has not been seen to work since.
    is_suspect: bool,
    /// A read failed because this process ran short of something.
    ran_short: bool,
}

/// The pages of one request.
struct Run {
    pages: Range<u32>,
    /// They were asked of the member's own drive, which has synced them.
    is_expected: bool,
    pending: Option<Pending<LoadedPages>>,
    loaded: Option<LoadedPages>,
    /// During a replacement: the drive that was not asked first, and what it gave when the first
    /// one left holes.
    other_drive: Option<Arc<Drive>>,
    from_other_drive: Option<LoadedPages>,
}

impl Run {
    fn answers(&self) -> impl Iterator<Item = &LoadedPages> {
        self.loaded.iter().chain(&self.from_other_drive)
    }

    /// Forgets the first page with this status, and all after it. Returns whether there was one.
    fn cut_at(&mut self, status: PageStatus) -> bool {
        let find = |loaded: &LoadedPages| loaded.statuses().iter().position(|&met| met == status);
        let first = self.answers().filter_map(find).min().filter(|&first| first < self.pages.len());
        first.inspect(|&first| self.pages.end = self.pages.start + first as u32).is_some()
    }
}

impl ColumnSource {
    pub(super) fn new(segment: &Segment, column: usize, roster: &Roster) -> Self {
        let member = roster.get(segment.columns[column].slot);
        Self {
            file: segment.file(column),
            synced_pages: segment.synced_pages(column),
            drive: member.and_then(|member| member.drive().cloned()),
            replaced_drive: member.and_then(|member| member.replaced_drive().cloned()),
            is_patient: segment.grouped
                || (segment.class == Class::Tree
                    && roster.settings().file_layout == FileLayout::Whole),
            runs: Vec::new(),
            borrowed: Some(Vec::new()),
            waiting_since: None,
            has_holes: false,
            is_unheard: member.is_some_and(|member| roster.is_replaced_drive_stuck(member)),
            is_suspect: false,
            ran_short: false,
        }
    }

    /// The member's own drive, if it is attached.
    pub fn drive(&self) -> Option<&Arc<Drive>> {
        self.drive.as_ref()
    }

    /// That drive, and the one that it replaces.
    pub fn drives(&self) -> impl Iterator<Item = &Arc<Drive>> {
        self.drive.iter().chain(&self.replaced_drive)
    }

    /// The drive to ask first, for pages that the member's own has or has not synced.
    fn first_choice(&self, is_synced: bool) -> Option<&Arc<Drive>> {
        let (own, old) = (&self.drive, &self.replaced_drive);
        let order = if is_synced { [own, old] } else { [old, own] };
        order.into_iter().flatten().find(|drive| drive.is_readable())
    }

    pub(super) fn reliability(&self, is_synced: bool) -> Reliability {
        let is_well = self.drive().is_some_and(|drive| drive.is_writable());
        let is_late = if self.is_patient { Drive::is_overdue } else { Drive::is_late };
        match self.first_choice(is_synced) {
            None => Reliability::Absent,
            Some(drive) if is_late(drive) => Reliability::Late,
            Some(_) if is_synced && is_well => Reliability::Sound,
            Some(_) => Reliability::Doubtful,
        }
    }

    /// Takes what the cache has of some pages. Returns whether that is all of them.
    pub(super) fn borrow(&mut self, cache: &PageCache, pages: &Range<u32>) -> bool {
        let Some(borrowed) = &mut self.borrowed else { return false };
        let found = cache.find(self.file.segment, self.file.column, pages);
        let len = |run: &Arc<PagesAhead>| overlap(run.pages(), pages).len();
        let is_all = found.iter().map(len).sum::<usize>() == pages.len();

        for run in found {
            if !borrowed.iter().any(|known| Arc::ptr_eq(known, &run)) {
                borrowed.push(run);
            }
        }
        is_all
    }

    /// Begins to read the first of some pages ahead, as many as suit one request.
    pub(super) fn read_ahead(&self, loader: &PageLoader, pages: &Range<u32>) -> Option<PagesAhead> {
        let is_synced = pages.start < self.synced_pages;
        let end = if is_synced { pages.end.min(self.synced_pages) } else { pages.end };
        let pages = pages.start..end.min(pages.start + MOST_AHEAD);

        let asked = self.first_choice(is_synced)?;
        let is_expected = is_synced && self.drive().is_some_and(|own| Arc::ptr_eq(own, asked));
        Some(loader.request_ahead(asked, self.file, pages, is_expected))
    }

    /// Begins to read those of `pages` that have not been asked for yet.
    pub(super) fn request(&mut self, loader: &PageLoader, mut pages: Range<u32>) {
        while !pages.is_empty() {
            let borrowed = self.borrowed.iter().flatten().map(|run| run.pages());
            let runs = self.runs.iter().map(|run| &run.pages).chain(borrowed);
            if let Some(run) = runs.clone().find(|run| run.contains(&pages.start)) {
                pages.start = run.end;
                continue;
            }
            // A request ends where another began, and where the synced pages end.
            let edges = runs.map(|run| run.start).chain([self.synced_pages]);
            let end = edges.filter(|&edge| edge > pages.start).fold(pages.end, u32::min);
            self.start_run(loader, pages.start..end);
            pages.start = end;
        }
    }

    fn start_run(&mut self, loader: &PageLoader, pages: Range<u32>) {
        let is_synced = pages.start < self.synced_pages;
        let asked = self.first_choice(is_synced).cloned();
        let is_asked = |drive: &Arc<Drive>| asked.as_ref().is_some_and(|a| Arc::ptr_eq(a, drive));
        let is_expected = is_synced && self.drive().is_some_and(is_asked);
        let other_drive = self.drives().find(|drive| !is_asked(drive)).cloned();

        self.has_holes |= asked.is_none();
        let pending = asked.map(|drive| loader.request(&drive, self.file, &pages, is_expected));
        let (loaded, from_other_drive) = (None, None);
        self.runs.push(Run { pages, is_expected, pending, loaded, other_drive, from_other_drive });
    }

    /// Waits a short while for pages that have been asked for. Returns whether all are answered. If
    /// not, they have to be asked for again before the next call.
    pub(super) fn poll(&mut self, loader: &PageLoader, pages: &Range<u32>) -> bool {
        if !self.poll_borrowed(pages) {
            return false;
        }

        let overlaps = |run: &&mut Run| !overlap(&run.pages, pages).is_empty();
        for run in self.runs.iter_mut().filter(overlaps) {
            let Some(pending) = &run.pending else { continue };
            let Some(answer) = pending.poll() else { return false };
            run.pending = None;

            let mut second = None;
            if !answer.as_ref().is_ok_and(LoadedPages::is_whole) {
                self.has_holes = true;
                let ask = |other| loader.request(other, self.file, &run.pages, false).wait();
                second = run.other_drive.as_ref().map(ask);
                for answer in second.iter().chain([&answer]) {
                    let met =
                        |status| answer.as_ref().is_ok_and(|l| l.statuses().contains(&status));
                    self.is_unheard |= answer.is_err() || met(PageStatus::Withheld);
                    self.is_suspect |= met(PageStatus::Unreadable);
                    self.ran_short |= answer.as_ref().is_err_and(is_shortage);
                }
            }
            (run.loaded, run.from_other_drive) = (answer.ok(), second.and_then(Result::ok));
        }
        true
    }

    /// Waits a short while for those of the pages that are borrowed. Returns whether they have come.
    fn poll_borrowed(&mut self, pages: &Range<u32>) -> bool {
        let borrowed = self.borrowed.iter().flatten();
        for run in borrowed.filter(|run| !overlap(run.pages(), pages).is_empty()) {
            let gives_up = match run.poll() {
                Some(true) => continue,
                Some(false) => true,
                None => {
                    clock::since(*self.waiting_since.get_or_insert_with(clock::now)) >= LONGEST_LOAN
                }
            };
            self.borrowed.take_if(|_| gives_up);
            return false;
        }
        true
    }

    /// The run that has a page, and the page's index in it.
    fn run_of(&self, number: u32) -> Option<(&Run, usize)> {
        let run = self.runs.iter().find(|run| run.pages.contains(&number))?;
        Some((run, (number - run.pages.start) as usize))
    }

    /// A page that has arrived, from either drive, and verified.
    pub fn page(&self, number: u32) -> Option<&[u8]> {
        match self.run_of(number) {
            Some((run, index)) => run.answers().find_map(|loaded| loaded.page(index)),
            None => self.borrowed.iter().flatten().find_map(|run| run.page(number)),
        }
    }

    /// Whether a page has arrived from the drive that should have it, and verified.
    pub fn is_in_place(&self, number: u32) -> bool {
        let run = self.run_of(number).filter(|(run, _)| run.is_expected);
        run.and_then(|(run, index)| run.loaded.as_ref()?.page(index)).is_some()
    }

    /// Whether the drive that should have these pages has answered for all, well or badly.
    pub fn has_answered(&self, mut pages: Range<u32>) -> bool {
        pages.all(|number| {
            self.run_of(number).is_some_and(|(run, _)| run.is_expected && run.loaded.is_some())
        })
    }

    pub(super) fn has_holes(&self) -> bool {
        self.has_holes
    }

    /// Whether any of these pages has been waited for in vain.
    pub(super) fn lacks(&self, mut pages: Range<u32>) -> bool {
        let is_answered =
            |number| self.run_of(number).is_some_and(|(run, _)| run.pending.is_none());
        self.has_holes && pages.any(|number| is_answered(number) && self.page(number).is_none())
    }

    pub(super) fn ran_short(&self) -> bool {
        self.ran_short
    }

    /// Whether its drives have given all that they have.
    pub(super) fn is_heard(&self) -> bool {
        self.drive.is_some() && !self.is_unheard && self.drives().all(|drive| drive.is_readable())
    }

    /// If the drive has given I/O errors, tries a write on it, and returns whether it works. A dying
    /// drive gives errors for pages that are whole, so one that fails this counts as unheard.
    pub(super) fn clear_suspicion(&mut self, may_write: bool) -> bool {
        if !std::mem::take(&mut self.is_suspect) {
            return false;
        }
        let tested = self.drive().filter(|_| may_write);
        let fails = tested.is_some_and(|drive| drive.write(0, check_working).wait().is_err());
        self.is_unheard |= fails;
        !fails
    }

    /// Has the pages that gave I/O errors asked for again, when they are next needed.
    pub(super) fn forget_unreadable(&mut self) {
        self.drives().for_each(|drive| drive.grant_second_try(&self.file.name()));
        self.runs.iter_mut().for_each(|run| _ = run.cut_at(PageStatus::Unreadable));
    }

    /// Does the same for pages that were left untried. Returns whether there were any.
    pub(super) fn forget_untried(&mut self) -> bool {
        self.runs.iter_mut().fold(false, |any, run| run.cut_at(PageStatus::Untried) | any)
    }

    /// Frees the runs that lie wholly before a page.
    pub(super) fn forget_before(&mut self, page: u32) {
        self.runs.retain(|run| run.pages.end > page);
    }
}

fn overlap(a: &Range<u32>, b: &Range<u32>) -> Range<u32> {
    a.start.max(b.start)..a.end.min(b.end)
}
