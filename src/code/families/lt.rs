//! LT codes for storage, as Cao, Yu, Yang, Lou and Hou propose: draw a table at random, and
//! draw again until every set of k columns peels.

use fastrand::Rng;

use super::assemble::assemble;
use crate::code::decode::Peeler;
use crate::code::verify::{afford, binomial, patterns};
use crate::code::{Code, Error};

const MAX_TRIES: usize = 10_000;
/// Large tables get fewer tries, so that a search takes seconds at most.
const MAX_CELLS_DRAWN: usize = 2_000_000;

/// The two constants of the robust soliton distribution.
const C: f64 = 0.1;
const DELTA: f64 = 0.5;

/// The code with the most fragments that the search finds.
///
/// It starts one fragment above what k − 1 columns could hold, since an MDS code on fewer
/// columns beats anything less, and asks for one more after each success.
pub fn lt(n: usize, k: usize, rows: usize, seed: usize) -> Result<Code, Error> {
    let name = format!("lt:n={n},k={k},rows={rows},seed={seed}");
    // A cell has about ln(fragments) terms, and up to `rows` tables are proved in full.
    let work = n * rows * ((k * rows).ilog2() as usize + 1);
    afford(&name, binomial(n, k), work * rows)?;
    let tries = MAX_TRIES.min(MAX_CELLS_DRAWN / (n * rows));
    let mut rng = Rng::with_seed(seed as u64);
    let mut fragments = (k - 1) * rows + 1;
    let mut degrees = robust_soliton(fragments);
    let mut best = None;
    for attempt in 1..=tries {
        let column = |_| (0..rows).map(|_| draw(&mut rng, &degrees)).collect();
        let drawn = assemble(&name, n - k, (0..n).map(column).collect()).ok();
        // A draw that misses a fragment is one more failed try.
        if let Some(mut code) = drawn.filter(|code| code.fragments() == fragments && peels(code)) {
            code.tries = Some(attempt);
            best = Some(code);
            if fragments == k * rows {
                break;
            }
            fragments += 1;
            degrees = robust_soliton(fragments);
        }
    }
    best.ok_or(Error::NotFound { name, tries })
}

fn peels(code: &Code) -> bool {
    let mut peeler = Peeler::new(code);
    patterns(code.width(), code.tolerate()).all(|lost| {
        peeler.peel(&[], lost);
        peeler.unknown().next().is_none()
    })
}

/// Running sums of the weights of degrees 1 to `fragments`.
fn robust_soliton(fragments: usize) -> Vec<f64> {
    let k = fragments as f64;
    let ripple = C * (k / DELTA).ln() * k.sqrt();
    let spike = (k / ripple).round();
    let mut sum = 0.0;
    let weigh = |degree: usize| {
        let d = degree as f64;
        sum += 1.0 / if degree == 1 { k } else { d * (d - 1.0) };
        if d < spike {
            sum += ripple / (d * k);
        } else if d == spike {
            sum += ripple * (ripple / DELTA).ln() / k;
        }
        sum
    };
    (1..=fragments).map(weigh).collect()
}

/// One cell: a degree by its weight, then that many distinct fragments.
fn draw(rng: &mut Rng, degrees: &[f64]) -> Vec<usize> {
    let fragments = degrees.len();
    let point = rng.f64() * degrees[fragments - 1];
    let degree = degrees.partition_point(|&sum| sum < point) + 1;
    let mut cell = Vec::with_capacity(degree);
    while cell.len() < degree {
        let fragment = rng.u32(..fragments as u32) as usize;
        if !cell.contains(&fragment) {
            cell.push(fragment);
        }
    }
    cell
}

#[cfg(test)]
mod tests {
    use super::*;

    /// At 100 fragments the ripple is 5.298, the spike is at 19, and the weights sum to 1.310.
    #[test]
    fn degrees_follow_the_robust_soliton_distribution() {
        let degrees = robust_soliton(100);
        let mut rng = Rng::with_seed(1);
        let drawn: Vec<_> = (0..50_000).map(|_| draw(&mut rng, &degrees).len()).collect();
        for (degree, expected) in [(1, 0.048), (2, 0.402), (3, 0.141), (19, 0.098), (20, 0.002)] {
            let share = drawn.iter().filter(|&&d| d == degree).count() as f64 / 50_000.0;
            assert!((share - expected).abs() < 0.006, "{degree}: {share}");
        }
    }
}
