//! Pages that were changed or swapped with their checksums put right, and pools that were copied.

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use twox_hash::XxHash3_64;

use super::support::{FILES, assert_whole, encrypted, write};
use crate::drive::PAGE;
use crate::fs::{Error, Fs};
use crate::planted::Bug;
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::sim::scenarios::support::{FILE_BYTES, errors, read, states};
use crate::store::{self, Access, DriveState};

const PAYLOAD: usize = PAGE - 16;

/// A disk, a column file and a page of it.
type Place = (usize, String, usize);

/// The payload of each page but the headers.
fn pages(rig: &Rig) -> BTreeMap<Place, Vec<u8>> {
    let mut pages = BTreeMap::new();
    for (index, disk) in rig.disks.iter().enumerate() {
        for (name, bytes) in disk.platter().files().filter(|(name, _)| name.contains('/')) {
            for (number, page) in bytes.chunks(PAGE).enumerate().skip(1) {
                pages.insert((index, name.to_owned(), number), page[..PAYLOAD].to_vec());
            }
        }
    }
    pages
}

/// Overwrites a page, and gives it the checksum that docs/format.md asks for.
fn forge(rig: &Rig, (disk, name, number): &Place, payload: &[u8]) {
    let file = name.split_once('/').unwrap().1;
    let fields = [(&file[..8], 16), (&file[8..16], 16), (&file[17..25], 16), (&file[26..], 10)];
    let fields = fields.map(|(digits, base)| u32::from_str_radix(digits, base).unwrap());
    let identity = [&rig.pool.0[..], fields.map(u32::to_le_bytes).as_flattened()].concat();
    let seed = XxHash3_64::oneshot(&identity).wrapping_add(*number as u64);

    let mut platter = rig.disks[*disk].platter();
    let page = &mut platter.file(name)[number * PAGE..][..PAGE];
    page[..PAYLOAD].copy_from_slice(payload);
    let checksum = XxHash3_64::oneshot_with_seed(seed, &page[..PAGE - 8]);
    page[PAGE - 8..].copy_from_slice(&checksum.to_le_bytes());
}

#[test]
fn forged_pages_on_a_cache_drive_are_passed_over_and_replaced() {
    let mut rig = encrypted(1, 3, 1);
    rig.tuning.small_file_bytes = FILE_BYTES as u64;
    let (fs, cache) = (rig.open(Access::ReadWrite).unwrap(), rig.make_cache(64 << 20));
    let upkeep = crate::upkeep::Upkeep::new(fs.clone());
    upkeep.add_cache(cache.clone()).unwrap();
    upkeep.fill_caches();

    let members = std::mem::replace(&mut rig.disks, vec![cache]);
    pages(&rig).keys().for_each(|place| forge(&rig, place, &[7; PAYLOAD]));
    let read_from_members = || members.iter().map(|it| it.platter().arm.bytes_read).sum::<usize>();
    let reads_members = || {
        let before = read_from_members();
        assert!(!is_caught(&fs, "0", 0));
        read_from_members() > before
    };
    assert!(reads_members());
    upkeep.fill_caches();
    assert!(!reads_members());
}

/// Whether a file fails authentication. If it does not, it must be right.
fn is_caught(fs: &Fs, name: &str, seed: u64) -> bool {
    match read(fs, name) {
        Ok(bytes) => assert!(bytes == noise(seed, FILE_BYTES), "{name} has wrong bytes"),
        Err(
            error @ Error::Store(store::Error::Forged { .. } | store::Error::OutOfReach { .. }),
        ) => {
            // An absent drive may have the right page.
            assert_eq!(error.is_lost(), !states(fs).contains(&DriveState::Missing));
            return true;
        }
        Err(error) => panic!("{name}: {error}"),
    }
    false
}

/// Forges each page in turn, and reads all files with these drives. If all are there, every file must
/// be read around the forgery.
fn forge_each_page(present: &[usize], forgery: impl Fn(&[Vec<u8>], usize) -> Vec<u8>) {
    let mut rig = encrypted(2, 3, 1);
    let (places, payloads): (Vec<_>, Vec<_>) = pages(&rig).into_iter().unzip();
    rig.connect(present);

    let mut caught = 0;
    for (index, place) in places.iter().enumerate() {
        forge(&rig, place, &forgery(&payloads, index));
        // The table's base is not authenticated, and may keep the pool from opening.
        if let Ok(fs) = rig.open(Access::ReadOnly) {
            caught += (0..FILES).filter(|&file| is_caught(&fs, &file.to_string(), file)).count();
            assert!(errors(&fs).iter().all(|&count| count == 0), "a checksum gave it away");
            fs.store().close();
        }
        forge(&rig, place, &payloads[index]);
    }
    match present.len() == rig.disks.len() {
        true => assert_eq!(caught, 0),
        false => {
            assert!(caught >= FILES as usize * FILE_BYTES / PAGE, "only {caught} were noticed")
        }
    }
    assert_whole(&rig.open(Access::ReadOnly).unwrap());
}

#[test]
fn a_changed_page_never_gives_wrong_bytes() {
    for present in [&[0, 1, 2][..], &[0, 2]] {
        forge_each_page(present, |payloads, index| {
            let mut payload = payloads[index].clone();
            payload[index * 37 % 1000] ^= 1;
            payload
        });
    }
}

#[test]
fn a_page_from_another_place_never_gives_wrong_bytes() {
    for (present, distance) in [(&[0, 1, 2][..], 1), (&[0, 1], 1), (&[1, 2], 7)] {
        forge_each_page(present, |all, index| all[(index + distance) % all.len()].clone());
    }
}

/// Writes different files to the same addresses in two histories of one mirror, which is put back to
/// where it was in between. The second history then gets the pages of the first.
fn pass_off_one_history_as_another(present: &[usize], access: Access) {
    let mut rig = encrypted(3, 2, 1);
    let images: Vec<_> = rig.disks.iter().map(|disk| disk.platter().image()).collect();
    let [(first_at, first), (second_at, second)] = [100, 200].map(|seed| {
        rig.disks.iter().zip(&images).for_each(|(disk, it)| disk.platter().restore(it.clone()));
        rig.connect(present);
        let before = pages(&rig);
        let fs = rig.open(access).unwrap();
        write(&fs, "new", seed);
        let addresses = fs.addresses(fs.lookup(crate::fs::ROOT, b"new").unwrap().ino).unwrap();
        fs.close().unwrap();

        let is_data =
            |name: &str| addresses.iter().any(|it| name.contains(&it.segment.to_string()));
        let mut written = pages(&rig);
        written.retain(|place, _| !before.contains_key(place) && is_data(&place.1));
        (addresses, written)
    });
    assert_eq!(first_at, second_at, "the histories were meant to use the same addresses");
    assert_eq!(first.len(), second.len());

    second.keys().zip(first.values()).for_each(|(place, payload)| forge(&rig, place, payload));
    let fs = rig.open(Access::ReadOnly).unwrap();
    assert!(is_caught(&fs, "new", 200));
    assert_whole(&fs);
}

#[test]
fn a_copy_shares_no_segment_key_with_its_original() {
    pass_off_one_history_as_another(&[0, 1], Access::ReadWrite);
}

#[test]
fn forced_branches_share_no_segment_key() {
    pass_off_one_history_as_another(&[0], Access::Force);
}

#[test]
fn a_repeated_nonce_is_caught() {
    Bug::ShareSegmentKeys.plant();
    let panic = catch_unwind(a_copy_shares_no_segment_key_with_its_original).unwrap_err();
    assert!(panic.downcast::<&str>().unwrap().contains("used twice"));
}
