//! Wang's graphs of four colours that stay connected when any two colours fail.

use super::assemble::assemble;
use super::factorization::Edge;
use crate::code::columns::columns_of;
use crate::code::{Code, Error};

/// The five-node graph G₄,₁, a colour a line.
const FIVE: [&[Edge]; 4] =
    [&[(0, 1), (2, 3)], &[(1, 2), (0, 4)], &[(3, 4), (0, 2)], &[(1, 4), (0, 3)]];

/// The seven-node graph G₄,₂.
const SEVEN: [&[Edge]; 4] = [
    &[(0, 1), (2, 5), (3, 6)],
    &[(1, 2), (0, 4), (2, 6)],
    &[(3, 4), (5, 6), (0, 2)],
    &[(1, 4), (0, 3), (3, 5)],
];

/// Copies of the two graphs share node 0. An even count takes one more node, tied in by three
/// colours.
pub fn glued(nodes: usize) -> Result<Code, Error> {
    let mut colors = vec![Vec::new(); 4];
    let mut last = 0;
    while nodes - last > 4 {
        let (graph, added) = match nodes - last {
            7 | 8 => (SEVEN, 6),
            _ => (FIVE, 4),
        };
        let place = |node| if node == 0 { 0 } else { node + last };
        for (color, edges) in colors.iter_mut().zip(graph) {
            color.extend(edges.iter().map(|&(a, b)| (place(a), place(b))));
        }
        last += added;
    }
    if nodes.is_multiple_of(2) {
        (0..3).for_each(|i| colors[i].push((i, nodes - 1)));
    }
    assemble(&format!("glued:nodes={nodes}"), 2, columns_of(&colors)?)
}
