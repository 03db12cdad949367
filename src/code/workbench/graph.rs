//! Codes whose cells hold one or two fragments, as edge-coloured graphs.

use crate::code::table::Entry;
use crate::code::{Code, Error};

/// A code as a graph: a fragment is a node, a cell is an edge, and a column is a colour.
///
/// One more node, the highest, stands for zero: a plain cell is an edge to it. A fragment can be
/// peeled exactly when a path joins it to that node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Graph {
    /// The code's name.
    pub name: String,
    /// The number of nodes: one more than the code's fragments.
    pub nodes: usize,
    /// The edges of each colour, lower node first.
    pub colors: Vec<Vec<(usize, usize)>>,
    /// The fewest colours whose loss splits the graph: one more than the code really tolerates.
    /// `None` if there are too many sets of colours to try.
    pub connectivity: Option<usize>,
    pub(super) tolerate: usize,
}

impl Graph {
    /// The graph of a code. Fails if a cell holds more than two fragments.
    pub fn of(code: &Code) -> Result<Graph, Error> {
        let edge = |cell: &Entry| match cell.fragments[..] {
            [a] => Ok((a, code.fragments())),
            [a, b] => Ok((a, b)),
            _ => Err(Error::NoGraph(cell.place)),
        };
        let color = |column| code.column(column).iter().map(edge).collect();
        let colors: Vec<_> = (0..code.width()).map(color).collect::<Result<_, _>>()?;
        let nodes = code.fragments() + 1;
        Ok(Graph {
            name: code.name().to_owned(),
            connectivity: connectivity(code, fewest_colors_at_a_node(nodes, &colors)),
            tolerate: code.tolerate(),
            nodes,
            colors,
        })
    }
}

fn fewest_colors_at_a_node(nodes: usize, colors: &[Vec<(usize, usize)>]) -> usize {
    let mut touching = vec![0u64; nodes];
    for (color, edges) in colors.iter().enumerate() {
        let ends = edges.iter().flat_map(|&(a, b)| [a, b]);
        ends.for_each(|node| touching[node] |= 1 << color);
    }
    let counts = touching.iter().map(|set| set.count_ones() as usize);
    counts.min().unwrap_or(0)
}

/// Walks down from `at_most`, where the answer usually lies, and then up from nothing: sets of
/// colours are few near either end and too many in between.
fn connectivity(code: &Code, at_most: usize) -> Option<usize> {
    let survives = |losses| Some(code.try_losses(losses).ok()?.counterexample.is_none());
    let mut limit = at_most;
    while limit > 0 {
        match survives(limit - 1) {
            Some(true) => return Some(limit),
            Some(false) => limit -= 1,
            None => break,
        }
    }
    for losses in 0..limit {
        if !survives(losses)? {
            return Some(losses);
        }
    }
    Some(limit)
}
