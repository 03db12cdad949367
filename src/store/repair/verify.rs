//! Checking the pages that drives have synced, and rewriting those that are bad.
//!
//! A page that has verified is never overwritten here. Pages that follow many unreadable ones are
//! written without being read, but only in a column that the margin already counts as lacking.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;

use super::scan::{Pace, RepairStep, SegmentScan, Stretch, column_writer, remove_if_deleted};
use crate::drive::{Buffer, DriveId, PAGE};
use crate::store::error::Result;
use crate::store::members::Roster;
use crate::store::read::PageStatus;
use crate::store::segments::{Loss, SegmentTable, runs};
use crate::store::write::ColumnWriter;

/// For each drive, the bytes that it should have given and did not: it was away, or did not answer.
pub type Skipped = BTreeMap<DriveId, u64>;

/// The verifying of one segment.
pub(super) struct Verification<'a> {
    segments: &'a SegmentTable,
    scan: SegmentScan,
    /// By column.
    findings: Vec<Findings>,
    /// The bytes that have been checked since the last step was reported.
    checked: u64,
}

struct Findings {
    writer: Option<ColumnWriter>,
    /// How many pages the drive has answered for.
    answered: u32,
    patches: Vec<Patch>,
}

/// The pages that have been written again, among some that were otherwise sound.
struct Patch {
    among: Range<u32>,
    written: Vec<Range<u32>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Sound,
    HasBadPages,
    Unread,
}

/// How far a verification got, and the worst that it met.
pub(super) struct Verified {
    /// The positions that were checked, if it reached their end.
    pub completed: Option<Range<u32>>,
    pub loss: Loss,
}

impl<'a> Verification<'a> {
    pub fn new(segments: &'a SegmentTable, scan: SegmentScan) -> Self {
        let findings = (0..scan.segment().columns.len()).map(|column| Findings {
            writer: column_writer(scan.reader(), column),
            answered: 0,
            patches: Vec::new(),
        });
        Self { segments, findings: findings.collect(), scan, checked: 0 }
    }

    /// Verifies the headers and the scan's `positions`, from the start of their first stripe.
    pub fn run(&mut self, positions: &Range<u32>, pace: Pace) -> Verified {
        let start = if positions.is_empty() { positions.end } else { self.scan.align() };
        let positions = start..positions.end;
        let is_complete = self.check_all(&positions, pace).unwrap_or(false);

        pace(RepairStep { repaired: self.confirm_patches(), ..RepairStep::default() });
        Verified { completed: is_complete.then_some(positions), loss: self.scan.loss() }
    }

    /// What has not been read of the whole segment, unless the segment is no longer in use.
    pub fn skipped(&self, roster: &Roster) -> Skipped {
        let segment = self.scan.segment();
        if self.segments.view().get(segment.id).is_none_or(|now| now.live == 0) {
            return Skipped::new();
        }
        let unread = self.findings.iter().enumerate().filter_map(|(column, findings)| {
            let pages = segment.synced_pages(column).saturating_sub(findings.answered);
            let member = roster.get(segment.columns[column].slot)?;
            (pages > 0).then(|| (member.id(), u64::from(pages) * PAGE as u64))
        });
        unread.collect()
    }

    /// Returns whether it reached the end.
    fn check_all(&mut self, positions: &Range<u32>, pace: Pace) -> Result<bool> {
        let columns = 0..self.findings.len();
        let sources = columns.filter(|&column| self.can_be_asked(column, positions.start + 1));
        self.scan.read_ahead_in(sources.collect());
        self.check_headers();

        let mut position = positions.start;
        while position < positions.end {
            let found = self.scan.advance_to(position);
            self.check_stripe(found)?;
            position = found.stripe.end();

            let step =
                RepairStep { checked: std::mem::take(&mut self.checked), ..Default::default() };
            if !pace(step) || self.segments.view().is_gone(self.scan.segment().id) {
                return Ok(position >= positions.end);
            }
        }
        Ok(!self.scan.reader().ran_short())
    }

    /// Whether a column's drive has synced it up to a position, and can be read.
    fn can_be_asked(&self, column: usize, end: u32) -> bool {
        let drive = self.scan.reader().column(column).drive();
        self.scan.segment().columns[column].synced >= end && drive.is_some_and(|d| d.is_readable())
    }

    /// Checks some pages of a column, which end at the position `end`.
    fn check_pages(&mut self, column: usize, pages: &Range<u32>, end: u32) -> Verdict {
        if !self.can_be_asked(column, end) {
            return Verdict::Unread;
        }
        self.scan.load(column, pages.clone());
        let source = self.scan.reader().column(column);
        if !source.has_answered(pages.clone()) {
            return Verdict::Unread;
        }
        self.findings[column].answered += pages.len() as u32;
        self.checked += (pages.len() * PAGE) as u64;

        if !pages.clone().all(|number| source.is_in_place(number)) {
            return Verdict::HasBadPages;
        }
        self.segments.edit().damage_mut().clear(self.scan.segment().id, column, pages);
        Verdict::Sound
    }

