//! What frames cost, when they are whole and when parts of them are dead.

use std::collections::BTreeSet;

use super::support::{FRAME, pool, store, stored};
use crate::fs::{Allocate, Error, Fs, Ino, ROOT, Writer};
use crate::sim::operation::{noise, prose};
use crate::sim::scenarios::support::{crash, create, read, take};
use crate::store::{Access, Compression};
use crate::upkeep::Upkeep;

const LEN: usize = 64 * FRAME;

/// Makes a hole of all but the last `kept` bytes of each frame, in the file and in `expected`.
fn thin_out(fs: &Fs, file: Ino, expected: &mut [u8], kept: usize) {
    for start in (0..expected.len()).step_by(FRAME) {
        let how = Allocate { zero: true, keep_size: true };
        fs.allocate(file, start as u64, (FRAME - kept) as u64, how).unwrap();
        expected[start..start + FRAME - kept].fill(0);
    }
}

#[test]
fn no_frame_is_cut_short_by_the_end_of_a_stripe() {
    let (_rig, fs) = pool(64 << 20, Compression::USUAL);
    let file = store(&fs, "text", &prose(1, LEN));
    let frames = fs.addresses(file).unwrap();
    assert_eq!((frames.len(), BTreeSet::from_iter(&frames).len()), (LEN / FRAME, LEN / FRAME));
    assert_eq!(fs.getattr(file).unwrap().stored, LEN as u64);
}

#[test]
fn noise_is_laid_out_as_in_a_pool_that_does_not_compress() {
    let [with, without] = [Compression::USUAL, Compression::None].map(|compression| {
        let (_rig, fs) = pool(64 << 20, compression);
        fs.addresses(store(&fs, "noise", &noise(1, LEN))).unwrap()
    });
    assert_eq!(with, without);
}

#[test]
fn compacting_gives_back_the_dead_parts_of_frames_and_then_has_nothing_to_do() {
    for kept in [1, 100, FRAME / 8, FRAME / 2] {
        let (_rig, fs) = pool(64 << 20, Compression::USUAL);
        let mut expected = prose(2, LEN);
        let file = store(&fs, "text", &expected);
        let whole = stored(&fs) as usize;

        thin_out(&fs, file, &mut expected, kept);
        let live = kept * LEN / FRAME;
        assert_eq!(stored(&fs) as usize, whole.min(live), "{kept}");

        let upkeep = Upkeep::new(fs.clone());
        assert_eq!(upkeep.compact().unwrap().failure(), None);
        let ideal = whole * kept / FRAME;
        assert!(stored(&fs) as usize <= (ideal * 5 / 4 + 100 * LEN / FRAME).min(live), "{kept}");
        assert!(read(&fs, "text").unwrap() == expected);

        let places = fs.addresses(file).unwrap();
        upkeep.compact().unwrap();
        assert_eq!(fs.addresses(file).unwrap(), places, "{kept}");

        fs.remove(ROOT, b"text", false).unwrap();
        assert_eq!((stored(&fs), fs.bytes_saved()), (0, 0));
    }
}

#[test]
fn a_snapshot_holds_its_share_of_each_frame() {
    let (_rig, fs) = pool(64 << 20, Compression::USUAL);
    let mut expected = prose(3, LEN);
    let file = store(&fs, "text", &expected);
    let whole = stored(&fs);

    take(&fs, "before");
    thin_out(&fs, file, &mut expected, FRAME / 4);
    assert_eq!(stored(&fs), whole);
    assert!(fs.snapshot_counters().held_bytes.abs_diff(whole * 3 / 4) <= (LEN / FRAME) as u64);
}

#[test]
fn a_small_pool_takes_endless_overwrites_of_parts_of_frames() {
    let (mut rig, fs) = pool(3 << 20, Compression::USUAL);
    let mut expected = prose(4, fs.space().available as usize / 2);
    let file = store(&fs, "image", &expected);

    let mut rng = fastrand::Rng::with_seed(4);
    for _ in 0..10 * expected.len() / 20_000 {
        let (at, bytes) = (rng.usize(..expected.len() - 20_000), prose(rng.u64(..), 20_000));
        fs.write(file, at as u64, &bytes, Writer::Ordinary).unwrap();
        expected[at..at + bytes.len()].copy_from_slice(&bytes);
    }
    assert!(stored(&fs) < expected.len() as u64 * 3 / 4);
    assert!(read(&crash(&mut rig, fs), "image").unwrap() == expected);
}

#[test]
fn a_pool_holds_more_text_than_it_offered_and_keeps_all_that_it_accepted() {
    let (mut rig, fs) = pool(3 << 20, Compression::USUAL);
    let (offered, file, mut accepted) = (fs.space().available, create(&fs, "fill"), Vec::new());
    for seed in 0.. {
        // Near the end it is given what cannot be compressed.
        let bytes =
            if accepted.len() as u64 > offered * 3 / 2 { noise } else { prose }(seed, 30_000);
        match fs.write(file, accepted.len() as u64, &bytes, Writer::Ordinary) {
            Ok(()) => accepted.extend(bytes),
            Err(Error::NoSpace) => break,
            Err(error) => panic!("{error}"),
        }
    }
    fs.fsync().unwrap();
    assert!(accepted.len() as u64 > offered * 3 / 2);
    assert!(read(&crash(&mut rig, fs), "fill").unwrap() == accepted);
}

#[test]
fn a_scattered_file_is_sorted_once_however_its_frames_fit_the_stripes() {
    let (mut rig, fs) = pool(64 << 20, Compression::USUAL);
    fs.close().unwrap();
    (rig.tuning.frame_bytes, rig.tuning.column_bytes) = (64 << 10, (1 << 20, 1 << 20));
    let fs = rig.open(Access::ReadWrite).unwrap();

    let (file, mut frames) = (create(&fs, "torrent"), Vec::from_iter(0..100));
    fastrand::Rng::with_seed(5).shuffle(&mut frames);
    for frame in frames {
        fs.write(file, frame << 16, &prose(frame, 1 << 16), Writer::Ordinary).unwrap();
        fs.checkpoint().unwrap();
    }

    let upkeep = Upkeep::new(fs.clone());
    assert!(upkeep.compact().unwrap().sorted > 0);
    assert_eq!(fs.addresses(file).unwrap().chunk_by(|a, b| fs.store().follows(a, b)).count(), 1);
    assert_eq!(upkeep.compact().unwrap().sorted, 0);
}
