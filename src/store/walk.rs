//! A pass over one segment, front to back, for rebuilding or verifying it.
//!
//! Each page's trailer names its stripe, so no tree is needed to walk a segment.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use peelfs::code::Target;

use super::address::{SegmentId, Stripe};
use super::flaws::runs;
use super::gather::{Gather, Standing};
use super::outlet::Outlet;
use super::seats::State;
use super::solve::Wish;
use super::{Error, Result, Store, page};
use crate::drive::{Buffer, Drive, PAGE, Pending};

/// Writes that may be queued before the oldest is waited for.
const IN_FLIGHT: usize = 8;

/// The bytes of one step of a walk.
#[derive(Clone, Copy, Default)]
pub struct Mended {
    pub checked: u64,
    /// Sent to a drive, which may yet refuse or lose them.
    pub written: u64,
    /// Known to be on the drive, and right.
    pub repaired: u64,
}

/// Told of each step's bytes; returns false to stop.
pub type Pace<'a> = &'a mut dyn FnMut(Mended) -> bool;

/// A pass over one segment.
pub struct Walk {
    pub gather: Gather,
    /// The columns to read ahead in, how far each time, and how far they have been asked for.
    pub sources: Vec<usize>,
    stride: u32,
    requested: u32,
    end: u32,
    /// The columns that could be read at the start.
    present: Vec<usize>,
    /// The drives that could be read then, and whether they could be written.
    readable: Vec<(Arc<Drive>, bool)>,
    writes: VecDeque<Pending<()>>,
    /// The worst that it has met.
    pub harm: Harm,
}

/// Why a stripe could not be repaired.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Harm {
    None,
    /// A drive that may have what is needed went unheard.
    OutOfReach,
    Lost,
}

impl Walk {
    pub fn new(gather: Gather, positions: &Range<u32>, stride: u32) -> Self {
        let columns = 0..gather.columns.len();
        let drives = gather.columns.iter().flat_map(|source| [&source.drive, &source.donor]);
        let readable = drives.flatten().filter(|drive| drive.is_readable());
        Self {
            readable: readable.map(|drive| (drive.clone(), drive.is_writable())).collect(),
            present: columns.filter(|&c| gather.standing(c, 0) != Standing::Absent).collect(),
            gather,
            sources: Vec::new(),
            stride,
            requested: positions.start,
            end: positions.end,
            writes: VecDeque::new(),
            harm: Harm::None,
        }
    }

    /// Moves the start of the walk back to the edge of a stripe, and returns it.
    pub fn align(&mut self) -> u32 {
        let (layout, mut back) = (self.gather.segment.layout.clone(), 1);
        while self.requested > 0 {
            let position = self.requested;
            let edge = self.present.iter().find_map(|&column| {
                let number = layout.page_at(column, position + 1) - 1;
                self.gather.load(column, number..number + 1);
                let stripe = self.gather.page(column, number).and_then(page::stripe_of);
                stripe.map(|stripe| stripe.start).filter(|&start| start <= position)
            });
            self.requested = edge.unwrap_or(position.saturating_sub(back));
            if edge.is_some() {
                break;
            }
            back *= 2;
        }
        self.requested
    }

    /// The stripe at a position. Where no page can tell, the stretch up to the next one that can.
    pub fn stripe_at(&mut self, start: u32) -> (Stripe, bool) {
        let layout = self.gather.segment.layout.clone();
        self.gather.forget_before(start);
        while self.requested < self.end.min(start + 3 * self.stride) {
            let (from, to) = (self.requested, self.end.min(self.requested + self.stride));
            let pages = |&c: &usize| (c, layout.page_at(c, from)..layout.page_at(c, to));
            self.gather.request(self.sources.iter().map(pages).collect());
            self.requested = to;
        }

        let columns = [&self.sources[..], &self.present].concat();
        let limit = self.gather.segment.len.min(start + self.stride);
        let mut found = (Stripe::default(), false);
        self.gather.insist(|gather| {
            found = Self::find_stripe(gather, &columns, start..limit);
            found.1
        });
        found
    }

