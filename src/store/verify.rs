//! Checking what is on the drives, and rewriting what is bad.
//!
//! A page that has verified is never overwritten here. Pages that follow many unreadable ones are
//! written without being read, but only in a column that the margin already counts as lacking.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;

use super::address::{SegmentId, Stripe};
use super::gather::Gather;
use super::load::Fate;
use super::outlet::Outlet;
use super::segment::Segment;
use super::walk::{Mended, Pace, Walk};
use super::{Result, Store, join, slots};
use crate::drive::{Buffer, DriveId, PAGE};

/// How much of a segment to verify.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Whole,
    /// Where reads have met damage.
    Suspected,
}

/// By drive, the bytes that it should have given and did not: it was away, or did not answer.
pub type Skipped = BTreeMap<DriveId, u64>;

/// The verifying of one segment.
struct Pass<'a> {
    store: &'a Store,
    segment: Segment,
    walk: Walk,
    /// By column.
    columns: Vec<Findings>,
    step: Mended,
}

struct Findings {
    outlet: Option<Outlet>,
    /// Pages that were answered for.
    checked: u32,
    patches: Vec<Patch>,
}

/// Pages that have been written again, among some that were otherwise sound.
struct Patch {
    among: Range<u32>,
    written: Vec<Range<u32>>,
}

impl Store {
    /// Reads every column within its mark and rewrites the pages that are bad. A file that is
    /// missing or short is left for [`Store::rebuild`]. Returns what a whole pass left unread.
    pub fn verify(&self, id: SegmentId, scope: Scope, pace: Pace) -> Skipped {
        self.check_lengths(id);
        let Some(mut gather) = self.gather(id) else {
            return Skipped::new();
        };
        gather.loader.schedules = false;
        let segment = gather.segment.clone();
        let due = self.state.lock().table.flaws.of(id).and_then(|known| known.due.clone());
        let positions = match (scope, &due) {
            (Scope::Whole, _) => 0..segment.len,
            (_, Some(due)) => {
                due.positions.start.min(segment.len)..due.positions.end.min(segment.len)
            }
            (_, None) => return Skipped::new(),
        };

        let mut pass = Pass::new(self, gather, &positions);
        if !segment.is_at_rest() {
            return pass.skipped();
        }
        let start = if positions.is_empty() { positions.end } else { pass.walk.align() };
        let is_complete = pass.run(start..positions.end, pace).is_ok_and(|is_complete| is_complete);
        let repaired = pass.confirm_patches();
        pace(Mended { repaired, ..Mended::default() });

        let mut state = self.state.lock();
        state.note_harm(
            id,
            pass.walk.harm,
            is_complete && start == 0 && positions.end == segment.len,
        );
        match due.filter(|_| is_complete) {
            Some(due) => state.table.flaws.tried(id, &due),
            None if !is_complete && state.table.flaws.of(id).is_some() => {
                state.table.flaws.schedule(id, positions);
            }
            None => {}
        }
        drop(state);
        pass.skipped()
    }

    /// Lowers the marks of files that are gone or cut short.
    fn check_lengths(&self, id: SegmentId) {
        let Some(Gather { segment, columns, .. }) = self.gather(id) else {
            return;
        };
        let lengths = columns.iter().enumerate().filter_map(|(column, source)| {
            let (drive, file) = (source.drive.as_ref()?, segment.file(column));
            Some((column, drive, drive.read(0, move |medium| medium.length(&file.text()))))
        });
        for (column, drive, length) in lengths.collect::<Vec<_>>() {
            let owed = segment.layout.file_len(column, segment.columns[column].good);
            if length.wait().is_ok_and(|length| length < owed) {
                let mut state = self.state.lock();
                if state.table.get(id).is_some_and(|segment| !segment.dead) {
                    drive.count(|tally| tally.read_errors += 1);
                    state.table.lose(id, column);
                }
            }
        }
    }

