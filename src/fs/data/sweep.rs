//! When a stripe is due, and which buffered bytes go into it.
//!
//! A seek costs a disk as much as reading two stripes, so a file should lie in the log in long runs.
//! Flushing therefore *sweeps* the buffer in the order of files and offsets: each stripe begins where
//! the last one ended. The sweep waits until the buffer is full, unless waiting could gain nothing.
//!
//! - A lone sequential writer stays just ahead of the sweep, and each stripe leaves once it is full.
//! - Several writers take turns. A turn lasts until less than a stripe is left of that file, and
//!   meanwhile the others collect several stripes each.
//! - A file that is written out of order leaves in sorted runs. Those are about twice as long as the
//!   buffer, because what arrives ahead of the sweep still joins the current run.

use super::buffer::{Chunk, WriteBuffer};
use super::writes::Place;
use crate::fs::format::Ino;

/// The limit on the buffer, however much the drives' ballast could take.
const MAX_BUFFERED_BYTES: usize = 48 << 20;
/// A sequential writer counts as alone once it has written this many stripes without company.
const LONE_STRIPES: usize = 2;

/// Which buffered bytes to put in the next stripe.
#[derive(Clone, Copy)]
pub struct FlushRequest {
    max_bytes: usize,
    /// Writers within this many of the latest bytes are expected to go on.
    horizon: usize,
}

impl FlushRequest {
    /// The stripe that is due after a write to a file, if any is.
    pub fn due(buffer: &WriteBuffer, written: Ino, stripe_bytes: usize) -> Option<Self> {
        let limit = Self::limit(buffer, stripe_bytes);
        let has_stripe = buffer.bytes_of(written) >= stripe_bytes;
        let is_alone =
            has_stripe && buffer.recent().streak_of(written) >= LONE_STRIPES * stripe_bytes;

        // Only an empty buffer is sure to have let go of the memory of overwritten bytes.
        if is_alone || buffer.overwritten() > limit {
            return Some(Self::everything(buffer));
        }

        let continues = |end: Place| end.0 == written && buffer.holds(end, stripe_bytes);
        let has_turn = has_stripe && buffer.flushed_to().is_some_and(continues);
        (has_turn || buffer.cost() > limit)
            .then(|| Self { max_bytes: buffer.bytes(), horizon: limit / 2 })
    }

    /// The [cost](WriteBuffer::cost) above which a stripe is due, whoever has written.
    ///
    /// It stays clear of the backlog, at which every writer has to wait until the buffer is empty.
    pub fn limit(buffer: &WriteBuffer, stripe_bytes: usize) -> usize {
        let clear_of_backlog = buffer.backlog().map_or(usize::MAX, |backlog| backlog / 4 * 3);
        clear_of_backlog.max(stripe_bytes).min(MAX_BUFFERED_BYTES)
    }

    /// Keeps nothing back.
    pub fn everything(buffer: &WriteBuffer) -> Self {
        Self { max_bytes: buffer.bytes(), horizon: 0 }
    }

    pub(super) fn max_bytes(self) -> usize {
        self.max_bytes
    }

    /// The next `len` bytes of the sweep. It passes over the short runs that their writers are still
    /// adding to, provided that the others fill the stripe.
    pub(super) fn choose(self, buffer: &WriteBuffer, len: usize) -> Vec<(Ino, Chunk)> {
        let growing = buffer.recent().ends_within(self.horizon);
        let (chunks, missing) = next_chunks(buffer, len, &growing);
        if missing == 0 { chunks } else { next_chunks(buffer, len, &[]).0 }
    }
}

