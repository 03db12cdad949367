//! Finds an order in which fragments follow from the cells that are present. No data is touched.
//!
//! The value of a step here is a cell's id, or the number of cells plus a fragment's index.

use super::bits::members;
use super::eliminate::Basis;
use crate::code::Code;
use crate::code::schedule::Step;

/// The state of one decoding.
pub struct Peeler<'a> {
    code: &'a Code,
    present: Vec<bool>,
    known: Vec<bool>,
    /// For each cell, how many of its fragments are unknown, and the XOR of their indices:
    /// when one is left, that names it.
    open: Vec<(usize, usize)>,
    /// Cells that came down to one unknown fragment, in that order; those from `next` are unused.
    ready: Vec<usize>,
    next: usize,
    /// For each fragment, its plain cells.
    plain: Vec<Vec<usize>>,
    /// The fragments that have no plain cell present.
    unread: Vec<usize>,
    /// Each fragment found so far, but for those read from a plain cell, and how.
    found: Vec<(usize, Origin)>,
}

enum Origin {
    Peeled(usize),
    Eliminated(Vec<usize>),
}

impl<'a> Peeler<'a> {
    pub fn new(code: &'a Code) -> Self {
        let plain_cells = |holders: &Vec<usize>| {
            let is_plain = |&id: &usize| code.cells[id].fragments.len() == 1;
            holders.iter().copied().filter(is_plain).collect()
        };
        Peeler {
            code,
            present: Vec::new(),
            known: vec![false; code.fragments()],
            open: vec![(0, 0); code.cells.len()],
            ready: Vec::new(),
            next: 0,
            plain: code.holders.iter().map(plain_cells).collect(),
            unread: Vec::new(),
            found: Vec::new(),
        }
    }

    /// Starts afresh without the `missing` cells and the columns in the set `lost`, and peels
    /// as far as it goes.
    pub fn peel(&mut self, missing: &[usize], lost: u64) {
        let code = self.code;
        self.present.clear();
        self.present.resize(code.cells.len(), true);
        for column in members(lost) {
            self.present[code.ids(column)].fill(false);
        }
        for &id in missing {
            self.present[id] = false;
        }
        self.open.fill((0, 0));
        self.found.clear();
        self.unread.clear();
        for fragment in 0..code.fragments() {
            self.known[fragment] = self.plain_cell(fragment).is_some();
            if !self.known[fragment] {
                self.unread.push(fragment);
                for &id in &code.holders[fragment] {
                    let (count, names) = self.open[id];
                    self.open[id] = (count + 1, names ^ fragment);
                }
            }
        }
        let ready = (0..code.cells.len()).filter(|&id| self.open[id].0 == 1 && self.present[id]);
        self.ready.clear();
        self.ready.extend(ready);
        self.next = 0;
        self.drain();
    }

    /// Finds every fragment that the cells determine but peeling did not reach.
    ///
    /// Elimination gives long sums, so it supplies the shortest and lets peeling go on from there.
    pub fn eliminate(&mut self) -> Basis {
        let stalled = (0..self.present.len()).filter(|&id| self.present[id] && self.open[id].0 > 1);
        let stalled = stalled.map(|id| (id, &self.code.cells[id].fragments[..]));
        let basis = Basis::new(self.unknown().collect(), stalled);
        let solve = |fragment| Some((fragment, basis.express(&[fragment])?));
        let mut solved: Vec<_> = self.unknown().filter_map(solve).collect();
        solved.sort_by_key(|(_, cells)| cells.len());
        for (fragment, cells) in solved {
            if !self.known[fragment] {
                let sources = self.sources(&basis, cells, &[fragment]);
                self.learn(fragment, Origin::Eliminated(sources));
                self.drain();
            }
        }
        basis
    }

    /// The fragments not found so far, ascending.
    pub fn unknown(&self) -> impl Iterator<Item = usize> {
        self.unread.iter().copied().filter(|&f| !self.known[f])
    }

    /// A step for each fragment found, in order.
    pub fn fragment_steps(&self) -> Vec<Step> {
        let code = self.code;
        let step = |fragment, sources| Step { value: code.fragment_value(fragment), sources };
        let read = |fragment| Some(step(fragment, vec![self.plain_cell(fragment)?]));
        let mut steps: Vec<Step> = (0..code.fragments()).filter_map(read).collect();
        for (fragment, origin) in &self.found {
            let sources = match origin {
                Origin::Eliminated(sources) => sources.clone(),
                &Origin::Peeled(id) => {
                    let others = code.cells[id].fragments.iter().filter(|&f| f != fragment);
                    let others = others.map(|&other| code.fragment_value(other));
                    [id].into_iter().chain(others).collect()
                }
            };
            steps.push(step(*fragment, sources));
        }
        steps
    }

    /// Steps that compute at least the values `wanted`, or the position of one that is out of
    /// reach. `basis` is what [`Peeler::eliminate`] returned, if it was called.
    pub fn steps(&self, wanted: &[usize], basis: Option<&Basis>) -> Result<Vec<Step>, usize> {
        let mut steps = self.fragment_steps();
        let mut at_hand = self.present.clone();
        at_hand.extend(&self.known);
        for (position, &value) in wanted.iter().enumerate() {
            if !std::mem::replace(&mut at_hand[value], true) {
                let sources = self.encode(value, basis).ok_or(position)?;
                steps.push(Step { value, sources });
            }
        }
        Ok(steps)
    }

    /// The sources of a missing cell, which may be determined even though its fragments are not.
    fn encode(&self, id: usize, basis: Option<&Basis>) -> Option<Vec<usize>> {
        let fragments = &self.code.cells.get(id)?.fragments;
        if fragments.iter().all(|&fragment| self.known[fragment]) {
            let values = fragments.iter().map(|&f| self.code.fragment_value(f));
            return Some(values.collect());
        }
        Some(self.sources(basis?, basis?.express(fragments)?, fragments))
    }

    /// The XOR of `cells` matches that of `goal` in the basis's unknowns. Adds the fragments,
    /// known since before the basis, in which they still differ.
    fn sources(&self, basis: &Basis, mut cells: Vec<usize>, goal: &[usize]) -> Vec<usize> {
        let terms = cells.iter().flat_map(|&id| &self.code.cells[id].fragments);
        let mut terms: Vec<usize> = terms.chain(goal).copied().collect();
        terms.retain(|&fragment| !basis.has_unknown(fragment));
        terms.sort_unstable();
        let odd = terms.chunk_by(usize::eq).filter(|run| run.len() % 2 == 1);
        cells.extend(odd.map(|run| self.code.fragment_value(run[0])));
        cells
    }

    fn plain_cell(&self, fragment: usize) -> Option<usize> {
        let mut cells = self.plain[fragment].iter().copied();
        cells.find(|&id| self.present[id])
    }

    /// Oldest first, so that each fragment is as few steps from plain cells as it can be.
    fn drain(&mut self) {
        while let Some(&id) = self.ready.get(self.next) {
            self.next += 1;
            if let (1, fragment) = self.open[id] {
                self.learn(fragment, Origin::Peeled(id));
            }
        }
    }

    fn learn(&mut self, fragment: usize, origin: Origin) {
        self.known[fragment] = true;
        self.found.push((fragment, origin));
        for &id in &self.code.holders[fragment] {
            let (count, names) = self.open[id];
            self.open[id] = (count - 1, names ^ fragment);
            if count == 2 && self.present[id] {
                self.ready.push(id);
            }
        }
    }
}
