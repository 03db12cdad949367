//! Getting fragments or cells of a stripe out of whichever pages can be had.
//!
//! XOR works on each byte offset by itself. So a small read takes only a *window* of each cell, the
//! same offsets in all of them, and bad pages in different windows never add up to a loss.

use std::ops::Range;
use std::sync::Arc;

use peelfs::code::{Cell, Plan, Target};

use super::column_source::{ColumnSource, Reliability};
use super::columns::{ColumnPages, ColumnReader};
use crate::drive::{Buffer, PAGE};
use crate::store::format::{GRAIN, Layout, PAYLOAD, Stripe};

/// Asks for the same window of some fragments or cells of one stripe.
#[derive(Clone)]
pub struct DecodeRequest {
    pub stripe: Stripe,
    pub cell_size: usize,
    pub targets: Vec<Target>,
    pub window: Range<usize>,
}

/// One way to serve a request.
struct Route {
    /// For each target, the cell that holds it as it is, if that can be had.
    direct: Vec<Option<Cell>>,
    /// Computes the other targets.
    plan: Option<Arc<Plan>>,
}

impl DecodeRequest {
    /// Asks for some of a stripe's bytes. That takes at most three requests: for the end of one
    /// fragment, for whole fragments, and for the start of one.
    pub(super) fn for_bytes(layout: &Layout, stripe: Stripe, mut bytes: Range<usize>) -> Vec<Self> {
        let cell_size = layout.cell_size(stripe);
        let mut requests = Vec::new();
        while !bytes.is_empty() {
            let (rank, skip) = (bytes.start / cell_size, bytes.start % cell_size);
            let window = skip..cell_size.min(skip + bytes.len());
            let count = if skip == 0 { bytes.len() / window.len() } else { 1 };
            bytes.start += count * window.len();

            let fragments = layout.order[rank..][..count].iter();
            let targets = fragments.map(|&fragment| Target::Fragment(fragment)).collect();
            requests.push(Self { stripe, cell_size, targets, window });
        }
        requests
    }

    /// Asks for all the cells of some columns.
    pub fn for_columns(layout: &Layout, stripe: Stripe, columns: &[usize]) -> Self {
        let cells = columns.iter().flat_map(|&column| layout.cells(column));
        let cell_size = layout.cell_size(stripe);
        Self { stripe, cell_size, targets: cells.map(Target::Cell).collect(), window: 0..cell_size }
    }

    /// How many bytes it gives.
    pub fn output_len(&self) -> usize {
        self.targets.len() * self.window.len()
    }

    /// The pages that it would take, if none of them turns out to be bad.
    pub fn pages_needed(&self, reader: &ColumnReader) -> Vec<ColumnPages> {
        self.route(reader).map_or_else(Vec::new, |route| self.pages_of(reader.layout(), &route))
    }

    /// Whether some target cannot be read as it is.
    pub(super) fn is_peeled(&self, reader: &ColumnReader) -> bool {
        self.route(reader).is_some_and(|route| route.plan.is_some())
    }

    /// Fills `out` with each target's window in turn. Returns false if too few pages can be had.
    pub fn decode(&self, reader: &mut ColumnReader, out: &mut [u8]) -> bool {
        let mut outs: Vec<_> = out.chunks_mut(self.window.len()).collect();
        reader.with_retries(|reader| self.try_decode(reader, &mut outs))
    }

    fn try_decode(&self, reader: &mut ColumnReader, outs: &mut [&mut [u8]]) -> bool {
        // The loop ends, because each round either succeeds, or finds another bad page, or gives up
        // what was read ahead in a column, or waits a short while for a drive that is dropped if it
        // stays silent.
        while let Some(route) = self.route(reader) {
            let needed = self.pages_of(reader.layout(), &route);
            reader.request(needed.clone());
            if needed.iter().all(|wanted| reader.poll(wanted))
                && !needed
                    .into_iter()
                    .any(|wanted| reader.column(wanted.column).lacks(wanted.pages))
            {
                return self.follow(reader, &route, outs).is_some();
            }
        }
        self.try_halves(reader, outs)
    }

    /// Too many cells have a bad page somewhere in the window, but each half may have few enough.
    fn try_halves(&self, reader: &mut ColumnReader, outs: &mut [&mut [u8]]) -> bool {
        let Range { start, end } = self.window;
        let middle = start.midpoint(end).next_multiple_of(GRAIN);
        let middle = if middle < end { middle } else { middle.saturating_sub(GRAIN) };
        if middle <= start || !reader.has_holes() {
            return false;
        }

        let halves = outs.iter_mut().map(|out| out.split_at_mut(middle - start));
        let (mut left, mut right): (Vec<_>, Vec<_>) = halves.unzip();
        let half = |window| Self { window, ..self.clone() };
        half(start..middle).try_decode(reader, &mut left)
            && half(middle..end).try_decode(reader, &mut right)
    }

    /// The route that relies on the most reliable columns.
    fn route(&self, reader: &ColumnReader) -> Option<Route> {
        let layout = reader.layout();
        let columns = (0..layout.width()).map(|c| (c, reader.reliability(c, self.stripe.end())));
        let columns: Vec<_> = columns.collect();

        [Reliability::Sound, Reliability::Doubtful, Reliability::Late].into_iter().find_map(
            |worst| {
                let mut missing = Vec::new();
                for &(column, reliability) in &columns {
                    let source = reader.column(column);
                    if reliability > worst {
                        missing.extend(layout.cells(column));
                    } else if source.has_holes() {
                        let is_lacking = |&cell: &Cell| source.lacks(self.locate(layout, cell).0);
                        missing.extend(layout.cells(column).filter(is_lacking));
                    }
                }
                self.route_without(layout, &missing)
            },
        )
    }

