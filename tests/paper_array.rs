//! Recomputes what Wang's paper says of array codes and edge-coloured graphs, with the
//! corrections of docs/codes.md.

use std::collections::BTreeSet;

use peelfs::code::workbench::{Bound, Graph, broken_bounds, figures, trace, verify};
use peelfs::code::{Cell, Code, Error};

fn spec(spec: &str) -> Code {
    Code::from_spec(spec, None).unwrap()
}

fn shipped(name: &str) -> Code {
    spec(&format!("config/codes/{name}.toml"))
}

/// The table, but for the order of cells within a column.
fn columns(code: &Code) -> Vec<BTreeSet<&[usize]>> {
    let cells = |column| (0..code.height(column)).map(move |row| code.cell(Cell { column, row }));
    (0..code.width()).map(|c| cells(c).collect()).collect()
}

/// Nodes, edges, colours and colour connectivity.
fn shape(code: &Code) -> [usize; 4] {
    let graph = Graph::of(code).unwrap();
    let edges = graph.colors.iter().map(Vec::len).sum();
    [graph.nodes, edges, graph.colors.len(), graph.connectivity.unwrap()]
}

fn is_mds_and_peels(code: &Code) -> bool {
    let verdict = verify(code).unwrap();
    verdict.mds && verdict.stalls == 0
}

#[test]
fn g41_and_g42_are_three_colour_connected() {
    for (name, nodes, edges) in [("g41", 5, 8), ("g42", 7, 12)] {
        let (printed, built_in) = (shipped(name), spec(&format!("glued:nodes={nodes}")));
        assert_eq!(shape(&printed), [nodes, edges, 4, 3]);
        assert_eq!(columns(&printed), columns(&built_in));
    }
}

#[test]
fn removing_v7_from_g42_gives_the_printed_optimal_code() {
    assert_eq!(shipped("g42"), shipped("g42-table"));
    assert!(is_mds_and_peels(&shipped("g42")));
}

/// The paper calls the graphs with an even number of nodes 4-colour connected.
#[test]
fn glued_graphs_have_the_stated_edges_and_are_three_colour_connected() {
    for nodes in (5..=60).chain(1021..=1024) {
        let code = spec(&format!("glued:nodes={nodes}"));
        let r = (nodes - 1) / 4;
        let edges = 8 * r + [0, 3, 4, 7][(nodes - 1) % 4];
        assert_eq!(shape(&code), [nodes, edges, 4, 3]);
        assert_eq!(is_mds_and_peels(&code), nodes % 2 == 1);
        assert_eq!(code.height(0) - code.height(3), 1 - nodes % 2);
    }
}

#[test]
fn any_factors_of_a_perfect_factorisation_give_a_connected_graph() {
    for n in (4..=34).step_by(2) {
        let factors = Graph::of(&spec(&format!("any2:n={}", n - 1))).unwrap().colors;
        for t in 1..=n - 3 {
            let code = Code::from_graph("factors", t, &factors[..t + 2]).unwrap();
            assert_eq!(shape(&code), [n - 1, (t + 2) * (n / 2 - 1), t + 2, t + 1]);
        }
    }
}

#[test]
fn the_prime_table_is_any2() {
    for p in [3, 5, 7, 11, 13, 17, 19, 23, 29, 31] {
        // The paper writes p for 0, and this counts from 0.
        let node = |number: usize| (number + p - 1) % p;
        let color = |i| (1..=p / 2).map(|j| (node(j + i), node(p - j + i))).collect();
        let colors: Vec<_> = (0..p).map(color).collect();
        let code = Code::from_graph("prime", p - 2, &colors).unwrap();
        assert_eq!(shape(&code), [p, p * (p - 1) / 2, p, p - 1]);
        assert!(is_mds_and_peels(&code));
        assert_eq!(columns(&code), columns(&spec(&format!("any2:n={p}"))));
        assert_eq!(p == 5, code == shipped("any-2-of-5"));
    }
}

#[test]
fn any_two_columns_decode_in_fewer_xors_than_fragments() {
    for n in 3..=33 {
        let code = spec(&format!("any2:n={n}"));
        for (a, b) in (0..n).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let lost: Vec<_> = (0..n).filter(|&c| c != a && c != b).collect();
            let steps = trace(&code, &lost).unwrap().steps;
            let xors: usize = steps.iter().map(|s| s.cells.len() + s.known.len() - 1).sum();
            assert!(steps.len() == code.fragments() && xors < code.fragments());
        }
    }
}