    /// Looks through these columns, at the positions from a stripe's start on, for a page to name it.
    fn find_stripe(
        gather: &mut Gather,
        columns: &[usize],
        positions: Range<u32>,
    ) -> (Stripe, bool) {
        let (layout, Range { start, end: limit }) = (gather.segment.layout.clone(), positions);
        for position in start..limit {
            for &column in columns {
                let number = layout.page_at(column, position);
                if position > start {
                    gather.load(column, number..layout.page_at(column, limit));
                } else if number < layout.page_at(column, gather.segment.len) {
                    gather.load(column, number..number + 1);
                }
                match gather.page(column, number).and_then(page::stripe_of) {
                    Some(stripe) if stripe.end() > gather.segment.len => {}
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

    pub fn wish(&self, stripe: Stripe, columns: &[usize]) -> Wish {
        let layout = &self.gather.segment.layout;
        let cells = columns.iter().flat_map(|&column| layout.cells(column));
        let cell_size = layout.cell_size(stripe);
        Wish { stripe, cell_size, targets: cells.map(Target::Cell).collect(), window: 0..cell_size }
    }

    /// The cells of these columns, one after another; `None` if the stripe cannot be repaired. It
    /// is an error if that may be because a drive has just left or failed.
    pub fn recover(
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
        let has_heard_all = self.gather.has_heard_all();
        let is_as_it_was = |(drive, was_writable): &(Arc<Drive>, bool)| {
            drive.is_readable() && drive.is_writable() == *was_writable
        };
        if self.gather.ran_short || !self.readable.iter().all(is_as_it_was) {
            return Err(Error::Interrupted);
        }
        self.harm = self.harm.max(if has_heard_all { Harm::Lost } else { Harm::OutOfReach });
        Ok(None)
    }

    /// Seals one column's cells, from the front of `cells`, into its pages of a stripe.
    pub fn seal(&self, column: usize, stripe: Stripe, cells: &mut &[u8], out: &mut [u8]) {
        let segment = &self.gather.segment;
        let len = segment.layout.code.height(column) * segment.layout.cell_size(stripe);
        let first = segment.layout.page_at(column, stripe.start);
        let seal = segment.file(column).seal(self.gather.loader.pool);
        seal.write(first, stripe, cells.split_off(..len), out);
    }

    /// For a stripe that cannot be repaired: the column's pages that are left, and zeros for the
    /// others. Returns those others.
    pub fn salvage(&mut self, column: usize, stripe: Stripe, out: &mut [u8]) -> Vec<Range<u32>> {
        let pages = self.gather.segment.layout.pages(column, stripe);
        self.gather.load(column, pages.clone());
        for (number, into) in pages.clone().zip(out.chunks_mut(PAGE)) {
            match self.gather.page(column, number) {
                Some(page) => into.copy_from_slice(page),
                None => into.fill(0),
            }
        }
        runs(pages.filter(|&number| self.gather.page(column, number).is_none()))
    }

    pub fn write(&mut self, outlet: &Outlet, offset: u64, bytes: Buffer) -> u64 {
        let len = bytes.len();
        self.writes.push_back(outlet.write(offset, len, move || bytes));
        if self.writes.len() > IN_FLIGHT {
            // The sync at the end tells whether they all worked.
            self.writes.pop_front().map(Pending::wait);
        }
        len as u64
    }

    /// Writes those of `pages`, which begin with page `first`, that the column lacks. Returns which.
    pub fn patch(&mut self, outlet: &Outlet, first: u32, pages: &[u8]) -> Vec<Range<u32>> {
        let numbers = first..first + (pages.len() / PAGE) as u32;
        let bad = runs(numbers.filter(|&n| !self.gather.is_in_place(outlet.file.column, n)));
        for run in &bad {
            let bytes = &pages[(run.start - first) as usize * PAGE..][..run.len() * PAGE];
            self.write(outlet, u64::from(run.start) * PAGE as u64, Buffer::padded(bytes, 0));
        }
        bad
    }
}

impl Gather {
    /// A way to write a column, if its drive takes writes.
    pub fn outlet(&self, column: usize) -> Option<Outlet> {
        let drive = self.columns[column].drive.as_ref()?;
        drive.is_writable().then(|| Outlet::new(drive, self.segment.file(column)))
    }
}

impl Store {
    pub(super) fn is_freed(&self, id: SegmentId) -> bool {
        self.state.lock().table.get(id).is_none_or(|segment| segment.dead)
    }

    /// Deletes the files that a walk's writes have made anew, if their segment went meanwhile.
    pub(super) fn clean_up_after<'a>(&self, outlets: impl Iterator<Item = &'a Outlet>) {
        for Outlet { drive, file, .. } in outlets {
            if self.state.lock().table.get(file.segment).is_none() {
                let name = file.text();
                // A drive that fails here keeps the file until it is next attached.
                drop(drive.write(0, move |medium| medium.remove(&name)).wait());
            }
        }
    }
}

impl State {
    /// Enters what a walk has met. Only a walk over the `whole` segment replaces what was known.
    pub(super) fn note_harm(&mut self, id: SegmentId, found: Harm, whole: bool) {
        let Some(segment) = self.table.get(id) else { return };
        let before = match self.table.flaws.of(id).is_some_and(|known| known.unproven) {
            _ if !segment.damaged => Harm::None,
            true => Harm::OutOfReach,
            false => Harm::Lost,
        };
        let harm = if whole { found } else { found.max(before) };
        if harm != before {
            self.table.update(id, |segment| segment.damaged = harm != Harm::None);
            self.table.flaws.change(id, |known| known.unproven = harm == Harm::OutOfReach);
            self.dirty = true;
        }
    }
}
