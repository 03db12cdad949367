//! What is to go into the next stripe, and compressing it.
//!
//! Compressing takes far too long to be done under the filesystem's lock. So a plan is made under the
//! lock, compressed without it, and then compared with the buffer again.

use std::ops::Range;

use bytes::Bytes;

use super::buffer::{Chunk, WriteBuffer};
use super::sweep::FlushRequest;
use crate::fs::format::Ino;
use crate::fs::frames;

/// Buffered bytes, in the order in which they are to be stored.
pub struct StripePlan {
    runs: Vec<Run>,
    /// The buffer's generation when they were chosen.
    generation: u64,
    /// Whether the buffer held more.
    is_cut: bool,
}

/// Consecutive bytes of a file, which are to become one block and one extent. It is never empty.
pub(super) struct Run {
    pub ino: Ino,
    pub offsets: Range<u64>,
    content: Vec<Bytes>,
    frame: Option<Bytes>,
}

impl StripePlan {
    pub fn new(request: FlushRequest, buffer: &WriteBuffer, stripe_bytes: usize) -> Self {
        let len = request.max_bytes().min(stripe_bytes);
        let runs = Run::join(request.choose(buffer, len));
        Self { runs, generation: buffer.generation(), is_cut: len < buffer.bytes() }
    }

    /// How many bytes of files it has.
    pub fn bytes(&self) -> u64 {
        self.runs.iter().map(Run::len).sum()
    }

    /// Makes a frame of each part that is worth it. Frames are cut at multiples of `frame_bytes` in
    /// the file, so that a small aligned read needs only one.
    pub fn compress(&mut self, level: u8, frame_bytes: u64) {
        let cuts: Vec<_> = self.runs.iter().map(|run| run.cut(frame_bytes)).collect();
        let contents: Vec<_> = cuts.iter().flatten().map(|cut| cut.content.clone()).collect();
        let mut frames = frames::compress_each(level, &contents).into_iter();

        let mut runs = Vec::new();
        for (run, mut cuts) in self.runs.iter().zip(cuts) {
            cuts.iter_mut().for_each(|cut| cut.frame = frames.next().flatten());
            for alike in cuts.chunk_by(|a, b| a.frame.is_none() && b.frame.is_none()) {
                let offsets = alike[0].offsets.start..alike[alike.len() - 1].offsets.end;
                runs.push(Run { frame: alike[0].frame.clone(), ..run.clip(offsets) });
            }
        }

        // If the end of the stripe fell inside a frame, that frame waits for the next stripe.
        if self.is_cut && runs.len() > 1 {
            runs.pop_if(|last| last.frame.is_some() && last.offsets.end % frame_bytes != 0);
        }
        self.runs = runs;
    }

    /// The runs, as the buffer has them now. One that has changed loses its frame.
    pub(super) fn confirm(self, buffer: &WriteBuffer) -> Vec<Run> {
        if buffer.generation() == self.generation {
            return self.runs;
        }

        let confirm = |run: Run| {
            let now = buffer.within(run.ino, &run.offsets).map(|chunk| (run.ino, chunk));
            let now = Run::join(now.collect());
            if matches!(&now[..], [same] if run.is_same_as(same)) { vec![run] } else { now }
        };
        self.runs.into_iter().flat_map(confirm).collect()
    }
}

impl Run {
    /// Joins the chunks that follow each other in a file.
    fn join(chunks: Vec<(Ino, Chunk)>) -> Vec<Self> {
        let mut runs = Vec::<Self>::new();
        for (ino, chunk) in chunks {
            let offsets = chunk.offsets();
            match runs.last_mut().filter(|run| (run.ino, run.offsets.end) == (ino, offsets.start)) {
                Some(run) => {
                    run.offsets.end = offsets.end;
                    run.content.push(chunk.bytes);
                }
                None => runs.push(Self { ino, offsets, content: vec![chunk.bytes], frame: None }),
            }
        }
        runs
    }

    pub fn len(&self) -> u64 {
        self.offsets.end - self.offsets.start
    }

    /// The bytes that go into the stripe.
    pub fn stored(&self) -> &[Bytes] {
        if self.frame.is_some() { self.frame.as_slice() } else { &self.content }
    }

    pub fn stored_len(&self) -> u64 {
        self.frame.as_ref().map_or(self.len(), |frame| frame.len() as u64)
    }

