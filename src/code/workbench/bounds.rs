//! Theorems that rule a claim out from the table's shape alone.

use std::fmt;

use crate::code::Code;

/// A limit that no code can pass. All but the first are from Wang's paper.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Bound {
    /// The columns that remain must hold at least as many cells as there are fragments.
    Singleton,
    /// No flat code is MDS, but for a mirror and a single parity.
    FlatMds,
    /// With r parities, a flat code that tolerates two has at most 2^r − r − 1 fragments.
    TwoErasures,
    /// With r parities, a flat code that tolerates three has at most 2^(r−1) − r fragments.
    ThreeErasures,
    /// With cells of one or two fragments, an MDS code is a mirror, a single parity, any two of
    /// at most 2 × rows + 1 columns, or any three of five with three or more rows.
    DegreeTwo,
}

/// The bounds that the code's claimed tolerance breaks. If there is one, the claim is false.
pub fn broken_bounds(code: &Code) -> Vec<Bound> {
    let (n, k, t) = (code.width(), code.fragments(), code.tolerate());
    let (flat, mds) = (code.is_flat(), code.has_mds_shape());
    // Both flat limits, with the parities moved to the other side: n < 2^r and 2n ≤ 2^r.
    let syndromes = 1u64 << n.saturating_sub(k);
    let degree_two = code.cells.iter().all(|cell| cell.fragments.len() <= 2);
    // Each fragment is in t + 1 cells, and t + 1 cells must be plain for peeling to start.
    let too_few_terms = (k + 1) * (t + 1) > 2 * code.cells.len();
    let bounds = [
        (Bound::Singleton, code.fewest_survivors() < k),
        (Bound::FlatMds, flat && mds && k >= 2 && t >= 2),
        (Bound::TwoErasures, flat && t >= 2 && n as u64 >= syndromes),
        (Bound::ThreeErasures, flat && t >= 3 && 2 * n as u64 > syndromes),
        (Bound::DegreeTwo, degree_two && mds && too_few_terms),
    ];
    let broken = bounds.into_iter().filter(|&(_, broken)| broken);
    broken.map(|(bound, _)| bound).collect()
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Bound::Singleton => {
                "the Singleton bound: the columns that remain need as many cells as there are \
                 fragments"
            }
            Bound::FlatMds => {
                "the flat MDS bound: no flat MDS code exists, but for a mirror and a single parity"
            }
            Bound::TwoErasures => {
                "the two-erasure limit: a flat code with r parities has at most 2^r - r - 1 \
                 fragments"
            }
            Bound::ThreeErasures => {
                "the three-erasure limit: a flat code with r parities has at most 2^(r-1) - r \
                 fragments"
            }
            Bound::DegreeTwo => {
                "the degree-two bound: with at most two fragments in a cell, an MDS code is a \
                 mirror, a single parity, any 2 of at most 2*rows+1, or 3 of 5 with 3 or more rows"
            }
        })
    }
}
