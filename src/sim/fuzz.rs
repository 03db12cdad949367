//! Feeding parsers damaged input: they must not panic, nor allocate far more than they were given.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use fastrand::Rng;

thread_local! {
    static LARGEST: Cell<usize> = const { Cell::new(0) };
}

/// Notes each thread's largest request.
struct Watched;

#[global_allocator]
static ALLOCATOR: Watched = Watched;

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        // SAFETY: the caller's promises are the system allocator's.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the pointer came from the system allocator, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let at = rng.usize(..=bytes.len());
    let end = bytes.len().min(at + rng.usize(1..9));
    match rng.u8(..6) {
        0 => bytes.truncate(at),
        1 => drop(bytes.drain(at..end)),
        2 => drop(bytes.splice(at..at, (0..rng.u8(1..10)).map(|_| 0xff).chain([1]))),
        3 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
        4 => rng.fill(&mut bytes[at..end]),
        _ => bytes[at..end].iter_mut().take(1).for_each(|byte| *byte ^= 1 << rng.u8(..8)),
    }
}

/// How many mutations a test tries. `PEELFS_FUZZ_ROUNDS` sets it.
pub fn rounds() -> usize {
    std::env::var("PEELFS_FUZZ_ROUNDS").map_or(20_000, |n| n.parse().expect("a count"))
}

/// Runs `parse` on mutations of a sample. It returns whether it accepted them, and must accept the
/// sample and refuse some of the rest.
pub fn fuzz(sample: &[u8], mut parse: impl FnMut(&[u8]) -> bool) {
    assert!(parse(sample), "the sample itself is refused");
    let (mut rng, mut refused) = (Rng::with_seed(1), 0);
    for _ in 0..rounds() {
        let mut bytes = sample.to_vec();
        (0..rng.u8(1..5)).for_each(|_| mutate(&mut rng, &mut bytes));
        LARGEST.set(0);
        refused += usize::from(!parse(&bytes));
        assert!(
            LARGEST.get() <= (1 << 20) + 256 * bytes.len(),
            "a runaway allocation for {bytes:?}"
        );
    }
    assert!(refused > 0);
}
