//! Compressing existing data, and taking the compression off again.

use std::sync::Arc;

use super::support::{pool, store, stored};
use crate::fs::{Fs, Result, VictimNodes};
use crate::sim::operation::{contents, noise, prose};
use crate::sim::scenarios::support::{crash, idle, read};
use crate::store::{Class, Compression};
use crate::upkeep::{Outcome, Upkeep};

fn recode(fs: &Arc<Fs>, compression: Compression) -> Result<Outcome> {
    let upkeep = Upkeep::new(fs.clone());
    upkeep.recode(fs.store().policy(), Some(compression))?;
    upkeep.finish()
}

#[test]
fn data_is_converted_both_ways_and_stays_shared() {
    let (_rig, fs) = pool(64 << 20, Compression::None);
    let bytes = [prose(1, 500_000), contents(2, 500_000)].concat();
    let (file, copy) = (store(&fs, "file", &bytes), store(&fs, "copy", &[]));
    fs.copy_range((file, 1000), (copy, 0), 300_000).unwrap();

    let sizes = [Compression::USUAL, Compression::Zstd(15), Compression::None].map(|compression| {
        assert_eq!(recode(&fs, compression).unwrap().failure(), None);
        assert!(read(&fs, "file").unwrap() == bytes);
        assert!(read(&fs, "copy").unwrap() == bytes[1000..301_000]);
        assert_eq!(stored(&fs) + fs.bytes_saved(), 1_000_000);
        stored(&fs)
    });
    assert!(sizes[0] < 750_000 && sizes[1] < sizes[0] && sizes[2] == 1_000_000, "{sizes:?}");
}

#[test]
fn the_background_finishes_a_conversion_after_a_power_cut() {
    for (from, to) in
        [(Compression::None, Compression::USUAL), (Compression::USUAL, Compression::None)]
    {
        let (mut rig, fs) = pool(64 << 20, from);
        let bytes = prose(3, 2_000_000);
        store(&fs, "file", &bytes);

        let upkeep = Upkeep::new(fs.clone());
        upkeep.recode(fs.store().policy(), Some(to)).unwrap();
        rig.power.lock().left = Some(40);
        assert!(upkeep.finish().is_err());
        rig.power.lock().left = None;

        let fs = crash(&mut rig, fs);
        assert!(fs.store().reshaper().is_reshaping());
        idle(&fs);
        assert!(!fs.store().reshaper().is_reshaping() && read(&fs, "file").unwrap() == bytes);
        assert!(if to == Compression::None {
            fs.bytes_saved() == 0
        } else {
            stored(&fs) < 1_000_000
        });
    }
}

#[test]
fn decompressing_is_refused_at_once_if_the_data_would_not_fit() {
    let (_rig, fs) = pool(3 << 20, Compression::USUAL);
    store(&fs, "file", &prose(4, fs.space().available as usize * 5 / 4));

    let refusal = recode(&fs, Compression::None).unwrap_err().to_string();
    assert!(refusal.contains("without compression the data would take"), "{refusal}");
    assert_eq!(fs.store().compression(), Compression::USUAL);
    assert!(!fs.store().reshaper().is_reshaping());
}

#[test]
fn data_without_frames_stays_where_it_is_when_compression_is_turned_off() {
    let (_rig, fs) = pool(64 << 20, Compression::USUAL);
    let file = store(&fs, "film", &noise(5, 500_000));
    let places = fs.addresses(file).unwrap();

    assert_eq!(recode(&fs, Compression::None).unwrap().failure(), None);
    assert_eq!(
        (fs.store().compression(), fs.addresses(file).unwrap()),
        (Compression::None, places)
    );
}

#[test]
fn asking_again_goes_on_where_a_conversion_was_stopped() {
    let (_rig, fs) = pool(64 << 20, Compression::None);
    store(&fs, "file", &prose(6, 2_000_000));
    let ask = || Upkeep::new(fs.clone()).recode(fs.store().policy(), Some(Compression::USUAL));
    let due = || fs.store().reshaper().to_restripe();

    ask().unwrap();
    let first = due().into_iter().find(|segment| segment.class == Class::Data).unwrap();
    fs.relocate(&first, &mut VictimNodes::of(&[first]), &mut |_| true).unwrap();
    let saved = fs.bytes_saved();
    ask().unwrap();

    let left = due().into_iter().filter(|segment| segment.class == Class::Data);
    assert!(saved > 0);
    assert_eq!(left.map(|segment| segment.live).sum::<u64>(), 2_000_000 - first.live);
}

#[test]
fn a_pool_that_fills_up_before_it_is_decompressed_can_still_move_its_data() {
    let (_rig, fs) = pool(3 << 20, Compression::USUAL);
    let bytes = prose(7, fs.space().available as usize / 2);
    store(&fs, "file", &bytes);
    let upkeep = Upkeep::new(fs.clone());
    upkeep.recode(fs.store().policy(), Some(Compression::None)).unwrap();
    store(&fs, "filler", &noise(8, fs.space().available as usize - 200_000));

    assert_eq!(upkeep.finish().unwrap().failure(), None);
    assert!(fs.bytes_saved() > 0 && read(&fs, "file").unwrap() == bytes);
}
