//! Getting fragments or cells of a stripe out of whichever pages can be had.
//!
//! XOR works on each byte position alone, so a read takes only a window of each cell, and damage in
//! different windows never adds up.

use std::ops::Range;
use std::sync::Arc;

use peelfs::code::{Cell, Plan, Target};

use super::address::Stripe;
use super::gather::{Gather, Standing};
use super::layout::GRAIN;
use super::page::PAYLOAD;
use crate::drive::Buffer;

/// The same bytes of some fragments or cells of one stripe.
#[derive(Clone)]
pub struct Wish {
    pub stripe: Stripe,
    pub cell_size: usize,
    pub targets: Vec<Target>,
    pub window: Range<usize>,
}

/// How to meet a wish with what is known now.
struct Route {
    /// For each target, the cell that simply holds it.
    direct: Vec<Option<Cell>>,
    /// Computes the other targets.
    plan: Option<Arc<Plan>>,
}

impl Route {
    fn inputs(&self) -> &[Cell] {
        self.plan.as_ref().map_or(&[], |plan| plan.reads())
    }
}

impl Gather {
    /// The pages that hold a cell's window, and where in the first of them it begins.
    fn locate(&self, wish: &Wish, cell: Cell) -> (Range<u32>, usize) {
        let first = self.segment.layout.page_at(cell.column, wish.stripe.start);
        let start = cell.row * wish.cell_size + wish.window.start;
        let end = start + wish.window.len();
        let pages = first + (start / PAYLOAD) as u32..first + end.div_ceil(PAYLOAD) as u32;
        (pages, start % PAYLOAD)
    }

    /// The route that relies on the best columns.
    fn route(&self, wish: &Wish) -> Option<Route> {
        let layout = &self.segment.layout;
        let standings = (0..layout.width()).map(|column| self.standing(column, wish.stripe.end()));
        let standings: Vec<_> = standings.collect();
        [Standing::Sound, Standing::Doubtful, Standing::Late].into_iter().find_map(|worst| {
            let mut missing = Vec::new();
            for (column, &standing) in standings.iter().enumerate() {
                if standing > worst {
                    missing.extend(layout.cells(column));
                } else if self.columns[column].holed {
                    let lacking = |&cell: &Cell| self.lacks(column, self.locate(wish, cell).0);
                    missing.extend(layout.cells(column).filter(lacking));
                }
            }
            let holder = |target: &Target| match *target {
                Target::Fragment(fragment) => layout.plain[fragment],
                Target::Cell(cell) => Some(cell),
            };
            let usable = |cell: &Cell| missing.binary_search(cell).is_err();
            let direct: Vec<_> = wish.targets.iter().map(|t| holder(t).filter(usable)).collect();
            let rest = wish.targets.iter().zip(&direct).filter(|(_, cell)| cell.is_none());
            let rest: Vec<_> = rest.map(|(&target, _)| target).collect();
            let plan = (!rest.is_empty()).then(|| layout.code.plan(&missing, &rest));
            Some(Route { direct, plan: plan.transpose().ok()? })
        })
    }

    fn needs(&self, wish: &Wish, route: &Route) -> Vec<(usize, Range<u32>)> {
        let cells = route.direct.iter().flatten().chain(route.inputs());
        cells.map(|&cell| (cell.column, self.locate(wish, cell).0)).collect()
    }

    /// The pages that a wish would take, if none of them turns out to be bad.
    pub fn foresee(&self, wish: &Wish) -> Vec<(usize, Range<u32>)> {
        let route = self.route(wish);
        route.map_or_else(Vec::new, |route| self.needs(wish, &route))
    }

    /// Fills one slice of the window's length for each target. False if that cannot be done.
    pub fn solve(&mut self, wish: &Wish, outs: &mut [&mut [u8]]) -> bool {
        self.insist(|gather| gather.solve_with_tried(wish, outs))
    }

    fn solve_with_tried(&mut self, wish: &Wish, outs: &mut [&mut [u8]]) -> bool {
        // Each round ends in success, in a page known to be bad, or in a short wait for a drive
        // that is sooner or later dropped.
        while let Some(route) = self.route(wish) {
            let needs = self.needs(wish, &route);
            self.request(needs.clone());
            if needs.iter().all(|(column, pages)| self.wait(*column, pages, false))
                && !needs.into_iter().any(|(column, pages)| self.lacks(column, pages))
            {
                return self.follow(wish, &route, outs).is_some();
            }
        }
        self.solve_in_halves(wish, outs)
    }

    fn solve_in_halves(&mut self, wish: &Wish, outs: &mut [&mut [u8]]) -> bool {
        let Range { start, end } = wish.window;
        let middle = start.midpoint(end).next_multiple_of(GRAIN);
        let middle = if middle < end { middle } else { middle.saturating_sub(GRAIN) };
        if middle <= start || !self.columns.iter().any(|source| source.holed) {
            return false;
        }
        let halves = outs.iter_mut().map(|out| out.split_at_mut(middle - start));
        let (mut left, mut right): (Vec<_>, Vec<_>) = halves.unzip();
        let half = |window| Wish { window, ..wish.clone() };
        self.solve_with_tried(&half(start..middle), &mut left)
            && self.solve_with_tried(&half(middle..end), &mut right)
    }

    fn copy(&self, wish: &Wish, cell: Cell, mut out: &mut [u8]) -> Option<()> {
        let (pages, mut skip) = self.locate(wish, cell);
        for number in pages {
            let payload = &self.page(cell.column, number)?[skip..PAYLOAD];
            let head = out.split_off_mut(..payload.len().min(out.len()))?;
            head.copy_from_slice(&payload[..head.len()]);
            skip = 0;
        }
        Some(())
    }

    fn follow(&self, wish: &Wish, route: &Route, outs: &mut [&mut [u8]]) -> Option<()> {
        let (mut copied, mut computed) = (Vec::new(), Vec::new());
        for (out, cell) in outs.iter_mut().zip(&route.direct) {
            match *cell {
                Some(cell) => {
                    self.copy(wish, cell, out)?;
                    copied.push((cell, &**out));
                }
                None => computed.push(&mut **out),
            }
        }
        let Some(plan) = &route.plan else {
            return Some(());
        };
        copied.sort_unstable_by_key(|&(cell, _)| cell);
        let mut scratch = Buffer::new(plan.reads().len() * wish.window.len());
        let mut spare = scratch.chunks_mut(wish.window.len());
        let input = |cell: &Cell| match copied.binary_search_by_key(cell, |&(cell, _)| cell) {
            Ok(index) => Some(copied[index].1),
            Err(_) => {
                let into = spare.next()?;
                self.copy(wish, *cell, into).map(|()| &*into)
            }
        };
        let inputs: Option<Vec<_>> = plan.reads().iter().map(input).collect();
        plan.run(&inputs?, &mut computed);
        Some(())
    }
}
