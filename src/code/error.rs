//! What can go wrong with a code.

use std::path::PathBuf;

use super::{Cell, Target};

/// Why a code could not be built, proved or used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The table is malformed, or past a limit on size.
    #[error("{0}")]
    Table(String),
    /// A spec names no code.
    #[error("code `{spec}`: {cause}")]
    Spec {
        /// The spec as given.
        spec: String,
        /// What is wrong with it.
        cause: String,
    },
    /// A code file cannot be read, or holds a mistake.
    #[error("{}{}: {cause}", .path.display(), .line.map_or(String::new(), |n| format!(", line {n}")))]
    File {
        /// The file.
        path: PathBuf,
        /// The line, from 1, if the mistake has one.
        line: Option<usize>,
        /// What is wrong.
        cause: String,
    },
    /// The random search for an `lt` code gave up.
    #[error("{name}: no code was found in {tries} tries; use more rows or another seed")]
    NotFound {
        /// The code's name.
        name: String,
        /// How many tables were drawn.
        tries: usize,
    },
    /// The code has no graph, because this cell is the XOR of three or more fragments.
    #[error(
        "{} holds more than two fragments, so the code has no graph; any2 and glued codes have one",
        describe(&Target::Cell(*.0))
    )]
    NoGraph(Cell),
    /// Trying every erasure pattern would take too long, so the code stays unproved.
    #[error("{name} is too large to verify: {cause}; use fewer columns or a lower tolerance")]
    TooLargeToVerify {
        /// The code's name.
        name: String,
        /// The limit that it is past.
        cause: String,
    },
    /// The code does not have the tolerance that it claims.
    #[error(
        "{name} does not tolerate {} lost: losing column{} {} leaves {} unknown",
        .lost.len(), if .lost.len() == 1 { "" } else { "s" }, list("", .lost), list("v", .unknown)
    )]
    Counterexample {
        /// The code's name.
        name: String,
        /// Columns whose loss destroys data.
        lost: Vec<usize>,
        /// The fragments that are then unknown.
        unknown: Vec<usize>,
    },
    /// Too many cells are missing to compute this target.
    #[error("{} cannot be recovered from the cells that remain", describe(.0))]
    Undetermined(Target),
    /// The code has no such cell or fragment.
    #[error("the code has no {}", describe(.0))]
    OutOfRange(Target),
}

fn describe(target: &Target) -> String {
    let number = |index: &usize| index.saturating_add(1);
    match target {
        Target::Fragment(fragment) => format!("fragment v{}", number(fragment)),
        Target::Cell(Cell { column, row }) => {
            format!("cell {} of column {}", number(row), number(column))
        }
    }
}

/// The first few indices as text, counted from 1.
fn list(prefix: &str, indices: &[usize]) -> String {
    const SHOWN: usize = 32;
    let shown = indices.iter().take(SHOWN);
    let names: Vec<_> = shown.map(|i| format!("{prefix}{}", i + 1)).collect();
    match indices.len().saturating_sub(SHOWN) {
        0 => names.join(", "),
        more => format!("{} and {more} more", names.join(", ")),
    }
}
