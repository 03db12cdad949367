//! Ballast: files that hold space, and inodes, for when a drive's filesystem has no more.
//!
//! Free space is not a promise. Other programs can take it, btrfs and ZFS report it late, and there
//! even an overwrite needs some. So peelfs deletes a piece of ballast when a write is refused, and
//! puts it back when it can. There are several pieces, so that a program which is still filling the
//! drive cannot take all of the space at once.

pub const BALLAST_PIECES: usize = 8;

/// The names of the pieces.
pub fn ballast_files() -> [String; BALLAST_PIECES] {
    std::array::from_fn(|piece| format!("ballast-{piece}"))
}

/// How the missing ballast of a drive is to be created.
#[derive(Clone, Copy)]
pub struct Refill {
    /// The bytes in each piece, unless the drive has larger ones already.
    pub piece: u64,
    /// Free bytes that the ballast must not take.
    pub leave: u64,
}

/// The pieces that a drive has.
#[derive(Clone, Copy, Default)]
pub(super) struct Ballast {
    lengths: [u64; BALLAST_PIECES],
    /// The length of a new piece. It never shrinks, so that a drive keeps its target when other
    /// programs fill it.
    piece: u64,
    /// Pieces have been used, or could not be made.
    short: bool,
}

impl Ballast {
    pub fn found(lengths: [u64; BALLAST_PIECES]) -> Self {
        Self { lengths, piece: lengths.into_iter().max().unwrap_or(0), short: false }
    }

    /// The bytes that it takes up.
    pub fn held(&self) -> u64 {
        self.lengths.iter().sum()
    }

    pub fn piece(&self) -> u64 {
        self.piece
    }

    pub fn is_short(&self) -> bool {
        self.short
    }

    /// The bytes that it lacks.
    pub fn missing(&self) -> u64 {
        self.incomplete().map(|piece| self.piece - self.lengths[piece]).sum()
    }

    /// The pieces that are gone, or that a crash or a sparse copy has left with holes.
    pub fn incomplete(&self) -> impl Iterator<Item = usize> + use<> {
        let Self { lengths, piece, .. } = *self;
        (0..BALLAST_PIECES).filter(move |&index| lengths[index] < piece)
    }

    /// Aims for pieces of about this length. A small difference is not worth making them anew.
    pub fn aim_for(&mut self, piece: u64) {
        if piece > 2 * self.piece {
            self.piece = piece;
        }
    }

    /// The piece to give up next, and its length.
    pub fn last(&self) -> Option<(usize, u64)> {
        self.lengths.into_iter().enumerate().rfind(|&(_, len)| len > 0)
    }

    pub fn set_length(&mut self, piece: usize, len: u64) {
        self.lengths[piece] = len;
    }

    /// Notes whether pieces are missing, once one has been used or no more can be made. While they
    /// are still being made, the drive does not count as full.
    pub fn update_shortfall(&mut self) {
        self.short = self.incomplete().next().is_some();
    }
}
