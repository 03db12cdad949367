//! The bytes of a file, in a form that is cheap to keep many versions of.

use std::ops::Range;
use std::sync::LazyLock;

use fastrand::Rng;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

static ZEROS: [u8; 64 * KIB] = [0; 64 * KIB];

/// `length` random bytes, up to 4 MiB. All are cut from one buffer, each at an offset of its own.
pub fn noise(rng: &mut Rng, length: usize) -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut bytes = vec![0; 16 * MIB];
        Rng::with_seed(0).fill(&mut bytes);
        bytes
    });
    &NOISE[rng.usize(..12 * MIB)..][..length]
}

/// A run of bytes, as a list of pieces of [`noise`] and of zeros.
#[derive(Clone, Default)]
pub struct Content(Vec<&'static [u8]>);

impl Content {
    pub fn random(rng: &mut Rng, length: usize) -> Content {
        Content(vec![noise(rng, length)])
    }

    pub fn zeros(length: usize) -> Content {
        let starts = (0..length).step_by(ZEROS.len());
        Content(starts.map(|start| &ZEROS[..ZEROS.len().min(length - start)]).collect())
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|piece| piece.len()).sum()
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.0.concat()
    }

    /// As much of `range` as there is.
    pub fn slice(&self, range: Range<usize>) -> Content {
        let mut pieces = Vec::new();
        let mut start = 0;

        for piece in &self.0 {
            let clip = |offset: usize| offset.saturating_sub(start).min(piece.len());
            if clip(range.start) < clip(range.end) {
                pieces.push(&piece[clip(range.start)..clip(range.end)]);
            }
            start += piece.len();
        }
        Content(pieces)
    }

    /// Cut short, or extended with zeros.
    pub fn resized(&self, length: usize) -> Content {
        let padding = Content::zeros(length.saturating_sub(self.len()));
        Content([self.slice(0..length).0, padding.0].concat())
    }

    pub fn overwritten(&self, offset: usize, data: &Content) -> Content {
        let tail = self.slice(offset + data.len()..usize::MAX);
        Content([self.resized(offset).0, data.0.clone(), tail.0].concat())
    }

    /// How many bytes at its start are the same as at the start of `bytes`.
    pub fn common_prefix(&self, bytes: &[u8]) -> usize {
        let mut matched = 0;

        for piece in &self.0 {
            let rest = &bytes[matched..];
            if !rest.starts_with(piece) {
                return matched + piece.iter().zip(rest).take_while(|(a, b)| a == b).count();
            }
            matched += piece.len();
        }
        matched
    }
}
