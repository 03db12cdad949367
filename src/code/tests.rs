//! Codes and plans against real bytes.

use std::collections::HashSet;

use fastrand::Rng;

use super::decode::members;
use super::verify::{binomial, patterns, verify};
use super::*;

fn spec(spec: &str) -> Code {
    Code::from_spec(spec, None).unwrap()
}

fn cells_of(code: &Code, columns: u64) -> Vec<Cell> {
    let cells = members(columns).flat_map(|column| code.column(column));
    cells.map(|cell| cell.place).collect()
}

fn run(plan: &Plan, inputs: &[&[u8]], outputs: usize) -> Vec<Vec<u8>> {
    let mut buffers = vec![vec![0x55; Stripe::LEN]; outputs];
    let mut outputs: Vec<&mut [u8]> = buffers.iter_mut().map(|b| &mut b[..]).collect();
    plan.run(inputs, &mut outputs);
    buffers
}

/// Random fragments, and their cells worked out byte by byte.
struct Stripe<'a> {
    code: &'a Code,
    fragments: Vec<Vec<u8>>,
    cells: Vec<Vec<u8>>,
}

impl<'a> Stripe<'a> {
    const LEN: usize = 17;

    fn new(code: &'a Code) -> Self {
        let mut rng = Rng::with_seed(7);
        let mut random = |_| (0..Self::LEN).map(|_| rng.u8(..)).collect();
        let fragments: Vec<Vec<u8>> = (0..code.fragments()).map(&mut random).collect();
        let byte = |cell: &[usize], i: usize| cell.iter().fold(0, |sum, &f| sum ^ fragments[f][i]);
        let cell = |cell: &table::Entry| (0..Self::LEN).map(|i| byte(&cell.fragments, i)).collect();
        let cells = code.cells.iter().map(cell).collect();
        Stripe { code, fragments, cells }
    }

    fn get(&self, target: Target) -> &[u8] {
        match target {
            Target::Fragment(fragment) => &self.fragments[fragment],
            Target::Cell(cell) => &self.cells[self.code.id(cell).unwrap()],
        }
    }

    /// Plans, runs and compares. Returns how many columns were read.
    fn recover(&self, missing: &[Cell], wanted: &[Target]) -> Result<usize, Error> {
        let plan = self.code.plan(missing, wanted)?;
        let reads = plan.reads();
        assert!(reads.is_sorted() && missing.iter().all(|m| reads.binary_search(m).is_err()));
        let inputs: Vec<_> = reads.iter().map(|&c| self.get(Target::Cell(c))).collect();
        for (output, &target) in run(&plan, &inputs, wanted.len()).iter().zip(wanted) {
            let code = self.code;
            assert_eq!(output, self.get(target), "{code:?} {missing:?} {target:?}");
        }
        Ok(reads.chunk_by(|a, b| a.column == b.column).count())
    }

    fn rebuild(&self, lost: u64, column: usize) -> usize {
        let wanted = cells_of(self.code, 1 << column).into_iter();
        let wanted: Vec<_> = wanted.map(Target::Cell).collect();
        self.recover(&cells_of(self.code, lost), &wanted).unwrap()
    }

    /// Every pattern of every size up to the tolerance.
    fn survives_every_pattern(&self) {
        let code = self.code;
        for lost in (0..=code.tolerate()).flat_map(|t| patterns(code.width(), t)) {
            let missing = cells_of(code, lost);
            let mut wanted: Vec<_> = (0..code.fragments()).map(Target::Fragment).collect();
            wanted.extend(missing.iter().copied().map(Target::Cell));
            self.recover(&missing, &wanted).unwrap();
            if let Some(column) = members(lost).next() {
                self.rebuild(lost, column);
            }
        }
    }
}

fn small_codes() -> Vec<Code> {
    let mut codes = Vec::new();
    for n in 3..=9 {
        let families = ["mirror", "parity", "any2", "bcode"];
        codes.extend(families.map(|family| spec(&format!("{family}:n={n}"))));
        codes.extend((1..n).map(|t| spec(&format!("shift:n={n},t={t}"))));
    }
    for k in 1..=12 {
        codes.extend((1..=4).map(|t| spec(&format!("flat:k={k},t={t}"))));
        codes.push(spec(&format!("glued:nodes={}", k + 4)));
    }
    codes.push(spec("lt:n=5,k=3,rows=4,seed=1"));
    codes
}

#[test]
fn every_family_survives_every_pattern_with_real_bytes() {
    for code in small_codes() {
        Stripe::new(&code).survives_every_pattern();
    }
}

