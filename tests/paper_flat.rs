//! Recomputes what Wang's paper says of flat codes, with the corrections of docs/codes.md.
//!
//! A *mask* says which parities hold a fragment. An [n,k,d] code has n columns and k fragments,
//! and tolerates d − 1.

use peelfs::code::workbench::{Bound, Verdict, broken_bounds, verify};
use peelfs::code::{Cell, Code};

fn bits(set: usize) -> Vec<usize> {
    (0..64).filter(|bit| set >> bit & 1 == 1).collect()
}

/// Each column is a bit set of fragments. `None` if that is not a table of `k` fragments.
fn flat(k: usize, tolerate: usize, columns: &[usize]) -> Option<Code> {
    let columns = columns.iter().map(|&set| vec![bits(set)]).collect();
    let code = Code::new("flat", tolerate, columns).ok();
    code.filter(|code| code.fragments() == k)
}

/// The code with generator matrix [I | masks].
fn systematic(r: usize, tolerate: usize, masks: &[usize]) -> Option<Code> {
    let k = masks.len();
    let parity = |j: usize| (0..k).map(|i| (masks[i] >> j & 1) << i).sum();
    let columns: Vec<_> = (0..k).map(|i| 1 << i).chain((0..r).map(parity)).collect();
    flat(k, tolerate, &columns)
}

fn built_in(k: usize, t: usize) -> Code {
    Code::from_spec(&format!("flat:k={k},t={t}"), None).unwrap()
}

fn shipped(name: &str) -> Code {
    Code::from_spec(&format!("config/codes/{name}.toml"), None).unwrap()
}

fn proved(code: &Code) -> Option<Verdict> {
    Some(verify(code).unwrap()).filter(|verdict| verdict.counterexample.is_none())
}

/// Every ascending list, with repeats, of `len` non-empty sets out of `width` things.
fn multisets(width: usize, len: usize) -> Vec<Vec<usize>> {
    let longer = |list: &Vec<usize>| -> Vec<Vec<usize>> {
        let next = list.last().copied().unwrap_or(1)..1 << width;
        next.map(|set| [&list[..], &[set]].concat()).collect()
    };
    (0..len).fold(vec![vec![]], |lists, _| lists.iter().flat_map(longer).collect())
}

/// The verdicts of all flat [n,k,t+1] codes, systematic or not.
fn all_codes(n: usize, k: usize, t: usize) -> Vec<Verdict> {
    let tables = multisets(k, n).into_iter();
    tables.filter_map(|columns| proved(&flat(k, t, &columns)?)).collect()
}

/// The most masks over `r` parities that tolerate `t`, by a search of its own: no column of the
/// parity-check matrix [masks | I] may be a sum of fewer than `t` others.
fn most_masks(r: usize, t: u8) -> usize {
    // `cost[v]` is the fewest columns so far that sum to v.
    fn search(cost: &[u8], free: &[usize], t: u8, chosen: usize, best: &mut usize) {
        *best = chosen.max(*best);
        for (i, &mask) in free.iter().enumerate() {
            // Parities can be reordered, so the first mask has its bits at the bottom.
            let first = chosen == 0;
            if first && !(mask + 1).is_power_of_two() || chosen + free.len() - i <= *best {
                continue;
            }
            let cheaper = |v: usize| cost[v].min(cost[v ^ mask] + 1);
            let cost: Vec<u8> = (0..cost.len()).map(cheaper).collect();
            let mut free = free[i + 1..].to_vec();
            free.retain(|&v| cost[v] >= t);
            search(&cost, &free, t, chosen + 1, best);
        }
    }
    let cost: Vec<u8> = (0..1usize << r).map(|v| v.count_ones() as u8).collect();
    let mut free: Vec<usize> = (0..1 << r).filter(|&v| cost[v] >= t).collect();
    free.sort_by_key(|&v| cost[v]);
    let mut best = 0;
    search(&cost, &free, t, 0, &mut best);
    best
}

/// Proves the built-in code for every k, and returns the largest k for each number of parities.
fn redundancy_table(t: usize, most: usize) -> Vec<(usize, usize)> {
    let mut table = std::collections::BTreeMap::new();
    for k in 2..=most {
        let code = built_in(k, t);
        let verdict = proved(&code).unwrap();
        assert!(t > 2 || verdict.stalls == 0, "{code:?} must peel");
        assert_eq!(broken_bounds(&code), []);
        table.insert(code.width() - k, k);
    }
    assert!(Code::from_spec(&format!("flat:k={},t={t}", most + 1), None).is_err());
    table.into_iter().collect()
}

/// The bounds broken by any flat code of this shape.
fn bounds_of_shape(k: usize, r: usize, t: usize) -> Vec<Bound> {
    broken_bounds(&systematic(r, t, &vec![(1 << r) - 1; k]).unwrap())
}

#[test]
fn no_flat_code_recovers_three_fragments_from_any_three_of_five() {
    assert_eq!(multisets(3, 5).len(), 462);
    assert!(all_codes(5, 3, 2).is_empty());
    assert!(Code::from_spec("lt:n=5,k=3,rows=1,seed=1", None).is_err());
}

#[test]
fn flat_mds_codes_are_only_mirrors_and_single_parities() {
    for (k, t) in (1..=3).flat_map(|k| (1..=4).map(move |t| (k, t))) {
        let exists = all_codes(k + t, k, t).iter().any(|verdict| verdict.mds);
        assert_eq!(exists, k == 1 || t == 1, "k={k} t={t}");
        assert_eq!(bounds_of_shape(k, t, t).contains(&Bound::FlatMds), !exists);
    }
}