    /// Verifies every drive's label and commit records. The next two commits repair the records.
    pub fn verify_records(&self) -> Result<()> {
        let _chair = self.chair.lock();
        let (pool, drives) = (self.pool, self.state.lock().writable_drives());
        let reads = drives.iter().map(|drive| {
            drive.read(0, move |medium| {
                medium.reread_label()?;
                slots::NAMES.iter().try_for_each(|name| medium.length(name).map(drop))?;
                slots::read(medium, pool)
            })
        });
        for (drive, read) in drives.iter().zip(reads.collect::<Vec<_>>()) {
            let Ok(found) = read.wait().inspect_err(|error| drive.fail(error)) else {
                continue;
            };
            join::mend_label(drive);
            let mut state = self.state.lock();
            let mut attached = state.seats.values_mut().filter_map(|o| o.attached.as_mut());
            if let Some(attached) = attached.find(|a| std::sync::Arc::ptr_eq(&a.drive, drive)) {
                let lost = attached.slots.revise(&found.slots);
                attached.current &= lost == 0;
                drive.count(|tally| tally.checksum_errors += lost);
            }
        }
        self.ensure_writable()
    }
}

impl<'a> Pass<'a> {
    fn new(store: &'a Store, gather: Gather, positions: &Range<u32>) -> Self {
        let findings =
            |column| Findings { outlet: gather.outlet(column), checked: 0, patches: Vec::new() };
        Self {
            store,
            segment: gather.segment.clone(),
            columns: (0..gather.columns.len()).map(findings).collect(),
            walk: Walk::new(gather, positions, store.tuning.stripe_pages),
            step: Mended::default(),
        }
    }

    /// Whether a column's drive can be asked for its pages up to a position.
    fn owes(&self, column: usize, end: u32) -> bool {
        let drive = self.walk.gather.columns[column].drive.as_ref();
        self.segment.columns[column].good >= end && drive.is_some_and(|drive| drive.is_readable())
    }

    /// Returns whether it reached the end.
    fn run(&mut self, positions: Range<u32>, pace: Pace) -> Result<bool> {
        let columns = 0..self.columns.len();
        self.walk.sources = columns.filter(|&c| self.owes(c, positions.start + 1)).collect();
        self.check_headers();

        let mut position = positions.start;
        while position < positions.end {
            let found @ (stripe, _) = self.walk.stripe_at(position);
            self.check_stripe(found)?;
            position = stripe.end();
            if !pace(std::mem::take(&mut self.step)) || self.store.is_freed(self.segment.id) {
                return Ok(position >= positions.end);
            }
        }
        Ok(!self.walk.gather.ran_short)
    }

    /// Whether a column's pages are all right; `None` if its drive did not answer for them.
    fn check_pages(&mut self, column: usize, pages: &Range<u32>) -> Option<bool> {
        let gather = &mut self.walk.gather;
        gather.load(column, pages.clone());
        gather.has_answer(column, pages.clone()).then_some(())?;
        self.columns[column].checked += pages.len() as u32;
        self.step.checked += (pages.len() * PAGE) as u64;

        let is_sound = pages.clone().all(|number| gather.is_in_place(column, number));
        if is_sound {
            self.clear_flaws(column, pages);
        }
        Some(is_sound)
    }

    fn clear_flaws(&self, column: usize, pages: &Range<u32>) {
        let mut state = self.store.state.lock();
        state.dirty |= state.table.flaws.clear(self.segment.id, column, pages);
    }

    fn patch(&mut self, column: usize, among: Range<u32>, pages: &[u8]) {
        let Findings { outlet: Some(outlet), patches, .. } = &mut self.columns[column] else {
            return;
        };
        let written = self.walk.patch(outlet, among.start, pages);
        patches.push(Patch { among, written });
    }