/// Whether the nodes stay connected without the colours in the set `lost`, by flooding.
fn connected(nodes: usize, colors: &[Vec<(usize, usize)>], lost: u32) -> bool {
    let mut reached = 1u32;
    for _ in 0..nodes {
        let left = colors.iter().enumerate().filter(|(c, _)| lost >> c & 1 == 0);
        for ends in left.flat_map(|(_, edges)| edges).map(|(a, b)| 1 << a | 1 << b) {
            reached |= if reached & ends != 0 { ends } else { 0 };
        }
    }
    reached.count_ones() as usize == nodes
}

#[test]
fn a_code_tolerates_t_exactly_when_its_graph_is_t_plus_one_colour_connected() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut seen = BTreeSet::new();
    for _ in 0..3000 {
        let (nodes, rows, width) = (rng.usize(2..=7), rng.usize(1..=4), rng.usize(2..=6));
        let mut edge = || {
            let high = rng.usize(1..nodes);
            (rng.usize(..high), high)
        };
        let colors: Vec<Vec<_>> = (0..width).map(|_| (0..rows).map(|_| edge()).collect()).collect();
        for t in 1..width {
            let Ok(code) = Code::from_graph("random", t, &colors) else {
                continue;
            };
            let graph = Graph::of(&code).unwrap();
            let cuts = (0..1 << width).filter(|&lost| !connected(graph.nodes, &colors, lost));
            let cut = cuts.map(|lost| lost.count_ones() as usize).min().unwrap();
            assert_eq!((&graph.colors, graph.connectivity), (&colors, Some(cut)));
            let verdict = verify(&code).unwrap();
            assert_eq!(verdict.counterexample.is_none(), cut > t);
            assert!(cut <= t || verdict.stalls == 0 && broken_bounds(&code).is_empty());
            seen.insert(cut);
        }
    }
    assert_eq!(seen, (0..=6).collect());
}

/// The most columns that the degree-two bound allows when `needed` of `rows` cells must suffice.
fn widest(needed: usize, rows: usize) -> usize {
    let allowed = |&n: &usize| {
        let column = |c: usize| (0..rows).map(|row| vec![c % needed * rows + row]).collect();
        let code = Code::new("shape", n - needed, (0..n).map(column).collect()).unwrap();
        !broken_bounds(&code).contains(&Bound::DegreeTwo)
    };
    (needed + 1..=64).take_while(allowed).last().unwrap()
}

#[test]
fn the_degree_two_bound_gives_the_printed_table() {
    for (n0, m) in (3..=12).flat_map(|n0| (1..=40).map(move |m| (n0, m))) {
        // (n0 − 1) / (n0 − 2) × (n0 − 2 / d), rounded down.
        let d = (n0 - 2) * m + 1;
        let formula = (n0 - 1) * (n0 * d - 2) / ((n0 - 2) * d);
        let table = if n0 == 3 && m >= 3 { 5 } else { n0 + 1 };
        assert_eq!((widest(n0, m), formula), (table, table), "n0={n0} m={m}");
    }
    // With two columns needed, the same count shows that any2 has the fewest rows possible.
    for rows in 1..=16 {
        let code = spec(&format!("any2:n={}", widest(2, rows)));
        assert_eq!((code.width(), code.height(0)), (2 * rows + 1, rows));
    }
}

/// The paper concludes that with five or more colours a cheapest graph survives only one.
#[test]
fn a_three_of_five_code_of_degree_two_is_mds() {
    let code = shipped("any-3-of-5");
    assert_eq!(shape(&code), [10, 15, 5, 3]);
    assert!(is_mds_and_peels(&code));
    assert_eq!(broken_bounds(&code), []);
}

#[test]
fn cells_of_higher_degree_pass_the_degree_two_bound() {
    for code in [shipped("x-code-5"), spec("bcode:n=6")] {
        assert!(is_mds_and_peels(&code) && code.tolerate() == 2);
        assert!(matches!(Graph::of(&code), Err(Error::NoGraph(_))));
    }
}

#[test]
fn random_lt_codes_cost_space_or_are_not_found() {
    let code = spec("lt:n=5,k=3,rows=4,seed=1");
    assert_eq!(code, spec("lt:n=5,k=3,rows=4,seed=1"));
    assert_ne!(code, spec("lt:n=5,k=3,rows=4,seed=2"));
    let (verdict, figures) = (verify(&code).unwrap(), figures(&code));
    assert_eq!((verdict.patterns, verdict.stalls, verdict.mds), (10, 0, false));
    assert_eq!((code.fragments(), figures.tries), (10, Some(6310)));
    assert!((figures.overhead - 0.2).abs() < 1e-9);

    let larger = Code::from_spec("lt:n=10,k=8,rows=4,seed=1", None);
    assert!(matches!(larger, Err(Error::NotFound { tries: 10_000, .. })));
}
