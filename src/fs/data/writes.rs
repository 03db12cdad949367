//! What the latest writes tell of those to come.

use std::collections::VecDeque;

use crate::fs::format::Ino;

/// How many writes are remembered. It is enough for one from each of several writers.
const REMEMBERED: usize = 32;
/// A streak is kept up only while other writes come to less than one part in this many of it.
const STREAK_SHARE: usize = 4;

/// A place in a file. Places sort by file, and then by offset.
pub type Place = (Ino, u64);

/// The latest writes to all files. They affect only the order of flushing.
#[derive(Default)]
pub struct RecentWrites {
    /// Where each ended, and how long it was. The newest comes first.
    ends: VecDeque<(Place, usize)>,
    streak: Option<Streak>,
}

/// Writes that follow each other in one file, with little else between them.
struct Streak {
    end: Place,
    /// Their bytes since the file was last flushed, less a penalty for the other writes.
    bytes: usize,
}

impl RecentWrites {
    pub fn record(&mut self, (ino, offset): Place, len: usize) {
        let end = (ino, offset + len as u64);
        self.ends.truncate(REMEMBERED - 1);
        self.ends.push_front((end, len));

        match &mut self.streak {
            Some(streak) if streak.end == (ino, offset) => {
                *streak = Streak { end, bytes: streak.bytes + len }
            }
            Some(streak) if streak.bytes > STREAK_SHARE * len => streak.bytes -= STREAK_SHARE * len,
            _ => self.streak = Some(Streak { end, bytes: len }),
        }
    }

    /// Where the latest writes ended, as far back as `bytes`. Their writers may go on from there.
    pub fn ends_within(&self, bytes: usize) -> Vec<Place> {
        let ends = self.ends.iter().scan(0, |since, &(end, len)| {
            (std::mem::replace(since, *since + len) < bytes).then_some(end)
        });
        ends.collect()
    }

    /// How many bytes have been written to a file in order, while little else was written.
    pub fn streak_of(&self, ino: Ino) -> usize {
        self.streak.as_ref().filter(|streak| streak.end.0 == ino).map_or(0, |streak| streak.bytes)
    }

    pub fn record_flush(&mut self, ino: Ino) {
        if let Some(streak) = self.streak.as_mut().filter(|streak| streak.end.0 == ino) {
            streak.bytes = 0;
        }
    }
}