    fn check_headers(&mut self) {
        let (pool, layout) = (self.scan.reader().pool(), self.scan.reader().layout().clone());
        let pages = 0..layout.header_pages;
        self.scan.request_headers();
        for column in 0..layout.width() {
            if self.check_pages(column, &pages, 1) == Verdict::HasBadPages {
                let mut header = Buffer::new(pages.len() * PAGE);
                self.scan.segment().file(column).write_header(pool, &layout, &mut header);
                self.patch(column, pages.clone(), &header);
            }
        }
    }

    fn check_stripe(&mut self, found: Stretch) -> Result<()> {
        let (layout, stripe) = (self.scan.reader().layout().clone(), found.stripe);
        let (mut bad, mut unread) = (Vec::new(), Vec::new());
        for column in 0..layout.width() {
            match self.check_pages(column, &layout.pages(column, stripe), stripe.end()) {
                Verdict::Sound => {}
                Verdict::HasBadPages => bad.push(column),
                Verdict::Unread => unread.push(column),
            }
        }

        // Past the tolerance, only decoding the unread columns too shows that nothing is lost.
        let mut wanted = bad.clone();
        if bad.len() + unread.len() > layout.code.tolerate() {
            wanted.extend(unread);
        }
        if wanted.is_empty() {
            return Ok(());
        }
        let Some(cells) = self.scan.decode(found, &wanted)? else {
            return Ok(());
        };

        let mut cells = &cells[..];
        for column in bad {
            let pages = layout.pages(column, stripe);
            let mut out = Buffer::new(pages.len() * PAGE);
            self.scan.make_pages(column, stripe, &mut cells, &mut out);
            self.patch(column, pages, &out);
        }
        Ok(())
    }

    /// Writes those of the pages `among` that the drive did not give. `contents` has them all.
    fn patch(&mut self, column: usize, among: Range<u32>, contents: &[u8]) {
        // A commit may have deleted the segment under the scan. Its pages are then missing, not bad.
        if self.segments.view().is_gone(self.scan.segment().id) {
            return;
        }
        let Findings { writer: Some(writer), patches, .. } = &mut self.findings[column] else {
            return;
        };
        let source = self.scan.reader().column(column);
        let written = runs(among.clone().filter(|&number| !source.is_in_place(number)));
        for run in &written {
            let bytes = &contents[(run.start - among.start) as usize * PAGE..][..run.len() * PAGE];
            self.scan.write(writer, u64::from(run.start) * PAGE as u64, Buffer::padded(bytes, 0));
        }
        patches.push(Patch { among, written });
    }

    /// Syncs the patches and reads them back. Returns how many of their bytes are right now.
    fn confirm_patches(&self) -> u64 {
        let patched = self.findings.iter().filter(|findings| !findings.patches.is_empty());
        let syncs = patched.filter_map(|findings| {
            let writer = findings.writer.as_ref()?;
            Some((writer, &findings.patches, writer.sync()))
        });

        let mut repaired = 0;
        for (writer, patches, sync) in syncs.collect::<Vec<_>>() {
            if sync.wait().unwrap_or(false) {
                repaired += patches.iter().map(|patch| self.read_back(writer, patch)).sum::<u64>();
            }
            remove_if_deleted(self.segments, writer);
        }
        repaired
    }

    /// Clears the known damage under a patch that has held. Under one that has not, the sector is at
    /// fault, and the segment's data has to move. Returns how many of the patch's bytes are right.
    fn read_back(&self, writer: &ColumnWriter, patch: &Patch) -> u64 {
        let (file, mut statuses) = (writer.file(), Vec::new());
        for pages in &patch.written {
            match self.scan.reader().read_back(writer.drive(), file.column, pages) {
                Ok(found) => statuses.extend(found),
                // A sector that is still bad may take longer to fail than the drive is given.
                Err(error) if error.kind() == ErrorKind::TimedOut => {
                    statuses.push(PageStatus::Unreadable);
                }
                Err(_) => return 0,
            }
        }
        #[cfg(test)]
        statuses.retain(|_| !crate::planted::Bug::TrustRepairs.is_planted());

        let good = statuses.iter().filter(|&&status| status == PageStatus::Good).count();
        let mut table = self.segments.edit();
        if good == statuses.len() {
            table.damage_mut().clear(file.segment, file.column, &patch.among);
        } else {
            table.damage_mut().set_must_move(file.segment);
        }
        (good * PAGE) as u64
    }
}