    /// `missing` is sorted.
    fn route_without(&self, layout: &Layout, missing: &[Cell]) -> Option<Route> {
        let holder = |target: &Target| match *target {
            Target::Fragment(fragment) => layout.plain[fragment],
            Target::Cell(cell) => Some(cell),
        };
        let is_usable = |cell: &Cell| missing.binary_search(cell).is_err();
        let direct: Vec<_> = self.targets.iter().map(|t| holder(t).filter(is_usable)).collect();

        let rest = self.targets.iter().zip(&direct).filter(|(_, cell)| cell.is_none());
        let rest: Vec<_> = rest.map(|(&target, _)| target).collect();
        let plan = (!rest.is_empty()).then(|| layout.code.plan(missing, &rest));
        Some(Route { direct, plan: plan.transpose().ok()? })
    }

    fn pages_of(&self, layout: &Layout, route: &Route) -> Vec<ColumnPages> {
        let inputs = route.plan.iter().flat_map(|plan| plan.reads());
        let cells = route.direct.iter().flatten().chain(inputs);
        let pages =
            |&cell: &Cell| ColumnPages { column: cell.column, pages: self.locate(layout, cell).0 };
        cells.map(pages).collect()
    }

    /// The pages that hold a cell's window, and the offset in the first of them at which it begins.
    fn locate(&self, layout: &Layout, cell: Cell) -> (Range<u32>, usize) {
        let first = layout.page_at(cell.column, self.stripe.start);
        let start = cell.row * self.cell_size + self.window.start;
        let end = start + self.window.len();
        let pages = first + (start / PAYLOAD) as u32..first + end.div_ceil(PAYLOAD) as u32;
        (pages, start % PAYLOAD)
    }

    fn window_of<'a>(&self, reader: &'a ColumnReader, cell: Cell) -> CellWindow<'a> {
        let (pages, skip) = self.locate(reader.layout(), cell);
        CellWindow { column: reader.column(cell.column), page: pages.start, skip }
    }

    /// Copies the targets that can be read directly, and computes the others.
    fn follow(&self, reader: &ColumnReader, route: &Route, outs: &mut [&mut [u8]]) -> Option<()> {
        let mut computed = Vec::new();
        for (out, cell) in outs.iter_mut().zip(&route.direct) {
            match *cell {
                Some(cell) => self.window_of(reader, cell).copy_into(out)?,
                None => computed.push(&mut **out),
            }
        }
        route.plan.as_ref().map_or(Some(()), |plan| self.compute(reader, plan, computed))
    }

    /// Runs a plan a page at a time, so that most inputs can be used where they lie.
    fn compute(&self, reader: &ColumnReader, plan: &Plan, mut outs: Vec<&mut [u8]>) -> Option<()> {
        let windows = plan.reads().iter().map(|&cell| self.window_of(reader, cell));
        let mut windows: Vec<_> = windows.collect();
        let mut scratch = Buffer::new(windows.len() * PAGE);

        let mut left = self.window.len();
        while left > 0 {
            let len = windows.first().map_or(PAYLOAD, CellWindow::left_in_page).min(left);
            let inputs = windows.iter_mut().zip(scratch.chunks_mut(PAGE));
            let inputs = inputs.map(|(window, scratch)| window.take(&mut scratch[..len]));
            let outputs = outs.iter_mut().map(|out| out.split_off_mut(..len));
            let mut outputs = outputs.collect::<Option<Vec<_>>>()?;
            plan.run(&inputs.collect::<Option<Vec<_>>>()?, &mut outputs);
            left -= len;
        }
        Some(())
    }
}

/// The part of a cell's window that has not been used yet, in the pages that hold it.
struct CellWindow<'a> {
    column: &'a ColumnSource,
    page: u32,
    /// Where it begins in that page.
    skip: usize,
}

impl<'a> CellWindow<'a> {
    fn left_in_page(&self) -> usize {
        PAYLOAD - self.skip
    }

    /// The next bytes, as far as they are in one page.
    fn next(&mut self, most: usize) -> Option<&'a [u8]> {
        let bytes = &self.column.page(self.page)?[self.skip..][..most.min(self.left_in_page())];
        self.skip += bytes.len();
        if self.skip == PAYLOAD {
            (self.page, self.skip) = (self.page + 1, 0);
        }
        Some(bytes)
    }

    fn copy_into(&mut self, mut out: &mut [u8]) -> Option<()> {
        while !out.is_empty() {
            let bytes = self.next(out.len())?;
            out.split_off_mut(..bytes.len())?.copy_from_slice(bytes);
        }
        Some(())
    }

    /// As many bytes as `scratch` holds. They are copied there only if they span two pages.
    fn take<'b>(&mut self, scratch: &'b mut [u8]) -> Option<&'b [u8]>
    where
        'a: 'b,
    {
        if scratch.len() <= self.left_in_page() {
            return self.next(scratch.len());
        }
        self.copy_into(scratch)?;
        Some(scratch)
    }
}
