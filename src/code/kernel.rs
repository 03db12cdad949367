//! The executor: runs a list of XORs tile by tile, with vectors chosen at run time.
//!
//! All `unsafe` of the library is here. It rests on what [`Program::push`] checks (every slot
//! exists, no input is written, nothing is read before it is written) and on what
//! [`Program::run`] checks (every buffer has the same length).

#[cfg(target_arch = "aarch64")]
use std::arch::aarch64::{uint8x16_t, veorq_u8};
#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{__m256i, __m512i, _mm256_xor_si256, _mm512_xor_si512};

/// Every XOR runs over this many bytes before the next bytes are touched, so that a buffer which
/// is used again is still in cache. The size is the one that measured best: cells tend to lie
/// whole pages apart, and shorter tiles of them all compete for the same few cache sets.
const TILE: usize = 2048;

/// Vectors summed at once, in registers. Fewer suit data that comes from memory, since the
/// sources are then fetched side by side, and more suit data in cache. This measured well for both.
const BLOCK: usize = 8;

/// Each number of sources up to this has its own unrolled loop. Longer sums go in several passes.
const MAX_SOURCES: usize = 8;

/// XORs between *slots*, which number the inputs, then the outputs, then scratch tiles.
#[derive(Debug)]
pub(super) struct Program {
    inputs: usize,
    outputs: usize,
    /// Each slot's state after the XORs so far.
    states: Vec<State>,
    /// Whether an XOR reads a slot that an earlier one read or wrote. If none does, tiles would
    /// keep nothing in cache, and only cut short the runs that the processor fetches ahead in.
    reuses: bool,
    /// Each XOR's target slot and number of sources.
    xors: Vec<(u32, u32)>,
    sources: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    /// An output or scratch tile that has not been written.
    Empty,
    /// An input that has not been read.
    Unread,
    /// It holds a value, and has been read or written.
    Used,
}

/// A cache line of scratch space.
#[repr(align(64))]
struct Line(#[expect(dead_code, reason = "reached through pointers")] [u8; 64]);

impl Program {
    pub fn new(inputs: usize, outputs: usize) -> Program {
        let mut states = vec![State::Empty; inputs + outputs];
        states[..inputs].fill(State::Unread);
        Program { inputs, outputs, states, reuses: false, xors: Vec::new(), sources: Vec::new() }
    }

    pub fn add_scratch(&mut self) -> usize {
        self.states.push(State::Empty);
        self.states.len() - 1
    }

    /// Appends "`target` becomes the XOR of `sources`".
    pub fn push(&mut self, target: usize, sources: &[usize]) {
        assert!(target >= self.inputs && !sources.is_empty());
        assert!(sources.iter().all(|&slot| self.states[slot] != State::Empty && slot != target));
        self.states[target] = State::Used;
        let narrow = |n: usize| u32::try_from(n).expect("a plan has under 2^32 slots");
        let mut append = |sources: &[usize]| {
            for &slot in sources {
                self.reuses |= self.states[slot] == State::Used;
                self.states[slot] = State::Used;
            }
            self.xors.push((narrow(target), narrow(sources.len())));
            self.sources.extend(sources.iter().copied().map(narrow));
        };
        let (first, rest) = sources.split_at(sources.len().min(MAX_SOURCES));
        append(first);
        for more in rest.chunks(MAX_SOURCES - 1) {
            append(&[&[target], more].concat());
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.states[..]) + size_of_val(&self.xors[..]) + size_of_val(&self.sources[..])
    }

    /// How many of `len` bytes go through all the XORs at a time. It is never zero.
    fn tile(&self, len: usize) -> usize {
        if self.reuses { len.clamp(1, TILE) } else { len.max(1) }
    }

    pub fn run(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(inputs.len(), self.inputs, "wrong number of inputs");
        assert_eq!(outputs.len(), self.outputs, "wrong number of outputs");
        let Some(len) = outputs.first().map(|output| output.len()) else {
            return;
        };
        assert!(
            inputs.iter().all(|i| i.len() == len) && outputs.iter().all(|o| o.len() == len),
            "inputs and outputs differ in length"
        );
        let tiles = self.states.len() - self.inputs - self.outputs;
        let lines = self.tile(len).div_ceil(size_of::<Line>());
        let mut scratch = Box::<[Line]>::new_uninit_slice(tiles * lines);
        let mut slots = Vec::with_capacity(self.states.len());
        slots.extend(inputs.iter().map(|input| input.as_ptr().cast_mut()));
        slots.extend(outputs.iter_mut().map(|output| output.as_mut_ptr()));
        slots.extend(scratch.chunks_mut(lines).map(|t| t.as_mut_ptr().cast::<u8>()));
        // SAFETY: `slots` is as `execute` needs it, by the checks above. A `Kernel` is only made
        // for instructions that this CPU has.
        unsafe { (kernel.0)(self, &mut slots, len) }
    }
}

/// [`execute`], compiled for one instruction set that this CPU has.
#[derive(Clone, Copy)]
pub(super) struct Kernel(unsafe fn(&Program, &mut [*mut u8], usize));

impl Kernel {
    const PORTABLE: Kernel = Kernel(execute::<u64>);

    pub fn best() -> Kernel {
        Kernel::accelerated().next().unwrap_or(Kernel::PORTABLE)
    }

    /// Fastest first.
    fn accelerated() -> impl Iterator<Item = Kernel> {
        let kernels: [Option<Kernel>; _] = [
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("avx512f").then_some(Kernel(avx512)),
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("avx2").then_some(Kernel(avx2)),
            #[cfg(target_arch = "aarch64")]
            std::arch::is_aarch64_feature_detected!("neon").then_some(Kernel(neon)),
        ];
        kernels.into_iter().flatten()
    }
}

/// A register's worth of bytes.
trait Vector: Copy {
    /// # Safety
    /// The CPU must have the instructions for this type.
    unsafe fn xor(self, other: Self) -> Self;
}

macro_rules! integer_vectors {
    ($($integer:ty),*) => {$(
        impl Vector for $integer {
            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                self ^ other
            }
        }
    )*};
}

