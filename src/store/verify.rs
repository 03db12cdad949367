//! Checking what is on the drives, and rewriting what is bad.
//!
//! A page that verifies is never overwritten here, so a torn repair loses nothing.

use super::address::SegmentId;
use super::gather::Gather;
use super::seats::Suspicion;
use super::walk::{Mended, Pace, Walk};
use super::{Result, Store, join, slots};
use crate::drive::{Buffer, PAGE};

/// How much of a segment to verify.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Whole,
    /// Where reads have met damage.
    Suspected,
}

impl Store {
    /// Reads every column within its mark and rewrites the pages that are bad. A file that is
    /// missing or short is left for [`Store::rebuild`].
    pub fn verify(&self, id: SegmentId, scope: Scope, pace: Pace) -> Result<()> {
        self.check_lengths(id);
        let Some(gather) = self.gather(id).filter(|gather| gather.segment.is_at_rest()) else {
            return Ok(());
        };
        let (segment, layout) = (gather.segment.clone(), gather.segment.layout.clone());
        let suspicion = self.state.lock().suspects.get(&id).map(|known| known.positions.clone());
        let positions = match (scope, suspicion) {
            (Scope::Whole, _) => 0..segment.len,
            (Scope::Suspected, Some(suspicion)) => suspicion,
            (Scope::Suspected, None) => return Ok(()),
        };
        let outlets: Vec<_> = (0..layout.width()).map(|c| gather.outlet(c)).collect();
        let mut walk = Walk::new(gather, &positions, self.tuning.stripe_pages);
        let owes = |walk: &Walk, column: usize, end: u32| {
            let drive = walk.gather.columns[column].drive.as_ref();
            segment.columns[column].good >= end && drive.is_some_and(|drive| drive.is_readable())
        };
        walk.sources =
            (0..layout.width()).filter(|&c| owes(&walk, c, positions.start + 1)).collect();
        let mut patched = vec![0; layout.width()];
        let mut step = Mended::default();
        for column in walk.sources.clone() {
            walk.gather.load(column, 0..layout.header_pages);
            if let Some(outlet) = &outlets[column] {
                let mut header = Buffer::new(layout.header_pages as usize * PAGE);
                outlet.file.write_header(self.pool, &layout, &mut header);
                patched[column] += walk.patch(outlet, 0, &header);
            }
        }
        let (mut position, mut reported) = (positions.start, 0);
        while position < positions.end {
            let found @ (stripe, _) = walk.stripe_at(position);
            let (mut flawed, mut unread) = (Vec::new(), Vec::new());
            for column in 0..layout.width() {
                if !owes(&walk, column, stripe.end()) {
                    unread.push(column);
                    continue;
                }
                let pages = layout.pages(column, stripe);
                step.checked += (pages.len() * PAGE) as u64;
                walk.gather.load(column, pages.clone());
                let mut pages = pages.filter(|_| walk.gather.columns[column].holed);
                flawed.extend(pages.any(|n| !walk.gather.is_in_place(column, n)).then_some(column));
            }
            let mut columns = flawed.clone();
            if flawed.len() + unread.len() > layout.code.tolerate() {
                columns.extend(unread);
            }
            if !columns.is_empty()
                && let Some(cells) = walk.recover(found, &columns)?
            {
                let mut cells = &cells[..];
                for column in flawed {
                    let pages = layout.pages(column, stripe);
                    let mut out = Buffer::new(pages.len() * PAGE);
                    walk.seal(column, stripe, &mut cells, &mut out);
                    if let Some(outlet) = &outlets[column] {
                        patched[column] += walk.patch(outlet, pages.start, &out);
                    }
                }
            }
            position = stripe.end();
            step.repaired = patched.iter().sum::<u64>() - reported;
            reported += step.repaired;
            if !pace(std::mem::take(&mut step)) {
                break;
            }
        }
        let written = outlets.iter().zip(&patched).filter(|(_, bytes)| **bytes > 0);
        let syncs: Vec<_> =
            written.filter_map(|(o, _)| Some((o.as_ref()?, o.as_ref()?.sync()))).collect();
        let failed = syncs.into_iter().filter_map(|(outlet, sync)| {
            (!matches!(sync.wait(), Ok(true))).then_some(outlet.file.column)
        });
        let failed = failed.fold(0u64, |bits, column| bits | 1 << column);
        let faulty = self.blame(&mut walk.gather);
        let unwritable = (0..layout.width()).filter(|&column| outlets[column].is_none());
        let unmended = failed | unwritable.fold(0, |bits, column| bits | faulty & 1 << column);
        let mut state = self.state.lock();
        let is_covered = |known: &Suspicion| {
            known.positions.start >= positions.start && known.positions.end <= position
        };
        if state.suspects.get(&id).is_some_and(is_covered) {
            state.suspects.remove(&id);
        }
        let whole = positions.start == 0 && position >= segment.len;
        let damaged = walk.lost || (segment.damaged && !whole);
        if damaged != segment.damaged {
            state.table.update(id, |segment| segment.damaged = damaged);
        }
        state.dirty |= faulty != 0 || damaged != segment.damaged;
        if unmended != 0 {
            state.unmended.insert(id, unmended);
        } else if whole {
            state.unmended.remove(&id);
        }
        Ok(())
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
                if state.table.get(id).is_some() {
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
                drive.count(|tally| tally.checksum_errors += lost);
            }
        }
        self.writable()
    }
}
