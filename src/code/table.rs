//! The one representation of every code: columns of cells of fragments.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::cache::PlanCache;
use super::columns::{Columns, MAX_FRAGMENTS, TableError, check_size, columns_of};
use super::{Cell, Error, Plan};

/// An erasure code: a table of XOR cells, and how many lost columns it claims to survive.
///
/// Two codes are equal when their tables and tolerances are, whatever their names.
pub struct Code {
    name: String,
    tolerate: usize,
    /// Every cell, column after column. A position in this list is a cell's *id*.
    pub(super) cells: Vec<Entry>,
    /// Each column's first id, then the number of cells.
    starts: Vec<usize>,
    /// For each fragment, the ids of the cells that hold it.
    pub(super) holders: Vec<Vec<usize>>,
    /// For a code found by random search, how many tables were drawn.
    pub(super) tries: Option<usize>,
    pub(super) plans: PlanCache,
    /// One for each column, then one for all.
    encoders: Vec<OnceLock<Arc<Plan>>>,
}

#[derive(PartialEq)]
pub(super) struct Entry {
    pub place: Cell,
    /// Ascending, and never empty.
    pub fragments: Vec<usize>,
}

impl Code {
    /// Makes a code from a table: for each column its cells, for each cell its fragments.
    ///
    /// Only shape and size are checked; [`Code::check`] proves the tolerance. The limits are 64
    /// columns, 512 cells in a column, 4,096 fragments, and 65,536 fragments summed over all cells.
    pub fn new(name: &str, tolerate: usize, columns: Vec<Vec<Vec<usize>>>) -> Result<Code, Error> {
        Code::build(name, tolerate, columns).map_err(Error::from)
    }

    /// Makes a code from each colour's edges, as [`Graph`](super::workbench::Graph) describes.
    ///
    /// Like [`Code::new`], it checks shape and size only.
    pub fn from_graph(
        name: &str,
        tolerate: usize,
        colors: &[Vec<(usize, usize)>],
    ) -> Result<Code, Error> {
        Code::new(name, tolerate, columns_of(colors)?)
    }

    /// [`Code::new`], but a failure also says where in the table it lies.
    pub(super) fn build(name: &str, tolerate: usize, columns: Columns) -> Result<Code, TableError> {
        check_size(tolerate, &columns)?;
        let (mut cells, mut starts, mut holders) = (Vec::new(), vec![0], Vec::new());
        for (column, rows) in columns.into_iter().enumerate() {
            for (row, fragments) in rows.into_iter().enumerate() {
                let entry = Entry::new(Cell { column, row }, fragments)?;
                for &fragment in &entry.fragments {
                    holders.resize(holders.len().max(fragment + 1), Vec::new());
                    holders[fragment].push(cells.len());
                }
                cells.push(entry);
            }
            starts.push(cells.len());
        }
        if let Some(unused) = holders.iter().position(Vec::is_empty) {
            let last = holders.len();
            let cause = format!("v{last} is used, but v{} is in no cell", unused + 1);
            return Err(TableError::in_cell(cells[holders[last - 1][0]].place, &cause));
        }
        Ok(Code {
            name: name.to_owned(),
            tolerate,
            encoders: vec![OnceLock::new(); starts.len()],
            cells,
            starts,
            holders,
            tries: None,
            plans: PlanCache::default(),
        })
    }

    /// The canonical spec, such as `bcode:n=6`; for a file, `custom:` and the file's stem.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The number of columns, at most 64.
    pub fn width(&self) -> usize {
        self.starts.len() - 1
    }

    /// The number of cells in a column. Panics if there is no such column.
    pub fn height(&self, column: usize) -> usize {
        self.ids(column).len()
    }

    /// The number of fragments that data is cut into.
    pub fn fragments(&self) -> usize {
        self.holders.len()
    }

    /// How many lost columns the code claims to survive.
    pub fn tolerate(&self) -> usize {
        self.tolerate
    }

    /// The fragments XORed into a cell, ascending. Panics if there is no such cell.
    pub fn cell(&self, cell: Cell) -> &[usize] {
        &self.column(cell.column)[cell.row].fragments
    }

    /// The plan that encodes one column, or with `None` all of them in order.
    ///
    /// Its inputs are all fragments in order. Its outputs are the cells of two or more fragments,
    /// top to bottom: a plain cell is its fragment. Panics if there is no such column.
    pub fn encoder(&self, column: Option<usize>) -> Arc<Plan> {
        let (cells, slot) = match column {
            Some(column) => (self.column(column), column),
            None => (&self.cells[..], self.width()),
        };
        let sums = cells.iter().map(|cell| &cell.fragments[..]);
        let sums = sums.filter(|fragments| fragments.len() > 1);
        let encoder = || Arc::new(Plan::encoder(self.fragments(), sums));
        self.encoders[slot].get_or_init(encoder).clone()
    }

    pub(super) fn ids(&self, column: usize) -> Range<usize> {
        self.starts[column]..self.starts[column + 1]
    }

    pub(super) fn id(&self, cell: Cell) -> Option<usize> {
        (cell.column < self.width()).then(|| self.ids(cell.column).nth(cell.row))?
    }

    /// The number that decoding gives a fragment. Cells keep their ids, and fragments follow them.
    pub(super) fn fragment_value(&self, fragment: usize) -> usize {
        self.cells.len() + fragment
    }

    pub(super) fn column(&self, column: usize) -> &[Entry] {
        &self.cells[self.ids(column)]
    }

    /// Whether every column is a single cell.
    pub(super) fn is_flat(&self) -> bool {
        self.cells.len() == self.width()
    }

    /// Whether the columns are equally tall, and those that must suffice hold no more cells than
    /// there are fragments. If the tolerance holds too, the code is MDS.
    pub(super) fn has_mds_shape(&self) -> bool {
        let needed = self.width() - self.tolerate;
        (0..self.width()).all(|column| self.height(column) * needed == self.fragments())
    }

    /// The fewest cells that remain after as many losses as the code claims to tolerate.
    pub(super) fn fewest_survivors(&self) -> usize {
        let mut heights: Vec<usize> = (0..self.width()).map(|c| self.height(c)).collect();
        heights.sort_unstable();
        heights[..self.width() - self.tolerate].iter().sum()
    }

    /// The size of the table: fragments summed over all cells.
    pub(super) fn terms(&self) -> usize {
        self.holders.iter().map(Vec::len).sum()
    }
}

impl PartialEq for Code {
    fn eq(&self, other: &Code) -> bool {
        self.tolerate == other.tolerate && self.cells == other.cells
    }
}

impl Eq for Code {}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Code")
            .field("name", &self.name)
            .field("width", &self.width())
            .field("fragments", &self.fragments())
            .field("tolerate", &self.tolerate)
            .finish_non_exhaustive()
    }
}

impl Entry {
    fn new(place: Cell, mut fragments: Vec<usize>) -> Result<Entry, TableError> {
        fragments.sort_unstable();
        let repeat = fragments.windows(2).find(|pair| pair[0] == pair[1]);
        let cause = match (fragments.last(), repeat) {
            (None, _) => "it is empty".to_owned(),
            (Some(MAX_FRAGMENTS..), _) => format!("fragments go up to v{MAX_FRAGMENTS}"),
            (_, Some(pair)) => format!("v{} is there twice, and would cancel out", pair[0] + 1),
            _ => return Ok(Entry { place, fragments }),
        };
        Err(TableError::in_cell(place, &cause))
    }
}
