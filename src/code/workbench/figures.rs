//! What a code costs, and which codes there are for a number of drives.

use crate::code::families::MAX_WIDTH;
use crate::code::verify::binomial;
use crate::code::{Cell, Code, Target};

/// [`choices`] leaves out codes that it would have to prove over more patterns than this.
const QUICK_PATTERNS: u128 = 50_000;

/// The figures by which codes are compared.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Figures {
    /// Fragments over cells: the share of raw space that holds data.
    pub usable_share: f64,
    /// XORs to encode a stripe, over its fragments.
    pub xors_per_fragment: f64,
    /// The most columns read to rebuild one, or `None` if some column cannot be rebuilt.
    pub rebuild_columns: Option<usize>,
    /// The share by which the smallest set of columns that must suffice exceeds the data.
    pub overhead: f64,
    /// For a code found by random search, how many tables were drawn.
    pub tries: Option<usize>,
}

/// Works out a code's figures. It does not verify the code.
pub fn figures(code: &Code) -> Figures {
    let (fragments, cells) = (code.fragments() as f64, code.cells.len());
    let most = |most: usize, column| Some(most.max(columns_read(code, column)?));
    Figures {
        usable_share: fragments / cells as f64,
        xors_per_fragment: (code.terms() - cells) as f64 / fragments,
        rebuild_columns: (0..code.width()).try_fold(0, most),
        overhead: code.fewest_survivors() as f64 / fragments - 1.0,
        tries: code.tries,
    }
}

fn columns_read(code: &Code, column: usize) -> Option<usize> {
    let lost: Vec<Cell> = code.column(column).iter().map(|cell| cell.place).collect();
    let wanted: Vec<Target> = lost.iter().copied().map(Target::Cell).collect();
    let plan = code.plan(&lost, &wanted).ok()?;
    Some(plan.reads().chunk_by(|a, b| a.column == b.column).count())
}

/// The built-in codes worth comparing for so many drives, by rising tolerance.
///
/// For each tolerance, [`Code::auto`] comes first, then the widest flat code that fits. Codes
/// that would take long to prove are left out.
pub fn choices(drives: usize) -> Vec<Code> {
    let width = drives.min(MAX_WIDTH);
    let mut codes = Vec::new();
    for t in 1..width {
        let quick = binomial(width, t) <= QUICK_PATTERNS;
        codes.extend(quick.then(|| Code::auto(width, t).ok()).flatten());
        let flat = Code::from_spec(&format!("flat:t={t}"), Some(drives)).ok();
        // With one fragment it is a mirror, and with one parity it is the code above.
        let flat = flat.filter(|flat| flat.fragments() > 1 && codes.last() != Some(flat));
        codes.extend(flat);
    }
    codes
}
