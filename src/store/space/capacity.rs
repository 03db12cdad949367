//! How much data a policy can store on drives with some free space.

use crate::drive::PAGE;
use crate::store::format::{PAYLOAD, Policy, WIDEST_CODE};

/// The bytes of data that fit on drives with these many bytes free.
pub fn capacity(policy: &Policy, mut free: Vec<u64>) -> u64 {
    free.sort_unstable_by(|a, b| b.cmp(a));
    let in_pages = match policy {
        Policy::Fixed(code) => {
            let tallest = (0..code.width()).map(|column| code.height(column)).max().unwrap_or(1);
            tallest_column(&free, code.width()) * code.fragments() as f64 / tallest as f64
        }
        Policy::Auto { tolerate } => with_widest_codes(&free, *tolerate),
    };
    (in_pages * PAYLOAD as f64 / PAGE as f64) as u64
}

/// How many bytes a column can reach if each stripe takes the `width` emptiest drives.
///
/// A drive with more than an even share cannot use the excess, since it takes only one column of
/// any stripe. So the answer is the least even share, with any number of the emptiest left out.
fn tallest_column(descending: &[u64], width: usize) -> f64 {
    let even_share = |left_out: usize| {
        let rest: f64 = descending.iter().skip(left_out).map(|&free| free as f64).sum();
        rest / (width - left_out) as f64
    };
    (0..width).map(even_share).fold(f64::INFINITY, f64::min)
}

/// The free space is cut into bands, one at each drive's level. Each band is coded across all the
/// drives that reach it.
fn with_widest_codes(descending: &[u64], tolerate: usize) -> f64 {
    let mut total = 0.0;
    for (index, &free) in descending.iter().enumerate().skip(tolerate) {
        let band = free - descending.get(index + 1).copied().unwrap_or(0);
        let (drives, width) = (index + 1, (index + 1).min(WIDEST_CODE));
        let data = width.saturating_sub(tolerate);
        // The shift codes' parity columns are a few rows taller than the rest.
        let efficiency = if tolerate > 2 && data > 2 { 0.97 } else { 1.0 };
        total += band as f64 * drives as f64 * data as f64 / width as f64 * efficiency;
    }
    total
}