    fn check_headers(&mut self) {
        let layout = self.segment.layout.clone();
        let pages = 0..layout.header_pages;
        for column in 0..self.columns.len() {
            if self.owes(column, 1) && self.check_pages(column, &pages) == Some(false) {
                let mut header = Buffer::new(pages.len() * PAGE);
                self.segment.file(column).write_header(self.store.pool, &layout, &mut header);
                self.patch(column, pages.clone(), &header);
            }
        }
    }

    fn check_stripe(&mut self, found @ (stripe, _): (Stripe, bool)) -> Result<()> {
        let layout = self.segment.layout.clone();
        let (mut flawed, mut unread) = (Vec::new(), Vec::new());
        for column in 0..layout.width() {
            let pages = layout.pages(column, stripe);
            match self
                .owes(column, stripe.end())
                .then(|| self.check_pages(column, &pages))
                .flatten()
            {
                Some(true) => {}
                Some(false) => flawed.push(column),
                None => unread.push(column),
            }
        }

        // Past the tolerance, only solving for the unread columns shows that nothing is lost.
        let mut columns = flawed.clone();
        if flawed.len() + unread.len() > layout.code.tolerate() {
            columns.extend(unread);
        }
        if columns.is_empty() {
            return Ok(());
        }
        let Some(cells) = self.walk.recover(found, &columns)? else {
            return Ok(());
        };
        let mut cells = &cells[..];
        for column in flawed {
            let pages = layout.pages(column, stripe);
            let mut out = Buffer::new(pages.len() * PAGE);
            self.walk.seal(column, stripe, &mut cells, &mut out);
            self.patch(column, pages, &out);
        }
        Ok(())
    }

    /// Syncs the patches and reads them back. Returns how many of their bytes are right now.
    fn confirm_patches(&self) -> u64 {
        let patched = self.columns.iter().filter(|findings| !findings.patches.is_empty());
        let syncs = patched.filter_map(|findings| {
            let outlet = findings.outlet.as_ref()?;
            Some((outlet, &findings.patches, outlet.sync()))
        });
        let (mut repaired, mut outlets) = (0, Vec::new());
        for (outlet, patches, sync) in syncs.collect::<Vec<_>>() {
            if matches!(sync.wait(), Ok(true)) {
                repaired += patches.iter().map(|patch| self.read_back(outlet, patch)).sum::<u64>();
            }
            outlets.push(outlet);
        }
        self.store.clean_up_after(outlets.into_iter());
        repaired
    }

    fn read_back(&self, Outlet { drive, file, .. }: &Outlet, patch: &Patch) -> u64 {
        let mut fates = Vec::new();
        for pages in &patch.written {
            match self.walk.gather.loader.request(drive, *file, pages, false).wait() {
                Ok(loaded) => fates.extend(loaded.fates),
                // A sector that is still bad may take longer to fail than the drive is given.
                Err(error) if error.kind() == ErrorKind::TimedOut => fates.push(Fate::Unreadable),
                Err(_) => return 0,
            }
        }

        #[cfg(test)]
        fates.retain(|_| !crate::planted::Bug::TrustRepairs.is_planted());
        let good = fates.iter().filter(|&&fate| fate == Fate::Good).count();
        if good == fates.len() {
            self.clear_flaws(file.column, &patch.among);
        } else {
            self.store.state.lock().table.flaws.change(file.segment, |known| known.unfit = true);
        }
        (good * PAGE) as u64
    }

    fn skipped(&self) -> Skipped {
        let state = self.store.state.lock();
        if state.table.get(self.segment.id).is_none_or(|segment| segment.live == 0) {
            return Skipped::new();
        }
        let unread = self.columns.iter().enumerate().filter_map(|(column, findings)| {
            let pages = self.segment.pages_within_mark(column).saturating_sub(findings.checked);
            let occupant = state.seats.get(&self.segment.columns[column].seat)?;
            (pages > 0).then(|| (occupant.member.id, u64::from(pages) * PAGE as u64))
        });
        unread.collect()
    }
}
