//! Each kernel against XOR done byte by byte, and how often programs miss a model of a cache.

use std::sync::Arc;

use super::*;
use crate::code::{Cell, Code, Plan, Target};

#[test]
fn the_portable_kernel_is_right() {
    check(Kernel::PORTABLE);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn the_avx2_kernel_is_right() {
    check_if(is_x86_feature_detected!("avx2"), "AVX2", Kernel(avx2));
}

#[test]
#[cfg(target_arch = "x86_64")]
fn the_avx512_kernel_is_right() {
    check_if(is_x86_feature_detected!("avx512f"), "AVX-512", Kernel(avx512));
}

#[test]
#[cfg(target_arch = "aarch64")]
fn the_neon_kernel_is_right() {
    check_if(std::arch::is_aarch64_feature_detected!("neon"), "NEON", Kernel(neon));
}

/// On a processor without the instructions, tells `scripts/test` that the test is left out, in
/// the way of tests/mounted/harness/needs.rs. That is no failure even in CI, which cannot
/// install them.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn check_if(is_supported: bool, instructions: &str, kernel: Kernel) {
    use std::io::Write;

    if is_supported {
        return check(kernel);
    }

    let thread = std::thread::current();
    let line = format!("{} needs a processor with {instructions}\n", thread.name().unwrap());
    let _ = write!(std::io::stderr(), "left out: {line}");
    if let Some(list) = std::env::var_os("PEELFS_LEFT_OUT") {
        let mut list = std::fs::File::options().append(true).open(list).unwrap();
        list.write_all(line.as_bytes()).unwrap();
    }
}

fn check(kernel: Kernel) {
    matches_bytewise_xor_at_any_length_and_alignment(kernel);
    sums_any_number_of_sources(kernel);
    sums_whole_buffers_when_nothing_is_used_again(kernel);
}

fn matches_bytewise_xor_at_any_length_and_alignment(kernel: Kernel) {
    let mut program = Program::new(3, 3);
    let scratch = program.add_scratch();
    program.push(scratch, &[0, 1]);
    program.push(3, &[scratch, 2]);
    program.push(4, &[3, 0]);
    program.push(5, &[1]);
    let mut rng = fastrand::Rng::with_seed(1);
    for len in (0..1400).chain(TILE - 70..TILE + 70).chain([65_536, 100_003]) {
        let skew = rng.usize(..64);
        let mut data = vec![0; skew + 3 * len];
        rng.fill(&mut data);
        let [a, b, c] = [0, 1, 2].map(|i| &data[skew + i * len..][..len]);
        let expected: [Vec<u8>; 3] = [
            (0..len).map(|i| a[i] ^ b[i] ^ c[i]).collect(),
            (0..len).map(|i| b[i] ^ c[i]).collect(),
            b.to_vec(),
        ];

        let mut buffers = [(); 3].map(|()| vec![0xaa; skew + len + 64]);
        let mut outputs = buffers.each_mut().map(|buffer| &mut buffer[skew..][..len]);
        program.run(kernel, &[a, b, c], &mut outputs);
        for (buffer, expected) in buffers.iter().zip(&expected) {
            let fenced = [&[0xaa; 64][..skew], expected, &[0xaa; 64]].concat();
            assert!(*buffer == fenced, "length {len}, skew {skew}");
        }
    }
}

fn sums_any_number_of_sources(kernel: Kernel) {
    const LEN: usize = 2 * TILE - 1;
    let mut data = vec![0; 3 * MAX_SOURCES * LEN];
    fastrand::Rng::with_seed(2).fill(&mut data);
    for count in 1..=3 * MAX_SOURCES {
        let inputs: Vec<&[u8]> = data.chunks(LEN).take(count).collect();
        let byte = |i| inputs.iter().fold(0, |sum, input: &&[u8]| sum ^ input[i]);
        let mut program = Program::new(count, 1);
        program.push(count, &Vec::from_iter(0..count));

        let mut sum = [0xaa; LEN];
        program.run(kernel, &inputs, &mut [&mut sum]);
        assert!(sum.into_iter().eq((0..LEN).map(byte)), "{count} sources");
    }
}

fn sums_whole_buffers_when_nothing_is_used_again(kernel: Kernel) {
    let mut program = Program::new(4, 2);
    program.push(4, &[0, 2]);
    program.push(5, &[1, 3]);
    for len in [0, 1, TILE + 1, 3 * TILE - 1] {
        assert!(program.tile(len) >= len);
        let mut data = vec![0; 4 * len];
        fastrand::Rng::with_seed(3).fill(&mut data);
        let inputs = [0, 1, 2, 3].map(|i| &data[i * len..][..len]);

        let mut sums = vec![0xaa; 2 * len];
        let (first, second) = sums.split_at_mut(len);
        program.run(kernel, &inputs, &mut [first, second]);
        assert!(sums.into_iter().eq((0..2 * len).map(|i| data[i] ^ data[2 * len + i])), "{len}");
    }
}

#[test]
fn only_a_program_that_uses_a_slot_again_runs_in_tiles() {
    let code = Code::auto(11, 3).unwrap();
    assert_eq!(code.encoder(Some(10)).program.tile(9 * TILE), 9 * TILE);
    assert_eq!(code.encoder(None).program.tile(9 * TILE), TILE);

    // A long sum reads its own target in the second pass.
    let mut long = Program::new(MAX_SOURCES + 1, 1);
    long.push(MAX_SOURCES + 1, &Vec::from_iter(0..=MAX_SOURCES));
    assert_eq!(long.tile(9 * TILE), TILE);
}

/// How often a slot is fetched again, by a cache that holds the `capacity` slots used last.
fn refetches(program: &Program, capacity: usize) -> usize {
    let (mut recent, mut refetches) = (Vec::new(), 0);
    let mut sources = program.sources.iter().copied();
    for &(target, count) in &program.xors {
        for slot in sources.by_ref().take(count as usize).chain([target]) {
            if let Some(age) = recent.iter().position(|&other| other == slot) {
                recent.remove(age);
                refetches += usize::from(age >= capacity);
            }
            recent.insert(0, slot);
        }
    }
    refetches
}

/// The encoder of all columns, and the plan that rebuilds the first `t`.
fn whole_stripe_plans(n: usize, t: usize) -> [Arc<Plan>; 2] {
    let code = Code::auto(n, t).unwrap();
    let cells = |column| (0..code.height(column)).map(move |row| Cell { column, row });
    let lost: Vec<Cell> = (0..t).flat_map(cells).collect();
    let wanted: Vec<Target> = lost.iter().copied().map(Target::Cell).collect();
    [code.encoder(None), code.plan(&lost, &wanted).unwrap()]
}

#[test]
fn four_plus_two_finds_most_second_reads_in_one_cache_set() {
    // Twelve reads are second reads.
    for plan in whole_stripe_plans(6, 2) {
        assert!(refetches(&plan.program, 8) <= 4);
    }
}

#[test]
fn a_shift_code_works_on_a_few_rows_at_a_time() {
    // A thousand reads are second or third reads. The cache holds an eighth of the stripe.
    for plan in whole_stripe_plans(11, 3) {
        let refetches = refetches(&plan.program, 88);
        assert!(refetches <= 50, "{refetches}");
    }
}

#[test]
#[should_panic(expected = "differ in length")]
fn a_short_input_is_refused() {
    let mut program = Program::new(1, 1);
    program.push(1, &[0]);
    program.run(Kernel::best(), &[&[0; 7]], &mut [&mut [0; 8]]);
}
