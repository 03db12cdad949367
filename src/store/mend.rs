//! Rebuilding and verifying a segment's columns from the segment alone, front to back.
//!
//! Each page's trailer names its stripe, so no tree is needed to walk a segment. A page that
//! verifies is never overwritten within a column's mark, so a torn repair loses nothing.

use std::collections::VecDeque;
use std::ops::Range;

use peelfs::code::Target;

use super::address::{SegmentId, Stripe};
use super::gather::{Gather, Standing};
use super::solve::Wish;
use super::write::Outlet;
use super::{Error, Result, Store, page};
use crate::drive::{Buffer, PAGE, Pending};

/// Writes that may be queued before the oldest is waited for.
const IN_FLIGHT: usize = 8;

/// How much of a segment to verify.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Whole,
    /// Where reads have met damage.
    Suspected,
}

/// Bytes read and written.
#[derive(Clone, Copy, Default)]
pub struct Mended {
    pub checked: u64,
    pub repaired: u64,
}

/// Told of each step's bytes; returns false to stop.
type Pace<'a> = &'a mut dyn FnMut(Mended) -> bool;

/// A pass over one segment.
struct Walk {
    gather: Gather,
    /// The columns to read ahead in, how far each time, and how far they have been asked for.
    sources: Vec<usize>,
    stride: u32,
    requested: u32,
    end: u32,
    /// The columns that could be read at the start.
    present: Vec<usize>,
    writes: VecDeque<Pending<()>>,
    lost: bool,
}

impl Walk {
    fn new(gather: Gather, positions: &Range<u32>, stride: u32) -> Self {
        let columns = 0..gather.columns.len();
        Self {
            present: columns.filter(|&c| gather.standing(c, 0) != Standing::Absent).collect(),
            gather,
            sources: Vec::new(),
            stride,
            requested: positions.start,
            end: positions.end,
            writes: VecDeque::new(),
            lost: false,
        }
    }

    /// The stripe at a position. Where no page can tell, the stretch up to the next one that can.
    fn stripe_at(&mut self, start: u32) -> (Stripe, bool) {
        let layout = self.gather.segment.layout.clone();
        let columns = self.sources.iter().chain(&self.present);
        let columns: Vec<_> = columns.copied().collect();
        let limit = self.gather.segment.len.min(start + self.stride);
        self.gather.forget_before(start);
        while self.requested < self.end.min(start + 3 * self.stride) {
            let (from, to) = (self.requested, self.end.min(self.requested + self.stride));
            let pages = |&c: &usize| (c, layout.page_at(c, from)..layout.page_at(c, to));
            self.gather.request(self.sources.iter().map(pages).collect());
            self.requested = to;
        }
        for position in start..limit {
            for &column in &columns {
                let number = layout.page_at(column, position);
                if position > start {
                    self.gather.load(column, number..layout.page_at(column, limit));
                } else if number < layout.page_at(column, self.gather.segment.len) {
                    self.gather.load(column, number..number + 1);
                }
                match self.gather.page(column, number).and_then(page::stripe_of) {
                    Some(stripe) if stripe.end() > self.gather.segment.len => {}
                    Some(stripe) if stripe.start == start && layout.cell_size(stripe) > 0 => {
                        return (stripe, true);
                    }
                    Some(stripe) if stripe.start <= position && stripe.end() > start => {
                        let end = if stripe.start > start { stripe.start } else { stripe.end() };
                        return (Stripe { start, span: end - start }, false);
                    }
                    _ => {}
                }
            }
        }
        (Stripe { start, span: limit - start }, false)
    }

    fn wish(&self, stripe: Stripe, columns: &[usize]) -> Wish {
        let layout = &self.gather.segment.layout;
        let cells = columns.iter().flat_map(|&column| layout.cells(column));
        let cell_size = layout.cell_size(stripe);
        Wish { stripe, cell_size, targets: cells.map(Target::Cell).collect(), window: 0..cell_size }
    }

