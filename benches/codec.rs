//! Encoding and decoding speed on one core, in GB of data a second, as a Markdown table.
//!
//! `cargo bench --bench codec --features bench-isa-l` adds ISA-L's Reed-Solomon beside it:
//! each figure is followed by its ratio to ISA-L, which is in bold if it misses its aim.
//! Decoding rebuilds the first t columns whole, so both codecs read and write the same amounts.
//! The codecs take turns in short samples, so that a busy machine slows both alike.

use std::time::{Duration, Instant};

use memmap2::MmapMut;
use peelfs::code::{Cell, Code, Target};

/// Data columns, lost columns, and the ratios to ISA-L that encoding and decoding aim for in cache.
const SHAPES: [(usize, usize, Option<[f64; 2]>); 4] =
    [(4, 2, Some([1.0, 0.9])), (8, 2, Some([0.9, 0.9])), (8, 3, Some([0.8, 0.8])), (2, 3, None)];
/// Splits into whole cache lines at every shape's number of rows. At 4+2 a cell is five whole
/// pages, which is the worst case for peelfs: all 18 cells compete for the same cache sets.
const COLUMN: usize = 60 << 10;
/// Runs "from memory" go round this much, which is more than any cache holds.
const MEMORY: usize = 512 << 20;
/// Space for the inputs and outputs of one run.
const STRIPE: usize = 12 * COLUMN;
const RUNS_PER_SAMPLE: usize = 128;
const TRIALS: usize = 31;
const TIME_PER_CASE: Duration = Duration::from_millis(1500);

type Run = Box<dyn Fn(&[&[u8]], &mut [&mut [u8]])>;

/// One encoding or decoding, over slices of `len` bytes.
struct Job {
    len: usize,
    inputs: usize,
    outputs: usize,
    run: Run,
}

impl Job {
    /// Times runs over the stripes that start at `starts`.
    fn sample(&self, memory: &mut [u8], starts: impl Iterator<Item = usize>) -> Duration {
        let began = Instant::now();
        for start in starts.take(RUNS_PER_SAMPLE) {
            let (inputs, rest) = memory[start..][..STRIPE].split_at_mut(self.inputs * self.len);
            let inputs: Vec<&[u8]> = inputs.chunks(self.len).collect();
            let mut outputs: Vec<_> = rest.chunks_mut(self.len).take(self.outputs).collect();
            (self.run)(&inputs, &mut outputs);
        }
        began.elapsed()
    }
}

/// The encoder and the decoder.
fn peelfs(code: &Code, k: usize) -> [Job; 2] {
    let cells = |columns| {
        let column = |column| (0..code.height(column)).map(move |row| Cell { column, row });
        (0..columns).flat_map(column)
    };
    let len = k * COLUMN / code.fragments();
    let lost: Vec<Cell> = cells(code.tolerate()).collect();
    let wanted: Vec<Target> = lost.iter().copied().map(Target::Cell).collect();
    let encoder = code.encoder(None);
    let decoder = code.plan(&lost, &wanted).expect("the code tolerates this");
    let sums = cells(code.width()).filter(|&cell| code.cell(cell).len() > 1);
    let encode = (code.fragments(), sums.count(), encoder);
    let decode = (decoder.reads().len(), lost.len(), decoder);
    [encode, decode].map(|(inputs, outputs, plan)| Job {
        len,
        inputs,
        outputs,
        run: Box::new(move |inputs, outputs| plan.run(inputs, outputs)),
    })
}

