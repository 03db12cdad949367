//! Each kernel against XOR done byte by byte.

use super::*;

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

#[test]
#[should_panic(expected = "differ in length")]
fn a_short_input_is_refused() {
    let mut program = Program::new(1, 1);
    program.push(1, &[0]);
    program.run(Kernel::best(), &[&[0; 7]], &mut [&mut [0; 8]]);
}
