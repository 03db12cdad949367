//! A scattered file for the scenarios to work on.

use std::sync::Arc;

use crate::fs::{Fs, Ino, Writer};
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::sim::scenarios::support::create;
use crate::store::{Access, Policy};

pub const PIECE: usize = 20_000;
pub const PIECES: usize = 64;
pub const BYTES: usize = PIECE * PIECES;

/// A 4+2 pool with stripes of 64 KB, and four of them to a segment.
pub fn pool(drive_bytes: u64) -> (Rig, Arc<Fs>) {
    let mut rig = Rig::new(130, &[drive_bytes; 6], Policy::Auto { tolerate: 2 });
    (rig.tuning.stripe_pages, rig.tuning.column_bytes) = (4, (64 << 10, 64 << 10));
    (rig.tuning.node_bytes, rig.tuning.node_cache) = (1000, 1 << 20);
    let fs = rig.open(Access::ReadWrite).unwrap();
    (rig, fs)
}

pub fn contents() -> Vec<u8> {
    noise(1, BYTES)
}

pub fn shuffled_pieces(seed: u64) -> Vec<usize> {
    let mut pieces: Vec<_> = (0..PIECES).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut pieces);
    pieces
}

/// Writes the [`contents`] so slowly that the buffer cannot sort them.
pub fn write_scattered(fs: &Fs, file: Ino) {
    let contents = contents();
    for pieces in shuffled_pieces(2).chunks(8) {
        for offset in pieces.iter().map(|piece| piece * PIECE) {
            fs.write(file, offset as u64, &contents[offset..][..PIECE], Writer::Ordinary).unwrap();
        }
        fs.checkpoint().unwrap();
    }
}

pub fn download(fs: &Fs, name: &str) -> Ino {
    let file = create(fs, name);
    write_scattered(fs, file);
    assert!(runs(fs, file) > PIECES / 2);
    file
}

/// In how many separate places of the log a file lies.
pub fn runs(fs: &Fs, file: Ino) -> usize {
    fs.addresses(file).unwrap().chunk_by(|a, b| fs.store().follows(a, b)).count()
}

pub fn used(fs: &Fs) -> u64 {
    fs.store().health().drives.iter().map(|drive| drive.used).sum()
}
