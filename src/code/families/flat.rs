//! Codes of one row. Each fragment has a *mask*: bit j set means that it is in parity j.

use super::assemble::assemble;
use crate::code::columns::{Columns, MAX_COLUMNS};
use crate::code::{Code, Error};

pub const MAX_TOLERANCE: usize = 4;
const MAX_PARITIES: usize = 10;

/// `k` plain columns, and the fewest parities known to survive `t` losses.
pub fn flat(k: usize, t: usize) -> Result<Code, Error> {
    let parities = (1..MAX_PARITIES).find(|&r| masks(r, t).len() >= k);
    let parities = parities.unwrap_or(MAX_PARITIES);
    let masks = masks(parities, t);
    let parity = |j: usize| vec![(0..k).filter(|&i| masks[i] >> j & 1 == 1).collect()];
    let mut columns: Columns = (0..k).map(|fragment| vec![vec![fragment]]).collect();
    columns.extend((0..parities).map(parity));
    assemble(&format!("flat:k={k},t={t}"), t, columns)
}

/// The largest `k` whose code is at most `width` columns wide.
pub fn most_fragments(width: usize, t: usize) -> usize {
    let data_columns = |r| width.min(MAX_COLUMNS).saturating_sub(r);
    let fits = (1..=MAX_PARITIES).map(|r| masks(r, t).len().min(data_columns(r)));
    fits.max().unwrap_or(0)
}

/// As many masks over `r` parities as can tolerate `t` together. The lightest come first, since
/// they cost the fewest XORs.
fn masks(r: usize, t: usize) -> Vec<u16> {
    let weighing = |fits: fn(u32) -> bool| (0..1u16 << r).filter(move |m| fits(m.count_ones()));
    #[rustfmt::skip]
    let mut masks = match (t, r) {
        (1, _) => vec![1; MAX_COLUMNS],
        (2, _) => weighing(|weight| weight >= 2).collect(),
        (3, _) => weighing(|weight| weight >= 3 && weight % 2 == 1).collect(),
        // No formula is known for four losses. These are the longest such codes.
        (_, 4) => vec![15],
        (_, 6) => vec![15, 51],
        (_, 7) => vec![15, 51, 85, 106],
        (_, 8) => vec![15, 51, 85, 106, 150, 171, 219, 237, 247],
        (_, 9) => vec![184, 191, 206, 210, 227, 376, 399, 417, 428, 457, 476, 486, 501, 507],
        (_, 10) => vec![
            46, 71, 93, 120, 143, 186, 241, 267, 286, 372, 464, 482, 535, 547, 572, 645, 744, 785,
            834, 904, 929, 964, 1023,
        ],
        _ => Vec::new(),
    };
    masks.sort_by_key(|mask| mask.count_ones());
    masks
}
