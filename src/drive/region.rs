//! Anonymous memory that can be cut into pieces, each of which is given back by itself.

use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};

/// A region can be cut at multiples of this, which every system's page size divides.
pub(super) const CUT: usize = 64 << 10;

/// Invariant: it is the only owner of the mapping from `start` for `len` bytes, and `start` is on a
/// boundary of the system's pages.
pub(super) struct Region {
    start: *mut u8,
    len: usize,
}

// SAFETY: It owns its bytes as a `Box` does, and they belong to no thread.
unsafe impl Send for Region {}
// SAFETY: A shared reference gives no way to change them.
unsafe impl Sync for Region {}

impl Region {
    /// It gets huge pages where it spans any and the system has them. Those are quicker to touch for
    /// the first time, to pin for direct I/O, and to copy.
    pub fn new(len: usize) -> Self {
        let mut map = MmapMut::map_anon(len).expect("out of memory");
        drop(map.advise(Advice::HugePage));

        let start = map.as_mut_ptr();
        std::mem::forget(map);
        Self { start, len }
    }

    /// Takes `len` bytes off its front, if it has as many. That has to be a multiple of [`CUT`].
    pub fn cut_front(&mut self, len: usize) -> Option<Self> {
        assert!(len.is_multiple_of(CUT), "a region was cut inside a page");
        self.len = self.len.checked_sub(len)?;
        let start = self.start;
        self.start = start.wrapping_add(len);
        Some(Self { start, len })
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.len > 0 {
            // SAFETY: Nothing else refers to these pages, by the invariant.
            unsafe { libc::munmap(self.start.cast(), self.len) };
        }
    }
}

impl Deref for Region {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: The bytes are mapped and initialised, by the invariant.
        unsafe { std::slice::from_raw_parts(self.start, self.len) }
    }
}

impl DerefMut for Region {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: As for `deref`, and no other region has any of them.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.len) }
    }
}

#[test]
fn pieces_have_bytes_of_their_own_and_outlive_each_other() {
    let mut rest = Region::new(3 * CUT);
    let [mut first, mut second] = [CUT, 2 * CUT].map(|len| rest.cut_front(len).unwrap());
    assert!(rest.is_empty() && rest.cut_front(CUT).is_none());

    second.fill(2);
    first.fill(1);
    drop((rest, first));
    assert!(second[..] == [2; 2 * CUT]);
}
