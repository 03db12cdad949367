//! Steps that the scenarios of compression share.

use std::sync::Arc;

use crate::fs::{Fs, Ino, Writer};
use crate::sim::rig::Rig;
use crate::sim::scenarios::support::create;
use crate::store::{Access, Compression, Policy};

pub const FRAME: usize = 16 << 10;

/// An open 2+1 pool on drives of this size.
pub fn pool(drive_bytes: u64, compression: Compression) -> (Rig, Arc<Fs>) {
    let policy = Policy::Auto { tolerate: 1 };
    let mut rig = Rig::with_transforms(3, &[drive_bytes; 3], policy, (compression, None));
    rig.tuning.frame_bytes = FRAME;
    (rig.tuning.stripe_pages, rig.tuning.column_bytes) = (16, (128 << 10, 128 << 10));
    let fs = rig.open(Access::ReadWrite).unwrap();
    (rig, fs)
}

pub fn store(fs: &Fs, name: &str, bytes: &[u8]) -> Ino {
    let file = create(fs, name);
    for (offset, chunk) in (0..).step_by(2 * FRAME).zip(bytes.chunks(2 * FRAME)) {
        fs.write(file, offset, chunk, Writer::Ordinary).unwrap();
    }
    fs.checkpoint().unwrap();
    file
}

/// The bytes that file data takes, once every count has been checked.
pub fn stored(fs: &Fs) -> u64 {
    fs.catch_up();
    fs.give_back().unwrap();
    fs.audit().unwrap();
    fs.store().file_data_bytes()
}