/// Reed-Solomon multiplies k columns by a t × k matrix either way, so one job stands for both
/// encoding and decoding. ISA-L picks GFNI where the CPU has it.
#[cfg(feature = "bench-isa-l")]
fn isa_l(k: usize, t: usize) -> Option<Job> {
    use erasure_isa_l_sys::{ec_encode_data, ec_init_tables, gf_gen_cauchy1_matrix};

    let (mut matrix, mut tables) = (vec![0; (k + t) * k], vec![0; 32 * k * t]);
    let (sources, rows) = (k as i32, t as i32);
    // SAFETY: both buffers have the sizes that ISA-L documents.
    unsafe {
        gf_gen_cauchy1_matrix(matrix.as_mut_ptr(), sources + rows, sources);
        ec_init_tables(sources, rows, matrix[k * k..].as_mut_ptr(), tables.as_mut_ptr());
    }
    let run: Run = Box::new(move |inputs, outputs| {
        let mut inputs: Vec<_> = inputs.iter().map(|i| i.as_ptr().cast_mut()).collect();
        let mut outputs: Vec<_> = outputs.iter_mut().map(|o| o.as_mut_ptr()).collect();
        let (tables, from, to) = (tables.as_ptr(), inputs.as_mut_ptr(), outputs.as_mut_ptr());
        // SAFETY: `Job::sample` passes k inputs and t outputs of COLUMN bytes, and ISA-L writes
        // only to the outputs.
        unsafe { ec_encode_data(COLUMN as i32, sources, rows, tables.cast_mut(), from, to) }
    });
    Some(Job { len: COLUMN, inputs: k, outputs: t, run })
}

#[cfg(not(feature = "bench-isa-l"))]
fn isa_l(_: usize, _: usize) -> Option<Job> {
    None
}

/// Each job's time: the median over the trials of its best sample in each.
///
/// A trial in cache stays on one stripe. Where that lies in memory decides which lines evict each
/// other, and can move the result by a third, so every trial takes another.
fn race(jobs: &[&Job], memory: &mut [u8], in_cache: bool) -> Vec<Duration> {
    let mut everywhere = (0..MEMORY / STRIPE).map(|stripe| stripe * STRIPE).cycle();
    let mut trials = vec![[Duration::MAX; TRIALS]; jobs.len()];
    let began = Instant::now();
    while began.elapsed() < TIME_PER_CASE {
        for trial in 0..TRIALS {
            for (job, best) in jobs.iter().zip(&mut trials) {
                let time = match in_cache {
                    true => job.sample(memory, std::iter::repeat(trial * STRIPE)),
                    false => job.sample(memory, &mut everywhere),
                };
                best[trial] = best[trial].min(time);
            }
        }
    }
    trials.iter_mut().for_each(|times| times.sort());
    trials.iter().map(|times| times[TRIALS / 2]).collect()
}

/// One figure of the table.
fn measure(jobs: &[&Job], k: usize, memory: &mut [u8], in_cache: bool, aim: Option<f64>) -> String {
    let bytes = (k * COLUMN * RUNS_PER_SAMPLE) as f64;
    let times = race(jobs, memory, in_cache).into_iter();
    let rates: Vec<f64> = times.map(|time| bytes / time.as_secs_f64() / 1e9).collect();
    let ours = rates[0];
    match rates.get(1).map(|theirs| ours / theirs) {
        None => format!("{ours:.0}"),
        Some(ratio) if aim.is_some_and(|aim| ratio < aim) => format!("{ours:.0} (**{ratio:.2}×**)"),
        Some(ratio) => format!("{ours:.0} ({ratio:.2}×)"),
    }
}

fn main() {
    // `cargo test --all-targets` runs this too, unoptimised and without the flag.
    if !std::env::args().any(|arg| arg == "--bench") {
        return println!("codec: skipped; run it with `cargo bench`");
    }
    let mut memory = MmapMut::map_anon(MEMORY).expect("cannot map the buffers");
    fastrand::Rng::with_seed(1).fill(&mut memory);
    println!(
        "| shape | code | encode, in cache | decode, in cache | aims in cache \
         | encode, from memory | decode, from memory |"
    );
    println!("|---|---|--:|--:|---|--:|--:|");
    for (k, t, aims) in SHAPES {
        let code = Code::auto(k + t, t).expect("a small code");
        let (ours, rival) = (peelfs(&code, k), isa_l(k, t));
        let mut figures = |in_cache: bool| {
            let figures = [0, 1].map(|work| {
                let jobs: Vec<&Job> = [&ours[work]].into_iter().chain(&rival).collect();
                let aim = aims.filter(|_| in_cache).map(|aims| aims[work]);
                measure(&jobs, k, &mut memory, in_cache, aim)
            });
            figures.join(" | ")
        };
        let (cached, uncached) = (figures(true), figures(false));
        let aims = aims.map_or(String::new(), |[encode, decode]| format!("{encode}×, {decode}×"));
        println!("| {k}+{t} | `{}` | {cached} | {aims} | {uncached} |", code.name());
    }
}