    /// The fewest bytes of a stripe that any of it can be stored in.
    pub fn least_stored_len(&self) -> u64 {
        if self.frame.is_some() { self.stored_len() } else { 1 }
    }

    /// As much of its front as can be stored in `room` bytes.
    pub fn fit(self, room: u64) -> Option<Self> {
        if self.stored_len() <= room {
            return Some(self);
        }
        let start = self.offsets.start;
        (self.least_stored_len() <= room).then(|| self.clip(start..start + room))
    }

    /// Buffered bytes never change, and a run keeps its own in memory. So the same memory means the
    /// same bytes.
    fn is_same_as(&self, other: &Self) -> bool {
        let memory = |part: &Bytes| part.as_ptr_range();
        self.offsets == other.offsets
            && self.content.iter().map(memory).eq(other.content.iter().map(memory))
    }

    /// Its parts between the multiples of `step`.
    fn cut(&self, step: u64) -> Vec<Self> {
        let (mut cuts, mut at) = (Vec::<Self>::new(), self.offsets.start);
        for mut part in self.content.iter().cloned() {
            while !part.is_empty() {
                if cuts.is_empty() || at % step == 0 {
                    let (ino, offsets) = (self.ino, at..at);
                    cuts.push(Self { ino, offsets, content: Vec::new(), frame: None });
                }
                let front = part.split_to(part.len().min((step - at % step) as usize));
                at += front.len() as u64;

                let last = cuts.len() - 1;
                cuts[last].offsets.end = at;
                cuts[last].content.push(front);
            }
        }
        cuts
    }

    /// Its bytes at these offsets, without a frame.
    fn clip(&self, offsets: Range<u64>) -> Self {
        let (mut content, mut start) = (Vec::new(), self.offsets.start);
        for part in &self.content {
            let index = |at: u64| at.saturating_sub(start).min(part.len() as u64) as usize;
            let inside = index(offsets.start)..index(offsets.end);
            content.extend((!inside.is_empty()).then(|| part.slice(inside)));
            start += part.len() as u64;
        }
        Self { ino: self.ino, offsets, content, frame: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::operation::{noise, prose};

    const FILE: Ino = Ino(2);

    fn buffer_of(writes: &[(u64, Vec<u8>)]) -> WriteBuffer {
        let mut buffer = WriteBuffer::default();
        for (offset, bytes) in writes {
            buffer.insert(FILE, Chunk { offset: *offset, bytes: bytes.clone().into() });
        }
        buffer
    }

    fn compressed(buffer: &WriteBuffer, stripe_bytes: usize) -> StripePlan {
        let mut plan = StripePlan::new(FlushRequest::everything(buffer), buffer, stripe_bytes);
        plan.compress(1, 4000);
        plan
    }

    /// The offsets of each run, and whether it is a frame.
    fn shape(runs: &[Run]) -> Vec<(Range<u64>, bool)> {
        runs.iter().map(|run| (run.offsets.clone(), run.frame.is_some())).collect()
    }

    #[test]
    fn frames_are_aligned_in_the_file_and_noise_stays_in_one_piece() {
        let writes = [(1000, prose(1, 7000)), (8000, noise(2, 12_000)), (20_000, prose(3, 7000))];
        let (buffer, front) = (buffer_of(&writes), [(1000..4000, true), (4000..8000, true)]);
        let rest = [(8000..20_000, false), (20_000..24_000, true), (24_000..27_000, true)];

        assert_eq!(shape(&compressed(&buffer, 99_000).runs), [&front[..], &rest].concat());
        assert_eq!(shape(&compressed(&buffer, 25_000).runs), [&front[..], &rest[..2]].concat());
        assert_eq!(compressed(&buffer, 99_000).runs[2].content.len(), 1);
    }

    #[test]
    fn what_is_written_meanwhile_takes_the_place_of_its_frame() {
        let mut buffer = buffer_of(&[(0, prose(1, 16_000))]);
        let plan = compressed(&buffer, 99_000);

        buffer.punch(FILE, &(5000..5001));
        buffer.insert(FILE, Chunk { offset: 5000, bytes: vec![0xff].into() });
        buffer.punch(FILE, &(8000..13_000));

        let runs = plan.confirm(&buffer);
        assert_eq!(shape(&runs), [(0..4000, true), (4000..8000, false), (13_000..16_000, false)]);
        assert_eq!(runs[1].stored().concat()[1000], 0xff);
    }
}