#[test]
fn one_parity_tolerates_one() {
    assert_eq!(redundancy_table(1, 63), [(1, 63)]);
    assert!(proved(&built_in(63, 1)).unwrap().mds);
}

#[test]
fn the_three_printed_matrices_peel_any_two_losses() {
    let printed: [(&str, &[usize]); 3] = [
        ("flat-5-2-3", &[0b101, 0b110]),
        ("flat-6-3-3", &[0b110, 0b101, 0b111]),
        ("flat-7-4-3", &[0b110, 0b101, 0b011, 0b111]),
    ];
    for (name, masks) in printed {
        let code = systematic(3, 2, masks).unwrap();
        assert_eq!(proved(&code).unwrap().stalls, 0);
        assert_eq!(code, shipped(name));
    }
}

#[test]
fn the_two_erasure_table_and_bound_hold() {
    let table = redundancy_table(2, 57);
    assert_eq!(table, [(3, 4), (4, 11), (5, 26), (6, 57)]);
    for (r, k) in table {
        assert_eq!((most_masks(r, 2), (1 << r) - r - 1), (k, k));
        assert!(bounds_of_shape(k + 1, r, 2).contains(&Bound::TwoErasures));
    }
}

/// The paper asks only for the weight. This also shows its corollary: whatever tolerates two
/// losses peels them.
#[test]
fn two_erasure_masks_must_be_distinct_as_well_as_heavy() {
    assert!(proved(&systematic(3, 2, &[3, 3, 5]).unwrap()).is_none());
    for masks in multisets(4, 4) {
        let Some(code) = systematic(4, 2, &masks) else {
            continue;
        };
        let heavy = masks.iter().all(|mask| mask.count_ones() >= 2);
        let distinct = masks.windows(2).all(|pair| pair[0] != pair[1]);
        let stalls = proved(&code).map(|verdict| verdict.stalls);
        assert_eq!(stalls, (heavy && distinct).then_some(0), "{masks:?}");
    }
}

/// A code tolerates t exactly when, without any d of the parities, any t − d masks are
/// independent: that is, when a sum of m masks has more than t − m bits.
#[test]
fn the_condition_for_a_binary_linear_code_is_exact() {
    for (masks, t) in multisets(5, 3).iter().flat_map(|m| [2, 3].map(|t| (m, t))) {
        let Some(code) = systematic(5, t, masks) else {
            continue;
        };
        let condition = (1..1 << 3).map(bits).all(|chosen| {
            let sum = chosen.iter().fold(0, |sum, &i| sum ^ masks[i]);
            sum.count_ones() as usize + chosen.len() > t
        });
        assert_eq!(proved(&code).is_some(), condition, "{masks:?}");
    }
}

/// The paper's table ends its rows at 4, 10, 26 and 56.
#[test]
fn the_three_erasure_bound_is_one_higher_than_printed_for_odd_r() {
    let table = redundancy_table(3, 57);
    assert_eq!(table, [(4, 4), (5, 11), (6, 26), (7, 57)]);
    for (r, k) in table {
        assert_eq!(k, (1 << (r - 1)) - r);
    }
    // One more fragment in the last row would pass the limit of 64 columns.
    for (r, k) in [(4, 5), (5, 12), (6, 27)] {
        assert!(bounds_of_shape(k, r, 3).contains(&Bound::ThreeErasures));
    }
    assert_eq!([4, 5].map(|r| most_masks(r, 3)), [4, 11]);
    let verdict = proved(&built_in(11, 3)).unwrap();
    assert_eq!((verdict.stalls, verdict.patterns), (35, 560));
}

#[test]
fn a_7_3_4_code_exists_but_none_peels() {
    let code = systematic(4, 3, &[0b0111, 0b1110, 0b1101]).unwrap();
    assert_eq!(code, shipped("flat-7-3-4"));
    assert_eq!(proved(&code).unwrap().stalls, 1);
    assert!((3..7).all(|column| code.cell(Cell { column, row: 0 }).len() > 1));
    let all = all_codes(7, 3, 3);
    assert!(!all.is_empty() && all.iter().all(|verdict| verdict.stalls > 0));
}

#[test]
fn the_four_erasure_table_is_the_best_possible() {
    let table = redundancy_table(4, 23);
    assert_eq!(table, [(6, 2), (7, 4), (8, 9), (9, 14), (10, 23)]);
    assert_eq!([4, 5, 6, 7, 8].map(|r| most_masks(r, 4)), [1, 1, 2, 4, 9]);
}

/// The paper derives that table from this construction, which falls short of it.
#[test]
fn the_four_erasure_sets_reach_only_five_fragments_with_eight_parities() {
    let r: usize = 8;
    let count = |parts: usize| (r.div_ceil(parts) - 2) / 2;
    let mut sets: Vec<_> = (1..=count(1)).map(|i| [1, 2, 2 * i + 1, 2 * i + 2]).collect();
    for i in 1..=count(2) {
        sets.extend([[1, 3, 4 * i + 1, 4 * i + 3], [2, 4, 4 * i + 2, 4 * i + 3]]);
    }
    assert_eq!(count(4), 0, "the next level of sets is empty");
    let mask = |set: &[usize; 4]| set.iter().map(|a| 1 << (a - 1)).sum();
    let masks: Vec<usize> = sets.iter().map(mask).collect();
    assert_eq!(masks.len(), 5);
    assert!(proved(&systematic(r, 4, &masks).unwrap()).is_some());
}