/// Up to `len` bytes of the sweep, without the runs shorter than that which end at a place in
/// `growing`. Also returns how many bytes are missing.
fn next_chunks(buffer: &WriteBuffer, len: usize, growing: &[Place]) -> (Vec<(Ino, Chunk)>, usize) {
    let (mut chosen, mut missing) = (Vec::new(), len);
    let mut sweep = buffer.sweep().peekable();
    let mut run = Vec::new();

    while missing > 0
        && let Some(&((ino, start), _)) = sweep.peek()
    {
        let mut end = start;
        while end - start < len as u64
            && let Some((_, bytes)) = sweep.next_if(|&(place, _)| place == (ino, end))
        {
            run.push((end, bytes));
            end += bytes.len() as u64;
        }
        if end - start < len as u64 && growing.contains(&(ino, end)) {
            run.clear();
        }

        for (offset, bytes) in run.drain(..) {
            let taken = bytes.len().min(missing);
            chosen
                .extend((taken > 0).then(|| (ino, Chunk { offset, bytes: bytes.slice(..taken) })));
            missing -= taken;
        }
    }
    (chosen, missing)
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use bytes::Bytes;

    use super::*;

    const MIB: u64 = 1 << 20;
    /// A full stripe of a 4+2 pool, and its backlog on drives of 2.5 GiB.
    const STRIPE: usize = 3_133_440;
    const BACKLOG: usize = 51 << 20;

    /// A buffer, and the stripes that have left it.
    struct Log {
        buffer: WriteBuffer,
        stripes: Vec<Vec<(Ino, Range<u64>)>>,
        most_buffered: usize,
    }

    impl Log {
        fn new() -> Self {
            let mut buffer = WriteBuffer::default();
            buffer.set_backlog(BACKLOG);
            Self { buffer, stripes: Vec::new(), most_buffered: 0 }
        }

        fn write(&mut self, ino: u64, offset: u64, len: u64) {
            static ZEROS: [u8; MIB as usize] = [0; MIB as usize];
            let bytes = Bytes::from_static(&ZEROS[..len as usize]);
            self.buffer.insert(Ino(ino), Chunk { offset, bytes });
            self.most_buffered = self.most_buffered.max(self.buffer.cost());

            while let Some(request) = FlushRequest::due(&self.buffer, Ino(ino), STRIPE) {
                self.flush(request);
            }
        }

        fn flush(&mut self, request: FlushRequest) {
            let chunks = request.choose(&self.buffer, request.max_bytes().min(STRIPE));
            for (ino, chunk) in &chunks {
                self.buffer.remove_flushed(*ino, &chunk.offsets());
            }
            self.stripes.push(chunks.iter().map(|(ino, chunk)| (*ino, chunk.offsets())).collect());
        }

        /// Empties the buffer, and returns the stretches that are consecutive in a file and the log.
        fn finish(&mut self) -> Vec<(Ino, Range<u64>)> {
            while !self.buffer.is_empty() {
                self.flush(FlushRequest::everything(&self.buffer));
            }
            assert!(self.most_buffered < BACKLOG);

            let mut runs = self.stripes.concat();
            runs.dedup_by(|(ino, next), (run_ino, run)| {
                let follows = ino == run_ino && run.end == next.start;
                run.end = if follows { next.end } else { run.end };
                follows
            });
            runs
        }
    }

    #[test]
    fn a_lone_writer_is_not_held_back_even_by_a_log_beside_it() {
        let mut log = Log::new();
        for n in 0..100 {
            log.write(5, n * MIB, MIB);
            log.write(2, n * 100, 100);
            assert!(log.buffer.bytes_of(Ino(5)) < if n < 10 { 2 * STRIPE } else { STRIPE });
        }
        assert!(log.finish().contains(&(Ino(5), 0..100 * MIB)));
    }

    #[test]
    fn files_that_are_written_one_after_another_stay_whole() {
        for file_mib in [1, 5, 20] {
            let mut log = Log::new();
            for ino in 2..22 {
                (0..file_mib).for_each(|n| log.write(ino, n * MIB, MIB));
            }
            assert_eq!(log.finish().len(), 20, "files of {file_mib} MiB");
        }
    }

    #[test]
    fn four_writers_get_runs_of_several_stripes_of_their_own() {
        for len in [128 << 10, MIB] {
            let mut log = Log::new();
            for offset in (0..96 * MIB).step_by(len as usize) {
                (2..6).for_each(|ino| log.write(ino, offset, len));
            }
            let is_of_one_file = |stripe: &Vec<(Ino, _)>| stripe.iter().all(|c| c.0 == stripe[0].0);
            assert!(log.stripes.iter().all(is_of_one_file));

            let mean_run = 4 * 96 * MIB as usize / log.finish().len();
            assert!(mean_run > 4 * STRIPE, "{mean_run}");
        }
    }

    #[test]
    fn a_torrent_leaves_in_a_few_sorted_runs_of_whole_pieces() {
        const PIECE: u64 = 256 << 10;
        const BLOCK: u64 = 16 << 10;
        let mut pieces: Vec<u64> = (0..512).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut pieces);

        let mut log = Log::new();
        for eight in pieces.chunks(8) {
            for offset in (0..PIECE).step_by(BLOCK as usize) {
                eight.iter().for_each(|piece| log.write(2, piece * PIECE + offset, BLOCK));
            }
        }

        let runs = log.finish();
        assert!(runs.chunk_by(|(_, a), (_, b)| a.end <= b.start).count() <= 3);
        let split = runs.iter().filter(|(_, run)| run.start % PIECE != 0).count();
        assert!(split <= 2, "{split} pieces were split");
    }
}
