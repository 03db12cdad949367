//! What a move writes in place of the bytes that it has read.

use bytes::Bytes;

use crate::fs::format::Block;
use crate::fs::frames;
use crate::store::Compression;

/// The bytes for a run of block numbers, on their way to a new address.
///
/// Invariant: if the source is a frame, it is all of that frame.
#[derive(Clone)]
pub struct Parcel {
    /// The numbers, and the place that they were read from.
    pub(super) source: Block,
    pub(super) cargo: Cargo,
}

#[derive(Clone)]
pub(super) enum Cargo {
    /// The bytes that were live, in order, each piece with its first number. Those that still are get
    /// written.
    Plain(Vec<(u64, Bytes)>),
    /// A frame with one byte of content for each number. At most `used` of those are live.
    Frame { bytes: Bytes, used: u64 },
}

impl Parcel {
    pub(super) fn plain(source: Block, bytes: Bytes) -> Self {
        assert_eq!(bytes.len() as u64, source.len(), "a moved block changed its length");
        Self { source, cargo: Cargo::Plain(vec![(source.start, bytes)]) }
    }

    /// The parcels for a block that is not compressed. With a `level` it gets compressed, in frames
    /// of `frame_bytes`.
    pub fn of_plain(
        block: Block,
        bytes: Bytes,
        level: Option<u8>,
        frame_bytes: usize,
    ) -> Vec<Self> {
        let Some(level) = level else {
            return vec![Self::plain(block, bytes)];
        };
        let contents: Vec<_> =
            bytes.chunks(frame_bytes).map(|it| vec![bytes.slice_ref(it)]).collect();
        let frames = frames::compress_each(level, &contents);

        // What stays plain is cut only where a frame comes between.
        let (mut parcels, mut skip) = (Vec::new(), 0);
        for run in frames.chunk_by(|a, b| a.is_none() && b.is_none()) {
            let end = bytes.len().min(skip + run.len() * frame_bytes);
            let numbers = block.start + skip as u64..block.start + end as u64;
            let source = block.clip(&numbers).expect("a moved block changed its length");
            parcels.push(match run[0].clone() {
                Some(bytes) => Self { source, cargo: Cargo::Frame { bytes, used: source.len() } },
                None => Self::plain(source, bytes.slice(skip..end)),
            });
            skip = end;
        }
        parcels
    }

    /// The parcel that copies a whole frame as it is.
    pub fn of_frame(frame: Block, bytes: Bytes) -> Self {
        Self { source: frame, cargo: Cargo::Frame { bytes, used: frame.place.used() } }
    }

    /// The parcel that has only the `live` blocks of a whole frame, compressed anew. With zstd, that
    /// takes no more space than the frame is [charged](crate::fs::format::Place::charge).
    pub fn repacked(frame: Block, stored: Bytes, live: &[Block], compression: Compression) -> Self {
        // A damaged frame is carried along, so that its files go on being reported.
        let Ok(content) = frames::unpack(&frame.place, stored.clone()) else {
            return Self::of_frame(frame, stored);
        };
        let live: Vec<_> = live.iter().filter_map(|block| frame.clip(&block.numbers())).collect();
        let as_plain = || {
            let copy = |it: &Block| Bytes::copy_from_slice(&content[it.place.within_whole()]);
            let pieces = live.iter().map(|block| (block.start, copy(block))).collect();
            Self { source: frame, cargo: Cargo::Plain(pieces) }
        };
        let Some(level) = compression.level() else {
            return as_plain();
        };

        // The live bytes keep their positions, and zeros take next to no space between them.
        let mut with_filler = vec![0; content.len()];
        for within in live.iter().map(|block| block.place.within_whole()) {
            with_filler[within.clone()].copy_from_slice(&content[within]);
        }
        let bytes = frames::compress(level, &with_filler, stored.len()).unwrap_or(stored);

        let used = live.iter().map(Block::len).sum();
        match (bytes.len() as u64) < used {
            true => Self { source: frame, cargo: Cargo::Frame { bytes, used } },
            false => as_plain(),
        }
    }

    /// The bytes that were read for it.
    pub fn source_bytes(&self) -> u64 {
        self.source.place.address.len.into()
    }

    /// The most bytes that it writes.
    pub(super) fn len(&self) -> usize {
        match &self.cargo {
            Cargo::Plain(pieces) => pieces.iter().map(|(_, bytes)| bytes.len()).sum(),
            Cargo::Frame { bytes, .. } => bytes.len(),
        }
    }

    /// Whether its bytes are plain before and after the move, so that each can move by itself.
    pub(super) fn is_divisible(&self) -> bool {
        matches!(self.cargo, Cargo::Plain(_)) && !self.source.place.is_frame()
    }

    /// The parcel for one live block within a divisible one.
    pub(super) fn only(&self, block: Block) -> Self {
        Self::plain(block, self.parts(&[block]).remove(0))
    }

    /// The bytes to write for those of its blocks that are still live.
    pub(super) fn parts(&self, blocks: &[Block]) -> Vec<Bytes> {
        let pieces = match &self.cargo {
            Cargo::Plain(pieces) => pieces,
            Cargo::Frame { bytes, .. } => return vec![bytes.clone()],
        };

        // Blocks only ever get smaller, so each lies within one piece.
        let part = |block: &Block| {
            let (start, bytes) = &pieces[pieces.partition_point(|it| it.0 <= block.start) - 1];
            bytes.slice((block.start - start) as usize..(block.end() - start) as usize)
        };
        blocks.iter().map(part).collect()
    }
}
