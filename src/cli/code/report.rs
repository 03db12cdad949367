//! The findings about a code, which are printed as text or as JSON.

use peelfs::code::workbench::{self, Bound, Figures, Trace, Verdict};
use peelfs::code::{Cell, Code, Error};

/// All that `show` and `verify` find out about a code.
pub struct Report {
    pub code: Code,
    pub figures: Figures,
    /// An error if the code is too large to verify.
    pub verdict: Result<Verdict, Error>,
    pub bounds: Vec<Bound>,
    /// The columns of `--lose`, and the decoding without them.
    pub losses: Option<(Vec<usize>, Trace)>,
}

impl Report {
    pub fn new(spec: &str, lose: Option<Vec<usize>>) -> Result<Report, Error> {
        let code = Code::from_spec(spec, None)?;
        let mut losses = None;
        if let Some(mut lost) = lose {
            lost.sort_unstable();
            lost.dedup();
            let width = code.width();
            let trace = workbench::trace(&code, &lost).map_err(|_| Error::Spec {
                spec: spec.to_owned(),
                cause: format!("it has {width} columns, so --lose takes 1 to {width}"),
            })?;
            losses = Some((lost, trace));
        }
        Ok(Report {
            figures: workbench::figures(&code),
            verdict: workbench::verify(&code),
            bounds: workbench::broken_bounds(&code),
            losses,
            code,
        })
    }

    /// Whether the claimed tolerance holds, if that is known. A broken bound settles it even
    /// where the patterns are too many to try.
    pub fn verified(&self) -> Option<bool> {
        match &self.verdict {
            Ok(verdict) => Some(verdict.counterexample.is_none()),
            Err(_) => (!self.bounds.is_empty()).then_some(false),
        }
    }
}

/// For each column its cells, for each cell its fragments.
pub fn table(code: &Code) -> impl Iterator<Item = impl Iterator<Item = &[usize]>> {
    (0..code.width())
        .map(move |column| (0..code.height(column)).map(move |row| code.cell(Cell { column, row })))
}