integer_vectors!(u8, u64);

macro_rules! simd_kernel {
    ($name:ident, $arch:literal, $feature:literal, $vector:ty, $xor:ident) => {
        #[cfg(target_arch = $arch)]
        impl Vector for $vector {
            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the instruction set.
                unsafe { $xor(self, other) }
            }
        }

        #[cfg(target_arch = $arch)]
        #[target_feature(enable = $feature)]
        unsafe fn $name(program: &Program, slots: &mut [*mut u8], len: usize) {
            // SAFETY: the caller keeps the contract of `execute`.
            unsafe { execute::<$vector>(program, slots, len) }
        }
    };
}

simd_kernel!(avx512, "x86_64", "avx512f", __m512i, _mm512_xor_si512);
simd_kernel!(avx2, "x86_64", "avx2", __m256i, _mm256_xor_si256);
simd_kernel!(neon, "aarch64", "neon", uint8x16_t, veorq_u8);

/// Runs the program over `len` bytes.
///
/// # Safety
/// `slots` holds a pointer for each of the program's slots: to `len` readable bytes for an input,
/// to `len` writable bytes for an output, and to `program.tile(len)` writable bytes for scratch.
/// The CPU supports `V`.
#[inline(always)]
unsafe fn execute<V: Vector>(program: &Program, slots: &mut [*mut u8], len: usize) {
    let tile = program.tile(len);
    for start in (0..len).step_by(tile) {
        if start > 0 {
            for buffer in &mut slots[..program.inputs + program.outputs] {
                *buffer = buffer.wrapping_add(tile);
            }
        }
        let end = tile.min(len - start);
        let mut rest = &program.sources[..];
        for &(target, count) in &program.xors {
            let (sources, later) = rest.split_at(count as usize);
            rest = later;
            let target = slots[target as usize];
            // SAFETY: each pointer has `end` bytes left, and `push` saw to it that the sources
            // are written and that the target is no input.
            unsafe {
                match count {
                    1 => xor::<V, 1>(target, sources, slots, end),
                    2 => xor::<V, 2>(target, sources, slots, end),
                    3 => xor::<V, 3>(target, sources, slots, end),
                    4 => xor::<V, 4>(target, sources, slots, end),
                    5 => xor::<V, 5>(target, sources, slots, end),
                    6 => xor::<V, 6>(target, sources, slots, end),
                    7 => xor::<V, 7>(target, sources, slots, end),
                    _ => xor::<V, MAX_SOURCES>(target, sources, slots, end),
                }
            }
        }
    }
}

/// XORs `end` bytes of `K` sources into `target`, in the largest blocks that fit.
///
/// # Safety
/// So many bytes of the sources are readable, and of `target` writable. The CPU supports `V`.
#[inline(always)]
unsafe fn xor<V: Vector, const K: usize>(
    target: *mut u8,
    sources: &[u32],
    slots: &[*mut u8],
    end: usize,
) {
    let sources: [_; K] = std::array::from_fn(|i| slots[sources[i] as usize]);
    // SAFETY: the contract is the caller's.
    unsafe {
        let at = blocks::<V, BLOCK, K>(target, sources, 0, end);
        let at = blocks::<V, 4, K>(target, sources, at, end);
        let at = blocks::<V, 1, K>(target, sources, at, end);
        let at = blocks::<u64, 1, K>(target, sources, at, end);
        blocks::<u8, 1, K>(target, sources, at, end);
    }
}

/// XORs as many blocks of `N` vectors as fit in `at..end`, and returns where it stopped.
///
/// # Safety
/// As for [`xor`].
#[inline(always)]
unsafe fn blocks<V: Vector, const N: usize, const K: usize>(
    target: *mut u8,
    sources: [*mut u8; K],
    mut at: usize,
    end: usize,
) -> usize {
    while end - at >= size_of::<[V; N]>() {
        // SAFETY: the block lies within `at..end`, and is read and written unaligned.
        unsafe {
            let load = |source: *mut u8, i| source.add(at).cast::<V>().add(i).read_unaligned();
            let mut sum: [V; N] = std::array::from_fn(|i| load(sources[0], i));
            for &source in &sources[1..] {
                for (i, vector) in sum.iter_mut().enumerate() {
                    *vector = vector.xor(load(source, i));
                }
            }
            for (i, &vector) in sum.iter().enumerate() {
                target.add(at).cast::<V>().add(i).write_unaligned(vector);
            }
        }
        at += size_of::<[V; N]>();
    }
    at
}

#[cfg(test)]
mod tests;