    /// The cells of these columns, one after another; `None` if the stripe is beyond repair. It is
    /// an error if that may be because a drive has just left.
    fn recover(
        &mut self,
        (stripe, known): (Stripe, bool),
        columns: &[usize],
    ) -> Result<Option<Buffer>> {
        if known {
            let wish = self.wish(stripe, columns);
            let mut cells = Buffer::new(wish.targets.len() * wish.cell_size);
            let mut outs: Vec<_> = cells.chunks_mut(wish.cell_size).collect();
            if self.gather.solve(&wish, &mut outs) {
                return Ok(Some(cells));
            }
        }
        if self.present.iter().any(|&c| self.gather.standing(c, 0) == Standing::Absent) {
            return Err(Error::Interrupted);
        }
        self.lost = true;
        Ok(None)
    }

    /// Seals one column's cells, from the front of `cells`, into its pages of a stripe.
    fn seal(&self, column: usize, stripe: Stripe, cells: &mut &[u8], out: &mut [u8]) {
        let segment = &self.gather.segment;
        let len = segment.layout.code.height(column) * segment.layout.cell_size(stripe);
        let first = segment.layout.page_at(column, stripe.start);
        let seal = segment.file(column).seal(self.gather.pool);
        seal.write(first, stripe, cells.split_off(..len), out);
    }

    /// For a stripe beyond repair: the column's pages that are left, and zeros for the others.
    fn salvage(&mut self, column: usize, stripe: Stripe, out: &mut [u8]) {
        let pages = self.gather.segment.layout.pages(column, stripe);
        self.gather.load(column, pages.clone());
        for (number, into) in pages.zip(out.chunks_mut(PAGE)) {
            match self.gather.page(column, number) {
                Some(page) => into.copy_from_slice(page),
                None => into.fill(0),
            }
        }
    }

    fn write(&mut self, outlet: &Outlet, offset: u64, bytes: Buffer) -> u64 {
        let len = bytes.len();
        self.writes.push_back(outlet.write(offset, len, move || bytes));
        if self.writes.len() > IN_FLIGHT {
            // The sync at the end tells whether they all worked.
            self.writes.pop_front().map(Pending::wait);
        }
        len as u64
    }

    /// Writes those of `pages`, which begin with page `first`, that the column lacks.
    fn patch(&mut self, outlet: &Outlet, first: u32, pages: &[u8]) -> u64 {
        let numbers = first..first + (pages.len() / PAGE) as u32;
        let bad = numbers.filter(|&n| self.gather.page(outlet.file.column, n).is_none());
        let bad: Vec<_> = bad.collect();
        let patches = bad.chunk_by(|a, b| a + 1 == *b).map(|run| {
            let bytes = &pages[(run[0] - first) as usize * PAGE..][..run.len() * PAGE];
            self.write(outlet, u64::from(run[0]) * PAGE as u64, Buffer::padded(bytes, 0))
        });
        patches.sum()
    }
}

impl Store {
    /// `None` for a segment that is not at rest, or whose losses are not committed yet.
    fn gather_at_rest(&self, id: SegmentId) -> Option<Gather> {
        let saved = self.state.lock().table.losses_saved;
        let gather = self.gather(id)?;
        (gather.segment.is_at_rest() && gather.segment.last_loss <= saved).then_some(gather)
    }

    fn outlet(gather: &Gather, column: usize) -> Option<Outlet> {
        let drive = gather.columns[column].drive.as_ref()?;
        drive.is_writable().then(|| Outlet::new(drive, gather.segment.file(column)))
    }

