//! What the background does for scattered files, and what it leaves alone.

use super::torrent::{
    BYTES, PIECE, PIECES, contents, download, pool, runs, shuffled_pieces, used, write_scattered,
};
use crate::fs::Writer;
use crate::sim::scenarios::support::{create, idle, read};

#[test]
fn a_download_is_sorted_once_it_is_closed_and_then_the_drives_rest() {
    let (rig, fs) = pool(64 << 20);
    let file = download(&fs, "file");
    let (scattered, before) = (runs(&fs, file), used(&fs));

    let handle = fs.open_to_write(file, false);
    idle(&fs);
    assert_eq!(runs(&fs, file), scattered);

    fs.close_handle(file, handle);
    idle(&fs);
    assert_eq!(runs(&fs, file), 1);
    assert!(read(&fs, "file").unwrap() == contents());
    // The old copies are gone. Only the tree's open segment has more dead nodes than before.
    assert!(used(&fs) < before + before / 16, "{before} became {}", used(&fs));

    let changes = rig.power.lock().changes;
    idle(&fs);
    assert_eq!(rig.power.lock().changes, changes);
    assert!(fs.grown_files().next_finished().is_none());
}

#[test]
fn a_file_that_is_overwritten_or_grows_only_a_little_is_left_alone() {
    let (_rig, fs) = pool(64 << 20);
    let file = create(&fs, "database");
    fs.write(file, 0, &contents(), Writer::Ordinary).unwrap();
    idle(&fs);

    write_scattered(&fs, file);
    fs.write(file, BYTES as u64, &[1; PIECE], Writer::Ordinary).unwrap();
    idle(&fs);
    assert!(runs(&fs, file) > 30);
}

#[test]
fn sorting_one_file_does_not_scatter_another_that_shares_its_blocks() {
    let (_rig, fs) = pool(64 << 20);
    let (first, second) = (create(&fs, "first"), create(&fs, "second"));
    fs.write(first, 0, &contents(), Writer::Ordinary).unwrap();
    idle(&fs);

    fs.write(second, 0, &contents(), Writer::Ordinary).unwrap();
    for (place, piece) in (PIECES..).zip(shuffled_pieces(3)) {
        let (from, to) = ((piece * PIECE) as u64, (place * PIECE) as u64);
        fs.copy_range((first, from), (second, to), PIECE as u64).unwrap();
    }
    idle(&fs);
    assert_eq!(runs(&fs, first), 1);
}

#[test]
fn a_download_waits_until_the_pool_is_whole_again() {
    let (rig, fs) = pool(64 << 20);
    let file = download(&fs, "file");
    rig.connect(&[0, 1, 2, 3, 4]);
    fs.store().check_drives();
    idle(&fs);
    assert!(runs(&fs, file) > 30);

    rig.connect(&[0, 1, 2, 3, 4, 5]);
    idle(&fs);
    assert_eq!(runs(&fs, file), 1);
}
