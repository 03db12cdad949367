//! A code's table as plain lists, before it is checked: its limits, and what can be wrong with it.

use super::{Cell, Error};

/// A set of columns is a `u64` throughout.
pub(super) const MAX_COLUMNS: usize = 64;
pub(super) const MAX_ROWS: usize = 512;
pub(super) const MAX_FRAGMENTS: usize = 4096;
/// A term is one fragment in one cell.
pub(super) const MAX_TERMS: usize = 65_536;

/// For each column its cells, for each cell its fragments.
pub(super) type Columns = Vec<Vec<Vec<usize>>>;

/// What is wrong with a table, and where, so that a file's reader can name the line.
pub(super) struct TableError {
    pub site: Site,
    pub cause: String,
}

pub(super) enum Site {
    Tolerance,
    Table,
    Column(usize),
    Cell(Cell),
}

impl TableError {
    pub fn in_cell(cell: Cell, cause: &str) -> TableError {
        TableError {
            site: Site::Cell(cell),
            cause: format!("column {}, cell {}: {cause}", cell.column + 1, cell.row + 1),
        }
    }
}

impl From<TableError> for Error {
    fn from(error: TableError) -> Error {
        Error::Table(error.cause)
    }
}

pub(super) fn check_size(tolerate: usize, columns: &Columns) -> Result<(), TableError> {
    let error = |site, cause| Err(TableError { site, cause });
    let width = columns.len();
    if !(2..=MAX_COLUMNS).contains(&width) {
        let cause = format!("a code has 2 to {MAX_COLUMNS} columns, not {width}");
        return error(Site::Table, cause);
    }
    if !(1..width).contains(&tolerate) {
        let most = width - 1;
        let cause = format!("{width} columns can tolerate 1 to {most} lost, not {tolerate}");
        return error(Site::Tolerance, cause);
    }
    for (column, cells) in columns.iter().enumerate() {
        let cause = match cells.len() {
            0 => "is empty".to_owned(),
            1..=MAX_ROWS => continue,
            rows => format!("has {rows} cells; the limit is {MAX_ROWS}"),
        };
        let cause = format!("column {} {cause}", column + 1);
        return error(Site::Column(column), cause);
    }
    let terms: usize = columns.iter().flatten().map(Vec::len).sum();
    if terms > MAX_TERMS {
        let cause = format!("the cells name {terms} fragments in all; the limit is {MAX_TERMS}");
        return error(Site::Table, cause);
    }
    Ok(())
}

/// The columns of the code whose graph has these edges in each colour.
pub(super) fn columns_of(colors: &[Vec<(usize, usize)>]) -> Result<Columns, TableError> {
    let ends = || colors.iter().flatten().flat_map(|&(a, b)| [a, b]);
    let zero = ends().max().unwrap_or(0);
    let below = ends().filter(|&node| node < zero).max();
    let mut columns = vec![Vec::new(); colors.len()];
    for (column, edges) in colors.iter().enumerate() {
        for (row, &(a, b)) in edges.iter().enumerate() {
            let cause = if a.max(b) > MAX_FRAGMENTS {
                format!("nodes go up to {}", MAX_FRAGMENTS + 1)
            } else if a == b {
                format!("the edge is a self-loop at node {}", a + 1)
            } else if a.max(b) == zero && below != Some(zero - 1) {
                format!("node {} is used, but node {zero} has no edge", zero + 1)
            } else {
                columns[column].push([a, b].into_iter().filter(|&end| end != zero).collect());
                continue;
            };
            return Err(TableError::in_cell(Cell { column, row }, &cause));
        }
    }
    Ok(columns)
}
