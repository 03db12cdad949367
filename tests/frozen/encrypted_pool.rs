//! Every build must open `features/encrypted` with either of its keys, and with no other.
//! `recipes/features.sh` tells what was done to it.

use std::collections::BTreeSet;
use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};

use twox_hash::XxHash3_64;

use crate::harness::{Need, are_met};
use crate::listing::assert_same;
use crate::reader::{Files, KEY_SLOTS, Store, Tree, audit, snapshots};
use crate::thawed::Thawed;

const LIVE: &str = "files/encrypted-live";
const SNAPSHOT: &str = "confidential-snapshot";
const OF_SNAPSHOT: &str = "files/encrypted-snapshot";

/// The passphrase in NFKC. The pool was made with `files/passphrase`, which is in another form.
const NORMALIZED: &str = "caf\u{e9} file 42";

fn thaw() -> Thawed {
    Thawed::pool("features", "encrypted")
}

fn read(pool: &Thawed, file: &str) -> Vec<u8> {
    fs::read(pool.path(file)).unwrap()
}

fn unlock(pool: &Thawed, key: &[u8]) -> Option<Store> {
    Store::open(&pool.drives()).unlock(key)
}

#[track_caller]
fn assert_decrypts(pool: &Thawed, key: &[u8]) {
    let store = unlock(pool, key).expect("the key opens no slot");
    let tree = Tree::read(&store);
    audit(&tree);
    assert_same(Files::live(&tree).listing(), &pool.listing(LIVE));
    let snapshot = Files::at(&tree, snapshots(&tree)[0].horizon);
    assert_same(snapshot.listing(), &pool.listing(OF_SNAPSHOT));
}

#[test]
fn the_reader_decrypts_it_with_either_key_and_without_any_one_drive() {
    let pool = thaw();
    let (passphrase, recovery) = (read(&pool, "files/passphrase"), read(&pool, "files/recovery"));

    let store = unlock(&pool, &recovery).unwrap();
    let tree = Tree::read(&store);
    assert_ne!(store.record.features & KEY_SLOTS, 0);
    assert!(store.record.key_slots.iter().map(|slot| slot.is_recovery).eq([false, true]));
    assert!(tree.top_level > 0);
    let epochs: BTreeSet<_> = tree.blocks.values().map(|block| block.address.segment.0).collect();
    assert!(epochs.len() >= 2, "all data is from one mount");
    assert!(tree.blocks.values().any(|block| block.address.start > 0));
    assert!(tree.blocks.values().any(|block| block.address.length > 2 * 4096), "too few units");
    assert!(store.record.level > 0 && tree.bytes_saved > 0 && !tree.frames().is_empty());
    let base = store.record.base.first().expect("the table has no base");
    assert!(tree.nodes.iter().any(|node| node.segment == base.segment), "the base is by itself");

    assert!(!passphrase.starts_with(NORMALIZED.as_bytes()));
    let retyped = String::from_utf8(recovery.clone()).unwrap().to_uppercase().replace('-', " ");
    for key in [&passphrase[..], NORMALIZED.as_bytes(), &recovery, retyped.as_bytes()] {
        assert_decrypts(&pool, key);
    }
    for drive in pool.drives().chunks(1) {
        pool.pull(drive);
        assert_decrypts(&pool, &recovery);
        pool.put_back();
    }
}

#[test]
fn both_readers_refuse_a_wrong_key() {
    let pool = thaw();
    pool.import();
    let mut recovery = read(&pool, "files/recovery");
    recovery[0] = if recovery[0] == b'0' { b'1' } else { b'0' };

    for key in [&b"cafe file 42"[..], &recovery] {
        assert!(unlock(&pool, key).is_none());
        fs::write(pool.path("wrong"), key).unwrap();
        pool.sh("peelfs extract --key-file wrong out").exits(2).says(&["key"]);
        assert!(!pool.path("out/large").exists());
    }
}

