//! Counting what a drive's reads would cost a disk.

use std::ops::Range;

/// A disk reads on by itself, so a read that begins this little beyond the last needs no seek.
const BUFFER: usize = 1 << 20;

/// It takes each file to lie in one piece, far from all others.
#[derive(Default)]
pub struct Arm {
    /// The file of the last read, and the offset at which that ended.
    place: (String, usize),
    pub seeks: usize,
    pub bytes_read: usize,
}

impl Arm {
    pub(super) fn read(&mut self, name: &str, bytes: Range<usize>) {
        let (file, end) = &mut self.place;
        let is_near = file == name && (*end..=*end + BUFFER).contains(&bytes.start);
        self.seeks += usize::from(!is_near);
        self.bytes_read += bytes.len();

        name.clone_into(file);
        *end = bytes.end;
    }
}
