//! The families that waste no space: mirror, parity, any2 and the B-Code.

use super::assemble::assemble;
use super::factorization::{Edge, perfect_factorization};
use crate::code::columns::Columns;
use crate::code::{Code, Error};

pub fn mirror(n: usize) -> Result<Code, Error> {
    assemble(&format!("mirror:n={n}"), n - 1, vec![vec![vec![0]]; n])
}

pub fn parity(n: usize) -> Result<Code, Error> {
    let mut columns: Columns = (0..n - 1).map(|fragment| vec![vec![fragment]]).collect();
    columns.push(vec![(0..n - 1).collect()]);
    assemble(&format!("parity:n={n}"), 1, columns)
}

/// A column is a factor, a node is a fragment, and a cell is the XOR of an edge's ends.
///
/// The last node is deleted and node 0 stands for zero. Two factors then form a path through all
/// nodes, and peeling walks it both ways from node 0.
pub fn any2(n: usize) -> Result<Code, Error> {
    let (factors, last) = factors_for(n);
    let cell = |&(a, b): &Edge| [a, b].iter().filter_map(|v| v.checked_sub(1)).collect();
    let column = |factor: &Vec<Edge>| factor.iter().filter(|e| e.1 != last).map(cell).collect();
    let columns = factors.iter().map(column).collect();
    assemble(&format!("any2:n={n}"), n - 2, columns)
}

/// The dual of [`any2`]: an edge is a fragment, and a node is the parity of its edges.
///
/// Edges at node 0 and at the last node hold no data. The factor with {0, v} stores v's parity.
pub fn bcode(n: usize) -> Result<Code, Error> {
    let (factors, last) = factors_for(n);
    let mut columns = Columns::new();
    let mut parities = vec![Vec::new(); last];
    let mut fragments = 0;
    for factor in &factors {
        let mut column = Vec::new();
        for &(a, b) in factor.iter().filter(|&&(a, b)| a != 0 && b != last) {
            column.push(vec![fragments]);
            parities[a].push(fragments);
            parities[b].push(fragments);
            fragments += 1;
        }
        columns.push(column);
    }
    for (column, factor) in columns.iter_mut().zip(&factors) {
        let nodes = factor.iter().filter(|&&(a, b)| a == 0 && b != last);
        column.extend(nodes.map(|&(_, node)| parities[node].clone()));
    }
    assemble(&format!("bcode:n={n}"), 2, columns)
}

/// `n` factors of the least complete graph that has as many, and its last node.
///
/// For an even `n` one is spare. It must be the one with {0, last}: that has no parity in the
/// B-Code, which stops peeling if it loses one, and no plain cell in any2.
fn factors_for(n: usize) -> (Vec<Vec<Edge>>, usize) {
    let last = n | 1;
    let mut factors = perfect_factorization(last + 1);
    factors.retain(|factor| n == last || !factor.contains(&(0, last)));
    (factors, last)
}
