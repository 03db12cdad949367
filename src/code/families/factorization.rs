//! Perfect one-factorisations of complete graphs: the edges are split into *factors* that each
//! touch every node once, and any two factors form one cycle through all nodes.

pub const MAX_NODES: usize = 34;

/// The lower node, then the higher.
pub type Edge = (usize, usize);

/// The factors of the complete graph on an even number of nodes from 4 to [`MAX_NODES`].
pub fn perfect_factorization(nodes: usize) -> Vec<Vec<Edge>> {
    let is_prime = |n: usize| (2..n).all(|divisor| !n.is_multiple_of(divisor));
    let mut factors = match nodes {
        16 => sixteen(),
        28 => twenty_eight(),
        _ if is_prime(nodes - 1) => prime_plus_one(nodes - 1),
        _ => twice_prime(nodes / 2),
    };
    for edge in factors.iter_mut().flatten() {
        *edge = (edge.0.min(edge.1), edge.0.max(edge.1));
    }
    factors
}

/// The chords of a `p`-gon that are symmetric about corner `i`.
fn chords(p: usize, i: usize) -> impl Iterator<Item = Edge> {
    (1..=p / 2).map(move |j| ((i + j) % p, (i + p - j) % p))
}

fn prime_plus_one(p: usize) -> Vec<Vec<Edge>> {
    let factor = |i| chords(p, i).chain([(i, p)]).collect();
    (0..p).map(factor).collect()
}

/// Two `p`-gons: factors within them, then factors between them.
fn twice_prime(p: usize) -> Vec<Vec<Edge>> {
    let within = |i| {
        let both = chords(p, i).flat_map(|(a, b)| [(a, b), (a + p, b + p)]);
        both.chain([(i, i + p)]).collect()
    };
    let between = |d| (0..p).map(|x| (x, (x + d) % p + p)).collect();
    (0..p).map(within).chain((1..p).map(between)).collect()
}

/// One starter factor turned around 14 nodes while two stay fixed, and then the diameters.
fn sixteen() -> Vec<Vec<Edge>> {
    #[rustfmt::skip]
    const STARTER: [Edge; 8] = [(0, 6), (4, 9), (7, 11), (5, 8), (1, 3), (12, 13), (2, 14), (10, 15)];
    let turn = |node, i| if node < 14 { (node + i) % 14 } else { node };
    let factor = |i| STARTER.map(|(a, b)| (turn(a, i), turn(b, i))).to_vec();
    let diameters = (0..7).map(|x| (x, x + 7)).chain([(14, 15)]).collect();
    (0..14).map(factor).chain([diameters]).collect()
}

/// Pairs of consecutive powers of w in GF(27), where w³ = w + 2, moved by each element in turn.
fn twenty_eight() -> Vec<Vec<Edge>> {
    let times_w = |&[a, b, c]: &[usize; 3]| Some([2 * c % 3, (a + c) % 3, b]);
    let powers: Vec<_> = std::iter::successors(Some([1, 0, 0]), times_w).take(26).collect();
    let factor = |g: usize| {
        let plus = |[a, b, c]: [usize; 3]| (g + a) % 3 + (g / 3 + b) % 3 * 3 + (g / 9 + c) % 3 * 9;
        let pairs = powers.chunks(2).map(|pair| (plus(pair[0]), plus(pair[1])));
        pairs.chain([(g, 27)]).collect()
    };
    (0..27).map(factor).collect()
}