#[test]
fn both_readers_refuse_an_altered_unit_whose_page_checksum_is_right() {
    let mut pool = thaw();
    pool.import_with_key("files/recovery");
    let key = read(&pool, "files/recovery");

    // Without one drive there is no parity left that could give the change away.
    pool.pull(&pool.drives()[..1]);
    let store = unlock(&pool, &key).unwrap();
    let tree = Tree::read(&store);
    let live = tree.blocks.values().filter(|block| !block.is_held());
    let at = live.map(|block| block.address).max_by_key(|at| at.length).unwrap();

    // The header takes one page, and the columns are of equal height.
    let (epoch, sequence) = at.segment;
    let column = pool.sh(&format!("ls drives/2/peelfs/*/{epoch:08x}{sequence:08x}-*")).ok();
    let mut bytes = read(&pool, column.trim());
    let identity = XxHash3_64::oneshot(&bytes[12..44]);
    for number in 1 + at.start..1 + at.start + at.span {
        let page = &mut bytes[number as usize * 4096..][..4096];
        page[0] ^= 1;
        let checksum = XxHash3_64::oneshot_with_seed(identity.wrapping_add(number), &page[..4088]);
        page[4088..].copy_from_slice(&checksum.to_le_bytes());
    }
    fs::write(pool.path(column.trim()), bytes).unwrap();

    let store = unlock(&pool, &key).unwrap();
    let refusal = catch_unwind(AssertUnwindSafe(|| store.block(at))).unwrap_err();
    assert_eq!(refusal.downcast_ref::<String>().unwrap(), "a unit has a wrong tag");
    pool.sh("peelfs extract out").exits(4).says(&["damaged: /large"]);
    assert!(!pool.path("out/large").exists());
}

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// Whether the first 16 bytes of any of the pool's frames are on its drives as they are.
fn shows_a_frame(pool: &Thawed, store: &Store) -> bool {
    pool.sh("find drives -type f -exec cat {} + >everything").ok();
    let (everything, frames) = (read(pool, "everything"), Tree::read(store).frames());
    assert!(!frames.is_empty());
    frames.iter().any(|frame| contains(&everything, &store.block(frame.address)[..16]))
}

#[test]
fn no_frame_is_in_its_bytes() {
    let pool = thaw();
    assert!(!shows_a_frame(&pool, &unlock(&pool, NORMALIZED.as_bytes()).unwrap()));

    let unencrypted = Thawed::pool("features", "frames");
    assert!(shows_a_frame(&unencrypted, &Store::open(&unencrypted.drives())));
}

#[test]
fn no_name_or_content_is_in_its_bytes() {
    let pool = thaw();
    let zeros = "0".repeat(200);
    // The names of files, xattrs and the snapshot, and all contents, have one of these.
    let find = |folder| pool.sh(&format!("grep -rlaF -e confidential -e {zeros} {folder}"));
    find(LIVE).exits(0).says(&["large"]);
    assert_eq!(find("drives").exits(1).stdout, "");

    // Compression alone would not have hidden them.
    let store = unlock(&pool, NORMALIZED.as_bytes()).unwrap();
    let tree = Tree::read(&store);
    let plain: Vec<_> = tree.plain_blocks().flat_map(|block| block.bytes(&store)).collect();
    assert!(contains(&plain, b"confidential") && contains(&plain, zeros.as_bytes()));

    let keys = "-f files/passphrase -f files/recovery -e $(tr -d - <files/recovery)";
    let found = pool.sh(&format!("grep -rlaF {keys} -e '{NORMALIZED}' drives"));
    assert_eq!(found.exits(1).stdout, "");
}

#[test]
fn peelfs_reads_scrubs_and_writes_to_it() {
    let mut pool = thaw();
    pool.import_with_key("files/recovery");
    let assert_whole = || {
        pool.assert_holds(None, LIVE);
        pool.assert_holds(Some(SNAPSHOT), OF_SNAPSHOT);
    };
    assert_whole();
    pool.pull(&pool.drives()[..1]);
    assert_whole();
    pool.put_back();

    fs::write(pool.path("normalized"), NORMALIZED).unwrap();
    for (key, out) in [("files/passphrase", "first"), ("normalized", "second")] {
        pool.sh(&format!("peelfs extract --key-file {key} {out}")).ok();
        assert_same(pool.listing(out), &pool.listing(LIVE));
    }

    // A scrub takes no key, and so has to store the sealed root as it found it.
    let scrub = pool.json("peelfs scrub --json");
    assert!(scrub["checked"].as_u64() > Some(100_000), "{scrub}");
    assert!(scrub["damaged"] == serde_json::json!([]) && scrub["repaired"] == 0, "{scrub}");
    assert_eq!(pool.snapshot_names(), [SNAPSHOT]);
    assert_whole();

    // The files in the pool are root's.
    if are_met(&[Need::Fuse, Need::Root]) {
        pool.sh("peelfs mount mnt").ok();
        pool.change(LIVE, "rm many/*-2?; mv large big; seq 9999 >>big; seq 9999 >new");
        pool.sh("peelfs unmount mnt; peelfs compact").ok();
        assert_whole();
    }
}
