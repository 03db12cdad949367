//! Decoding, step by step, for people to read.

use crate::code::decode::Peeler;
use crate::code::{Cell, Code, Error, Target};

/// How all fragments follow from the columns that remain.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trace {
    /// One for each fragment that can be recovered, in the order they are found.
    pub steps: Vec<Step>,
    /// The fragments that cannot be recovered.
    pub unknown: Vec<usize>,
}

/// A fragment, as the XOR of cells and of fragments found before it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Step {
    /// The fragment found.
    pub fragment: usize,
    /// One cell when peeling; more where peeling stalled and elimination stepped in.
    pub cells: Vec<Cell>,
    /// Fragments of earlier steps.
    pub known: Vec<usize>,
}

/// Decodes without the columns `lost`. Fails only if the code has no such column.
pub fn trace(code: &Code, lost: &[usize]) -> Result<Trace, Error> {
    if let Some(&column) = lost.iter().find(|&&column| column >= code.width()) {
        return Err(Error::OutOfRange(Target::Cell(Cell { column, row: 0 })));
    }
    let mut peeler = Peeler::new(code);
    peeler.peel(&[], lost.iter().fold(0, |set, column| set | 1 << column));
    peeler.eliminate();
    let fragment = |value: usize| value.checked_sub(code.fragment_value(0));
    let cell = |value: usize| code.cells.get(value).map(|cell| cell.place);
    let steps = peeler.fragment_steps().into_iter().map(|step| Step {
        fragment: step.value - code.fragment_value(0),
        cells: step.sources.iter().copied().filter_map(cell).collect(),
        known: step.sources.iter().copied().filter_map(fragment).collect(),
    });
    Ok(Trace { steps: steps.collect(), unknown: peeler.unknown().collect() })
}
