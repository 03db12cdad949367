//! The counters that hand out inode numbers, cookies and block numbers.

use std::ops::Range;

use super::attr::{Ino, ROOT};
use super::snapshot::SnapshotCounters;
use crate::wire::{self, Put, Reader};

/// Lower cookies are left for `.` and `..`.
pub const FIRST_COOKIE: u64 = 3;
/// No real pool counts this far. Refusing more on load means that counting on cannot overflow.
const MAX_LOADED: u64 = i64::MAX as u64;
/// It stands in for the snapshot counters, which never begin with it.
const NO_SNAPSHOTS: u8 = 0;

/// The next unused number of each kind, and the count of files. Every commit record holds them.
///
/// Invariant: no number is used twice. The counters only rise, except that a failed transaction
/// puts them back together with everything that used its numbers.
#[derive(Clone, Copy, Debug)]
pub struct Counters {
    next_ino: u64,
    next_cookie: u64,
    next_block: u64,
    files: u64,
    bytes_saved: u64,
    snapshots: SnapshotCounters,
}

impl Counters {
    /// The counters of a pool that does not even have a root directory yet.
    pub fn new() -> Self {
        Self {
            next_ino: ROOT.0,
            next_cookie: FIRST_COOKIE,
            next_block: 0,
            files: 0,
            bytes_saved: 0,
            snapshots: SnapshotCounters::default(),
        }
    }

    pub fn decode(from: &mut Reader) -> wire::Result<Self> {
        let mut counter = || {
            let number = from.number()?;
            from.require(number <= MAX_LOADED).map(|()| number)
        };
        Ok(Self {
            next_ino: counter()?,
            next_cookie: counter()?,
            next_block: counter()?,
            files: counter()?,
            bytes_saved: 0,
            snapshots: SnapshotCounters::default(),
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        for number in [self.next_ino, self.next_cookie, self.next_block, self.files] {
            out.number(number);
        }
    }

    /// The counters that need feature bits come at the very end of the root, if they are there at all.
    pub fn decode_tail(&mut self, from: &mut Reader) -> wire::Result<()> {
        if from.rest().first() == Some(&NO_SNAPSHOTS) {
            from.take(1)?;
        } else {
            self.snapshots = SnapshotCounters::get(from)?;
        }
        self.bytes_saved = if from.rest().is_empty() { 0 } else { from.number()? };
        Ok(())
    }

    pub fn encode_tail(&self, out: &mut Vec<u8>) {
        self.snapshots.put(out);
        if self.bytes_saved > 0 {
            out.extend((self.snapshots.last_number == 0).then_some(NO_SNAPSHOTS));
            out.number(self.bytes_saved);
        }
    }

    pub fn snapshots(&self) -> &SnapshotCounters {
        &self.snapshots
    }

    pub fn snapshots_mut(&mut self) -> &mut SnapshotCounters {
        &mut self.snapshots
    }

    /// By how much the stored file data is shorter than it would be without compression.
    pub fn bytes_saved(&self) -> u64 {
        self.bytes_saved
    }

    /// This is only reported too, so a wrong count is no reason to stop.
    pub fn change_bytes_saved(&mut self, from: u64, to: u64) {
        self.bytes_saved = self.bytes_saved.saturating_add(to).saturating_sub(from);
    }

    pub fn next_ino(&self) -> Ino {
        Ino(self.next_ino)
    }

    /// Has new files numbered from `next` on at the least, since a stream has brought lower numbers.
    pub fn skip_inos_below(&mut self, next: Ino) {
        self.next_ino = self.next_ino.max(next.0);
    }

    pub fn next_cookie(&self) -> u64 {
        self.next_cookie
    }

    pub fn next_block(&self) -> u64 {
        self.next_block
    }

    /// How many inodes there are, orphans included.
    pub fn files(&self) -> u64 {
        self.files
    }

    /// Counts a new file, and returns its number.
    pub fn add_file(&mut self) -> Ino {
        self.count_file();
        Ino(take(&mut self.next_ino, 1).start)
    }

    /// Counts a file that comes with its number, from a snapshot or a stream.
    pub fn count_file(&mut self) {
        self.files += 1;
    }

    /// The count of files is only reported, so a wrong one is no reason to stop.
    pub fn remove_file(&mut self) {
        self.files = self.files.saturating_sub(1);
    }

    /// Corrects the count of files, after inodes have been lost.
    pub fn set_files(&mut self, files: u64) {
        self.files = files;
    }

    pub fn take_cookie(&mut self) -> u64 {
        take(&mut self.next_cookie, 1).start
    }

    /// Takes one block number for each of `len` bytes.
    pub fn take_block_numbers(&mut self, len: u64) -> Range<u64> {
        take(&mut self.next_block, len)
    }

    /// Panics if these counters would hand out a number that `earlier` had handed out already.
    pub fn assert_follows(&self, earlier: &Self) {
        assert!(
            self.next_ino >= earlier.next_ino
                && self.next_cookie >= earlier.next_cookie
                && self.next_block >= earlier.next_block
                && self.snapshots.last_number >= earlier.snapshots.last_number,
            "numbers would be used twice: the counters went back from {earlier:?} to {self:?}"
        );
    }
}

fn take(counter: &mut u64, count: u64) -> Range<u64> {
    let start = *counter;
    *counter = start.checked_add(count).expect("numbers would be used twice: a counter overflowed");
    start..*counter
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "numbers would be used twice")]
    fn counters_may_not_go_back() {
        let mut committed = Counters::new();
        committed.take_block_numbers(1);
        Counters::new().assert_follows(&committed);
    }

    #[test]
    fn a_counter_that_could_overflow_is_damage() {
        let mut bytes = Vec::new();
        Counters { next_block: u64::MAX, ..Counters::new() }.encode(&mut bytes);
        assert!(Counters::decode(&mut Reader::new(&bytes, "counters")).is_err());
    }
}
