//! The names of a code's parts.

/// A place in a code's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Cell {
    /// Which column, from 0.
    pub column: usize,
    /// Which of that column's cells, from 0.
    pub row: usize,
}

/// Something that a [`Plan`] can compute.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// A fragment of the data.
    Fragment(usize),
    /// The contents of a cell.
    Cell(Cell),
}