#[test]
fn encoders_compute_the_cells_that_are_not_plain() {
    for code in small_codes() {
        let stripe = Stripe::new(&code);
        let inputs: Vec<_> = stripe.fragments.iter().map(|f| &f[..]).collect();
        for column in (0..code.width()).map(Some).chain([None]) {
            let mut cells = cells_of(&code, column.map_or((1 << code.width()) - 1, |c| 1 << c));
            cells.retain(|&cell| code.cell(cell).len() > 1);
            let expected: Vec<_> = cells.iter().map(|&c| stripe.get(Target::Cell(c))).collect();
            assert_eq!(run(&code.encoder(column), &inputs, cells.len()), expected);
        }
    }
}

#[test]
fn the_factorisation_codes_are_mds_and_peel_at_every_width() {
    for n in 3..=33 {
        for (family, needed) in [("any2", 2), ("bcode", n - 2)] {
            let code = spec(&format!("{family}:n={n}"));
            assert_eq!(verify(&code).unwrap().stalls, 0, "{code:?}");
            assert_eq!(code.tolerate(), n - needed);
            assert!((0..n).all(|column| code.height(column) * needed == code.fragments()));
        }
    }
}

/// `Code::auto` relies on this test: it does not prove these shapes again.
#[test]
fn every_listed_shift_code_peels_and_wastes_little() {
    for (k, t) in (1..=16).flat_map(|k| [(k, 3), (k, 4)]) {
        let code = spec(&format!("shift:n={},t={t}", k + t));
        assert_eq!(verify(&code).unwrap().stalls, 0, "{code:?}");
        assert!(code.cells.len() * 100 <= 64 * (k + t) * 103, "{code:?}");
    }
}

#[test]
fn auto_takes_the_first_family_that_fits() {
    for (n, t, name) in [
        (2, 1, "mirror:n=2"),
        (3, 2, "mirror:n=3"),
        (3, 1, "parity:n=3"),
        (4, 2, "any2:n=4"),
        (5, 3, "any2:n=5"),
        (6, 2, "bcode:n=6"),
        (8, 3, "shift:n=8,t=3"),
        (21, 3, "shift:n=21,t=3"),
    ] {
        let code = Code::auto(n, t).unwrap();
        assert_eq!((code.name(), code.width(), code.tolerate()), (name, n, t));
        assert_eq!(code, spec(name));
    }
    for (n, t) in [(0, 0), (1, 0), (4, 0), (4, 4), (4, usize::MAX), (33, 2)] {
        assert!(matches!(Code::auto(n, t), Err(Error::Spec { .. })));
    }
    let unproved = Code::auto(32, 16);
    assert!(matches!(unproved, Err(Error::TooLargeToVerify { .. })));
}

#[test]
fn plain_cells_come_first_and_are_all_that_a_healthy_read_takes() {
    for code in small_codes() {
        for column in 0..code.width() {
            let cells = code.column(column);
            assert!(cells.is_sorted_by_key(|cell| cell.fragments.len() > 1));
        }
        for cell in code.cells.iter().filter(|cell| cell.fragments.len() == 1) {
            let wanted = [Target::Fragment(cell.fragments[0])];
            let plan = code.plan(&[], &wanted).unwrap();
            let read: Vec<_> = plan.reads().iter().map(|&read| code.cell(read)).collect();
            assert_eq!(read, [&cell.fragments]);
        }
    }
}

#[test]
fn a_rebuild_reads_no_more_columns_than_hold_the_data() {
    for code in small_codes() {
        let stripe = Stripe::new(&code);
        for column in 0..code.width() {
            let read = stripe.rebuild(1 << column, column);
            assert!(read <= code.width() - code.tolerate(), "{code:?} {column}");
        }
    }
}

#[test]
fn a_flat_rebuild_reads_the_fewest_columns_that_determine_it() {
    for (k, t) in [(4, 2), (7, 2), (11, 2), (4, 3), (8, 3), (4, 4), (6, 4)] {
        let code = spec(&format!("flat:k={k},t={t}"));
        let mask = |column: usize| code.cells[column].fragments.iter().map(|f| 1 << f).sum();
        let masks: Vec<u32> = (0..code.width()).map(mask).collect();
        let cancels = |&set: &u64| members(set).fold(0, |sum, column| sum ^ masks[column]) == 0;
        let checks: Vec<u64> = (1..1 << code.width()).filter(cancels).collect();
        let stripe = Stripe::new(&code);
        for lost in patterns(code.width(), 1).chain(patterns(code.width(), 2)) {
            for column in members(lost) {
                let repairs = checks.iter().filter(|&check| check & lost == 1 << column);
                let fewest = repairs.map(|check| check.count_ones() as usize - 1).min();
                assert_eq!(Some(stripe.rebuild(lost, column)), fewest, "{code:?}");
            }
        }
    }
}

