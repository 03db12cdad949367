//! What `where` and `what-if` are answered. Scripts rely on the names in a [`FileReport`].

use serde::{Deserialize, Serialize};

/// This is also the output of `where --json`.
#[derive(Serialize, Deserialize)]
pub struct FileReport {
    /// From the pool's root.
    pub path: String,
    pub size: u64,
    /// The bytes that its data takes, before parity.
    pub stored: u64,
    /// The code that most of its data has, if it has any.
    pub code: Option<String>,
    /// The drives that it is read from.
    pub drives: Vec<String>,
    /// The other drives of its stripes, from which its cells can be rebuilt.
    pub parity_drives: Vec<String>,
    /// How many parts of it lie in one piece each.
    pub runs: u64,
    pub readable: bool,
    /// How many more drives can go, whichever they are.
    pub margin: usize,
    /// The first of its stripes that has the lowest margin.
    pub stripe: Option<Stripe>,
}

#[derive(Serialize, Deserialize)]
pub struct Stripe {
    pub code: String,
    pub tolerate: usize,
    /// The fragments, from 0, that have the file's first block in this stripe.
    pub fragments: Vec<usize>,
    pub columns: Vec<Column>,
}

#[derive(Serialize, Deserialize)]
pub struct Column {
    pub drive: String,
    /// Whether any of its cells cannot be had now.
    pub missing: bool,
    /// For each cell, the fragments that are XORed into it.
    pub cells: Vec<Vec<usize>>,
}

#[derive(Serialize, Deserialize)]
pub struct Forecast {
    /// Paths from the pool's root. A directory stands for all that is in it.
    pub lost: Vec<String>,
    /// If not, names and attributes would be lost too, and parts of these paths might be saved.
    pub is_exact: bool,
    /// How many drives would be away, with those that are already.
    pub absent: usize,
    /// The drives that are failing. They do not count as away, since they can still be read.
    pub failing: Vec<String>,
    pub tolerate: usize,
}
