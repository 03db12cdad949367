//! The last step in building a code of any family.

use crate::code::columns::Columns;
use crate::code::{Code, Error};

/// Moves each column's plain cells to its top, so that a healthy read is one run of bytes.
pub fn assemble(name: &str, tolerate: usize, mut columns: Columns) -> Result<Code, Error> {
    for column in &mut columns {
        column.sort_by_key(|cell| cell.len() > 1);
    }
    Code::new(name, tolerate, columns)
}
