//! Gaussian elimination over GF(2), for where peeling stalls.

use super::bits::members;

/// Cells as equations in some unknown fragments, in echelon form.
///
/// A row is two bit sets of `words` words each: its unknowns, then which of `cells` sum to it.
pub struct Basis {
    /// Ascending.
    unknowns: Vec<usize>,
    words: usize,
    /// For each unknown, the row whose lowest unknown it is.
    pivots: Vec<Option<Vec<u64>>>,
    /// The ids of the cells that were independent of those before them.
    cells: Vec<usize>,
}

impl Basis {
    /// Takes each cell as its id and fragments. Fragments outside `unknowns` are ignored.
    pub fn new<'a>(
        unknowns: Vec<usize>,
        cells: impl Iterator<Item = (usize, &'a [usize])>,
    ) -> Basis {
        let mut basis = Basis {
            words: unknowns.len().div_ceil(64),
            pivots: vec![None; unknowns.len()],
            cells: Vec::new(),
            unknowns,
        };
        for (id, fragments) in cells {
            let rank = basis.cells.len();
            if rank == basis.unknowns.len() {
                break;
            }
            if let (mut row, Some(lowest)) = basis.reduce(fragments) {
                row[basis.words + rank / 64] ^= 1 << (rank % 64);
                basis.pivots[lowest] = Some(row);
                basis.cells.push(id);
            }
        }
        basis
    }

    pub fn has_unknown(&self, fragment: usize) -> bool {
        self.unknowns.binary_search(&fragment).is_ok()
    }

    /// The cells whose XOR has the same unknowns as the XOR of `fragments`, if there are such.
    pub fn express(&self, fragments: &[usize]) -> Option<Vec<usize>> {
        let (row, None) = self.reduce(fragments) else {
            return None;
        };
        Some(bits(&row[self.words..]).map(|i| self.cells[i]).collect())
    }

    /// The row of `fragments` less all pivots that apply, and the lowest unknown left in it.
    fn reduce(&self, fragments: &[usize]) -> (Vec<u64>, Option<usize>) {
        let mut row = vec![0; 2 * self.words];
        for fragment in fragments {
            if let Ok(unknown) = self.unknowns.binary_search(fragment) {
                row[unknown / 64] ^= 1 << (unknown % 64);
            }
        }
        loop {
            let lowest = bits(&row[..self.words]).next();
            let Some(pivot) = lowest.and_then(|unknown| self.pivots[unknown].as_ref()) else {
                return (row, lowest);
            };
            row.iter_mut().zip(pivot).for_each(|(word, p)| *word ^= p);
        }
    }
}

fn bits(words: &[u64]) -> impl Iterator<Item = usize> {
    let positions = |(i, &word): (usize, &u64)| members(word).map(move |bit| 64 * i + bit);
    words.iter().enumerate().flat_map(positions)
}
