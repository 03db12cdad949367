//! A pass over one segment, front to back, for rebuilding or verifying it.
//!
//! Each page's trailer names its stripe, so no tree is needed to walk a segment.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use peelfs::code::Target;

use super::address::Stripe;
use super::gather::{Gather, Standing};
use super::outlet::Outlet;
use super::solve::Wish;
use super::{Error, Result, page};
use crate::drive::{Buffer, Drive, PAGE, Pending};

/// Writes that may be queued before the oldest is waited for.
const IN_FLIGHT: usize = 8;

/// Bytes read and written.
#[derive(Clone, Copy, Default)]
pub struct Mended {
    pub checked: u64,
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
    /// The columns and the drives that could be read at the start.
    present: Vec<usize>,
    readable: Vec<Arc<Drive>>,
    writes: VecDeque<Pending<()>>,
    pub lost: bool,
}

impl Walk {
    pub fn new(gather: Gather, positions: &Range<u32>, stride: u32) -> Self {
        let columns = 0..gather.columns.len();
        let drives = gather.columns.iter().flat_map(|source| [&source.drive, &source.donor]);
        Self {
            readable: drives.flatten().filter(|drive| drive.is_readable()).cloned().collect(),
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
    pub fn stripe_at(&mut self, start: u32) -> (Stripe, bool) {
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

    pub fn wish(&self, stripe: Stripe, columns: &[usize]) -> Wish {
        let layout = &self.gather.segment.layout;
        let cells = columns.iter().flat_map(|&column| layout.cells(column));
        let cell_size = layout.cell_size(stripe);
        Wish { stripe, cell_size, targets: cells.map(Target::Cell).collect(), window: 0..cell_size }
    }

    /// The cells of these columns, one after another; `None` if the stripe is beyond repair. It is
    /// an error if that may be because a drive has just left.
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
        if !self.readable.iter().all(|drive| drive.is_readable()) {
            return Err(Error::Interrupted);
        }
        self.lost = true;
        Ok(None)
    }

    /// Seals one column's cells, from the front of `cells`, into its pages of a stripe.
    pub fn seal(&self, column: usize, stripe: Stripe, cells: &mut &[u8], out: &mut [u8]) {
        let segment = &self.gather.segment;
        let len = segment.layout.code.height(column) * segment.layout.cell_size(stripe);
        let first = segment.layout.page_at(column, stripe.start);
        let seal = segment.file(column).seal(self.gather.pool);
        seal.write(first, stripe, cells.split_off(..len), out);
    }

    /// For a stripe beyond repair: the column's pages that are left, and zeros for the others.
    pub fn salvage(&mut self, column: usize, stripe: Stripe, out: &mut [u8]) {
        let pages = self.gather.segment.layout.pages(column, stripe);
        self.gather.load(column, pages.clone());
        for (number, into) in pages.zip(out.chunks_mut(PAGE)) {
            match self.gather.page(column, number) {
                Some(page) => into.copy_from_slice(page),
                None => into.fill(0),
            }
        }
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

    /// Writes those of `pages`, which begin with page `first`, that the column lacks.
    pub fn patch(&mut self, outlet: &Outlet, first: u32, pages: &[u8]) -> u64 {
        let numbers = first..first + (pages.len() / PAGE) as u32;
        let bad = numbers.filter(|&n| !self.gather.is_in_place(outlet.file.column, n));
        let bad: Vec<_> = bad.collect();
        let patches = bad.chunk_by(|a, b| a + 1 == *b).map(|run| {
            let bytes = &pages[(run[0] - first) as usize * PAGE..][..run.len() * PAGE];
            self.write(outlet, u64::from(run[0]) * PAGE as u64, Buffer::padded(bytes, 0))
        });
        patches.sum()
    }
}

impl Gather {
    /// A way to write a column, if its drive takes writes.
    pub fn outlet(&self, column: usize) -> Option<Outlet> {
        let drive = self.columns[column].drive.as_ref()?;
        drive.is_writable().then(|| Outlet::new(drive, self.segment.file(column)))
    }
}
