//! Chooses which cells to read and which steps to take.

use std::sync::Arc;

use super::bits::members;
use super::compile::compile;
use super::eliminate::Basis;
use super::peel::Peeler;
use crate::code::cache::Request;
use crate::code::schedule::Step;
use crate::code::{Cell, Code, Error, Plan, Target};

/// A one-row code with at most this many redundant cells has all its repair sets compared.
const MAX_SEARCHED_CHECKS: usize = 16;

impl Code {
    /// The plan that computes `wanted`, in that order, from cells other than `missing`.
    ///
    /// It reads only what it needs and prefers plain cells. It succeeds whenever the cells that
    /// remain determine what is wanted, even if they leave other fragments unknown. When the
    /// targets are the cells of whole columns, it leaves out every column that it can do
    /// without; for a built-in flat code, no smaller set of columns exists. Plans are cached.
    pub fn plan(&self, missing: &[Cell], wanted: &[Target]) -> Result<Arc<Plan>, Error> {
        let missing = missing.iter().map(|&cell| self.value(Target::Cell(cell)));
        let values = wanted.iter().map(|&target| self.value(target));
        let mut request = Request {
            missing: missing.collect::<Result<_, _>>()?,
            wanted: values.collect::<Result<_, _>>()?,
        };
        request.missing.sort_unstable();
        request.missing.dedup();
        self.plans.get_or_make(&request, || {
            let steps = self.choose_steps(&request);
            let steps = steps.map_err(|position| Error::Undetermined(wanted[position]))?;
            Ok(compile(self, &steps, &request.wanted))
        })
    }

    fn value(&self, target: Target) -> Result<usize, Error> {
        let value = match target {
            Target::Fragment(f) => (f < self.fragments()).then(|| self.fragment_value(f)),
            Target::Cell(cell) => self.id(cell),
        };
        value.ok_or(Error::OutOfRange(target))
    }

    /// Fails with the position of a wanted value that is undetermined.
    fn choose_steps(&self, request: &Request) -> Result<Vec<Step>, usize> {
        let Request { missing, wanted } = request;
        let mut peeler = Peeler::new(self);
        let mut solve = |unread: u64, eliminate: bool| {
            peeler.peel(missing, unread);
            let basis = eliminate.then(|| peeler.eliminate());
            let steps = peeler.steps(wanted, basis.as_ref());
            steps.map(|steps| self.prune(steps, wanted))
        };
        let peeled = solve(0, false);
        let stalls = peeled.is_err();
        let mut steps = peeled.or_else(|_| solve(0, true))?;
        if !self.is_rebuild(request) {
            return Ok(steps);
        }
        if let Some(step) = self.smallest_repair(request) {
            return Ok(vec![step]);
        }
        // From the right, since that is where systematic codes keep their parities.
        let mut unread = 0;
        for column in (0..self.width()).rev() {
            let fewer = unread | 1 << column;
            if self.columns_read(&steps, missing) & 1 << column == 0 {
                unread = fewer;
            } else if let Ok(without) = solve(fewer, stalls) {
                (steps, unread) = (without, fewer);
            }
        }
        Ok(steps)
    }

    /// Drops the steps that no wanted value depends on.
    fn prune(&self, mut steps: Vec<Step>, wanted: &[usize]) -> Vec<Step> {
        let mut needed = vec![false; self.fragment_value(self.fragments())];
        wanted.iter().for_each(|&value| needed[value] = true);
        for step in steps.iter().rev() {
            if needed[step.value] {
                step.sources.iter().for_each(|&value| needed[value] = true);
            }
        }
        steps.retain(|step| needed[step.value]);
        steps
    }

    /// Whether what is wanted is whole columns, all of them missing.
    fn is_rebuild(&self, Request { missing, wanted }: &Request) -> bool {
        if wanted.iter().any(|id| missing.binary_search(id).is_err()) {
            return false;
        }
        let cells: usize =
            members(self.columns_of(wanted.iter())).map(|column| self.height(column)).sum();
        cells > 0 && cells == wanted.len()
    }

    fn columns_read(&self, steps: &[Step], missing: &[usize]) -> u64 {
        let sources = steps.iter().flat_map(|step| &step.sources);
        self.columns_of(sources.filter(|id| missing.binary_search(id).is_err()))
    }

    fn columns_of<'a>(&self, values: impl Iterator<Item = &'a usize>) -> u64 {
        let cells = values.filter_map(|&value| self.cells.get(value));
        cells.fold(0, |set, cell| set | 1 << cell.place.column)
    }

    /// For one cell of a one-row code: the fewest cells whose XOR it is.
    ///
    /// Any two such sets differ by a *check*, a set of cells whose XOR is zero. So take one set,
    /// and add every combination of checks, in Gray-code order.
    fn smallest_repair(&self, Request { missing, wanted }: &Request) -> Option<Step> {
        let (&[value], true) = (&wanted[..], self.is_flat()) else {
            return None;
        };
        let fragments = |id: usize| &self.cells[id].fragments[..];
        let present = || (0..self.width()).filter(|id| !missing.contains(id));
        let equations = present().map(|id| (id, fragments(id)));
        let basis = Basis::new((0..self.fragments()).collect(), equations);
        let sum = |id| Some(self.columns_of(basis.express(fragments(id))?.iter()));
        let checks = present().filter_map(|id| Some(sum(id)? ^ 1 << id));
        let checks: Vec<u64> = checks.filter(|&check| check != 0).collect();
        if checks.len() > MAX_SEARCHED_CHECKS {
            return None;
        }
        let mut set = sum(value)?;
        let mut best = set;
        for turn in 1..1u32 << checks.len() {
            set ^= checks[turn.trailing_zeros() as usize];
            best = std::cmp::min_by_key(best, set, |set| set.count_ones());
        }
        let sources = members(best).collect();
        Some(Step { value, sources })
    }
}