/// The model is the set of all XORs of the cells that are present.
#[test]
fn random_tables_yield_exactly_what_their_cells_determine() {
    let mut rng = Rng::with_seed(3);
    let (mut recovered, mut refused) = (0, 0);
    for _ in 0..3000 {
        let (fragments, rows) = (rng.usize(1..=8), rng.usize(1..=3));
        let mut columns = vec![Vec::new(); rng.usize(2..=7)];
        for column in &mut columns {
            for _ in 0..rng.usize(1..=rows) {
                column.push(members(rng.u64(1..1 << fragments)).collect());
            }
        }
        let Ok(code) = Code::new("random", 1, columns) else {
            continue;
        };
        let mask = |cell| code.cell(cell).iter().fold(0, |mask, f| mask | 1 << f);
        let all = cells_of(&code, (1 << code.width()) - 1);
        let (missing, present): (Vec<Cell>, Vec<_>) = all.iter().partition(|_| rng.u8(..3) == 0);
        let mut span = HashSet::from([0u32]);
        for &cell in &present {
            span.extend(span.clone().iter().map(|sum| sum ^ mask(cell)));
        }
        let targets = (0..code.fragments()).map(|f| (Target::Fragment(f), 1 << f));
        let targets = targets.chain(all.iter().map(|&cell| (Target::Cell(cell), mask(cell))));
        let stripe = Stripe::new(&code);
        let mut determined = Vec::new();
        for (target, sum) in targets {
            let outcome = stripe.recover(&missing, &[target]);
            assert_eq!(outcome.is_ok(), span.contains(&sum));
            match outcome {
                Ok(_) => determined.extend([target].repeat(rng.usize(..3))),
                Err(_) => refused += 1,
            }
        }
        rng.shuffle(&mut determined);
        stripe.recover(&missing, &determined).unwrap();
        recovered += determined.len();
    }
    assert!(recovered > 1000 && refused > 1000);
}

#[test]
fn malformed_tables_are_refused_with_their_cause() {
    let beside = |column: Vec<Vec<usize>>| vec![vec![vec![0]], column];
    for (tolerate, columns, cause) in [
        (1, vec![], "2 to 64 columns, not 0"),
        (1, vec![vec![vec![0]]; 65], "2 to 64 columns, not 65"),
        (0, beside(vec![vec![0]]), "1 to 1 lost, not 0"),
        (2, beside(vec![vec![0]]), "1 to 1 lost, not 2"),
        (1, beside(vec![]), "column 2 is empty"),
        (1, beside(vec![vec![]]), "column 2, cell 1: it is empty"),
        (1, beside(vec![vec![0, 1, 0]]), "v1 is there twice"),
        (1, beside(vec![vec![2]]), "v2 is in no cell"),
        (1, beside(vec![vec![usize::MAX; 2]]), "up to v4096"),
        (1, beside(vec![vec![0]; 513]), "the limit is 512"),
        (1, beside(vec![(0..200).collect(); 400]), "limit is 65536"),
    ] {
        let error = Code::new("bad", tolerate, columns).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn targets_outside_the_table_are_errors() {
    let code = spec("parity:n=3");
    for (column, row) in [(3, 0), (0, 1), (usize::MAX, 0), (1, usize::MAX)] {
        let error = code.plan(&[Cell { column, row }], &[]).unwrap_err();
        assert!(error.to_string().starts_with("the code has no cell"));
    }
    let error = code.plan(&[], &[Target::Fragment(2)]).unwrap_err();
    assert_eq!(error.to_string(), "the code has no fragment v3");
}

#[test]
fn a_false_claim_gets_a_counterexample() {
    let columns = vec![vec![vec![0]], vec![vec![1]], vec![vec![0, 1]]];
    let error = Code::new("boast", 2, columns).unwrap().check().unwrap_err();
    assert_eq!(
        error.to_string(),
        "boast does not tolerate 2 lost: losing columns 1, 2 leaves v1, v2 unknown"
    );
}

#[test]
fn patterns_are_every_set_of_their_size_once() {
    for (width, lost) in [(5, 0), (5, 2), (12, 6), (64, 1), (64, 2), (64, 63)] {
        let sets: HashSet<u64> = patterns(width, lost).collect();
        assert_eq!(sets.len() as u128, binomial(width, lost));
        assert!(sets.iter().all(|set| set.count_ones() as usize == lost));
    }
}