    /// Completes the segment's columns on the drives that are present. Stripes beyond repair are
    /// passed over, and mark the segment as damaged.
    pub fn rebuild(&self, id: SegmentId, pace: Pace) -> Result<()> {
        let Some(gather) = self.gather_at_rest(id) else {
            return Ok(());
        };
        let segment = gather.segment.clone();
        let wanting = self.state.lock().wanting(&segment, &self.tuning);
        let outlets: Vec<_> = wanting.iter().filter_map(|&c| Self::outlet(&gather, c)).collect();
        let good = |outlet: &Outlet| segment.columns[outlet.file.column].good;
        let Some(start) = outlets.iter().map(good).min() else {
            return Ok(());
        };
        let mut walk = Walk::new(gather, &(start..segment.len), self.tuning.stripe_pages);
        let rest = Stripe { start: segment.len - 1, span: 1 };
        let model = Wish { cell_size: 1, window: 0..1, ..walk.wish(rest, &wanting) };
        walk.sources = walk.gather.foresee(&model).into_iter().map(|(column, _)| column).collect();
        walk.sources.sort_unstable();
        walk.sources.dedup();
        let mut position = start;
        while position < segment.len {
            let found @ (stripe, _) = walk.stripe_at(position);
            let due: Vec<_> = outlets.iter().filter(|outlet| good(outlet) < stripe.end()).collect();
            let columns: Vec<_> = due.iter().map(|outlet| outlet.file.column).collect();
            let cells = walk.recover(found, &columns)?;
            let mut cells = cells.as_deref();
            let mut step = Mended::default();
            for outlet in due {
                let (column, layout) = (outlet.file.column, &segment.layout);
                let (offset, mut out) =
                    outlet.file.room_for(layout, position..stripe.end(), self.pool);
                let header = out.len() - layout.pages(column, stripe).len() * PAGE;
                match &mut cells {
                    Some(cells) => walk.seal(column, stripe, cells, &mut out[header..]),
                    None => walk.salvage(column, stripe, &mut out[header..]),
                }
                step.repaired += walk.write(outlet, offset, out);
            }
            position = stripe.end();
            if !pace(step) {
                break;
            }
        }
        let begun = outlets.iter().filter(|outlet| good(outlet) < position);
        let syncs: Vec<_> = begun.map(|outlet| (outlet, outlet.sync())).collect();
        let synced: Vec<_> = syncs.into_iter().map(|(o, sync)| (o, sync.wait())).collect();
        let faulty = self.blame(&mut walk.gather);
        let mut state = self.state.lock();
        if faulty != 0 && !walk.lost {
            state.suspect(id, faulty, start..position);
        }
        state.dirty = true;
        state.table.update(id, |segment| segment.damaged |= walk.lost);
        let credited = synced.into_iter().map(|(outlet, sync)| {
            matches!(sync, Ok(true)) && state.credit(outlet, &(good(outlet)..position))
        });
        let failures = credited.filter(|credited| !credited).count();
        for outlet in &outlets {
            let len = |position| segment.layout.file_len(outlet.file.column, position);
            if let Some(occupant) = state.seats.get_mut(&segment.columns[outlet.file.column].seat) {
                occupant.owed =
                    occupant.owed.saturating_sub(len(position).saturating_sub(len(good(outlet))));
            }
        }
        if failures == 0 { Ok(()) } else { Err(Error::Interrupted) }
    }

    /// Reads every column within its mark and rewrites the pages that are bad. A file that is
    /// missing or short is left for [`Store::rebuild`].
    pub fn verify(&self, id: SegmentId, scope: Scope, pace: Pace) -> Result<()> {
        self.check_lengths(id);
        let Some(gather) = self.gather(id).filter(|gather| gather.segment.is_at_rest()) else {
            return Ok(());
        };
        let (segment, layout) = (gather.segment.clone(), gather.segment.layout.clone());
        let suspicion = self.state.lock().suspects.remove(&id);
        let positions = match (scope, suspicion) {
            (Scope::Whole, _) => 0..segment.len,
            (Scope::Suspected, Some(suspicion)) => suspicion.positions,
            (Scope::Suspected, None) => return Ok(()),
        };
        let outlets: Vec<_> = (0..layout.width()).map(|c| Self::outlet(&gather, c)).collect();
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
                flawed.extend(walk.gather.lacks(column, pages).then_some(column));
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
}
