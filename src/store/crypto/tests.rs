//! The pieces by themselves, and commit records that were altered with their checksums put right.

use super::cipher::{Cipher, Secret};
use super::keyring::{Contents, Keyring, seal_root};
use super::{KeyCost, KeyKind, KeySlots, Passphrase, Unlock, units};
use crate::drive::PoolId;
use crate::sim::Rig;
use crate::sim::fuzz::fuzz;
use crate::sim::rig::passphrase;
use crate::sim::scenarios::support::{read, visit};
use crate::store::format::{Header, Policy, Record, SegmentId};
use crate::store::{Access, Error};
use crate::wire::{Put, Reader};

const POOL: PoolId = PoolId([7; 16]);

fn slots(keys: &[(KeyKind, &Passphrase)]) -> KeySlots {
    KeySlots::first((POOL, &Secret::random()), keys, KeyCost::LEAST).unwrap()
}

#[test]
fn the_same_words_give_the_same_passphrase() {
    let typed = ["caf\u{e9} 1", "cafe\u{301} 1\n", "\u{feff}caf\u{e9}\u{a0}\u{ff11}\r\n"];
    for words in typed {
        assert_eq!(passphrase(words).bytes(), "caf\u{e9} 1".as_bytes());
    }
    assert_eq!(passphrase(" A\nb ").bytes(), b" A\nb ");
    assert_eq!(Passphrase::new(b"\xff\0\n").unwrap().bytes(), b"\xff\0");
    assert!(["", "\r\n", "\u{feff}\n"].iter().all(|it| Passphrase::new(it.as_bytes()).is_none()));
}

#[test]
fn a_slot_opens_only_with_its_key_in_its_pool_and_as_it_was_made() {
    let (words, recovery) = (passphrase("words"), Passphrase::new_recovery_key());
    let slots = slots(&[(KeyKind::Passphrase, &words), (KeyKind::Recovery, &recovery)]);
    let master = slots.open(POOL, &words).unwrap();
    let retyped = str::from_utf8(recovery.bytes()).unwrap().to_uppercase().replace('-', " ");
    assert_eq!(slots.open(POOL, &passphrase(&retyped)).unwrap().bytes(), master.bytes());

    for wrong in [passphrase("Words"), Passphrase::new_recovery_key()] {
        assert!(matches!(slots.verify(POOL, &wrong), Err(Error::WrongKey)));
    }
    assert!(matches!(slots.verify(PoolId([8; 16]), &words), Err(Error::WrongKey)));
    let mut redated = slots.all()[0].clone();
    (redated.number, redated.made) = (2, 1);
    assert!(slots.without(0).unwrap().with(redated).unwrap().verify(POOL, &words).is_err());
}

#[test]
fn a_pool_keeps_from_one_to_sixteen_keys() {
    let key = passphrase("words");
    let mut slots = slots(&[(KeyKind::Passphrase, &key)]);
    assert!(slots.without(0).unwrap_err().to_string().contains("is the last"));
    assert!(slots.without(1).unwrap_err().to_string().contains("no key 1"));
    let refusal = loop {
        let new = slots.make_another((POOL, &key), (KeyKind::Passphrase, &key), KeyCost::LEAST);
        match slots.with(new.unwrap()) {
            Ok(more) => slots = more,
            Err(error) => break error.to_string(),
        }
    };
    assert!(slots.all().len() == 16 && refusal.contains("at most 16"), "{refusal}");
}

#[test]
fn a_slot_that_demands_too_much_is_malformed() {
    let parses = |cost: [u32; 3]| {
        let mut bytes = vec![1, 0, 0, 0];
        cost.into_iter().for_each(|number| bytes.number(number));
        bytes.extend([0; 80]);
        KeySlots::get(&mut Reader::new(&bytes, "slots")).is_ok()
    };
    assert!(parses([64 << 10, 3, 4]) && parses([1 << 20, 2, 16]));
    for cost in [[(1 << 20) + 1, 1, 1], [1 << 20, 3, 1], [8, 17, 1], [8, 0, 1], [8, 1, 2]] {
        assert!(!parses(cost), "{cost:?}");
    }
    assert!(!parses([u32::MAX; 3]));
}

#[test]
fn damaged_key_slots_are_refused_or_give_the_right_key() {
    let key = passphrase("words");
    let (slots, mut sample) = (slots(&[(KeyKind::Passphrase, &key); 2]), Vec::new());
    let master = slots.open(POOL, &key).unwrap();
    slots.put(&mut sample);
    fuzz(&sample, |bytes| {
        let Ok(slots) = KeySlots::get(&mut Reader::new(bytes, "slots")) else { return false };
        let is_cheap = slots.all().iter().all(|slot| slot.cost.memory_kib < 64);
        let opened = is_cheap.then(|| slots.open(POOL, &key).ok()).flatten();
        opened.inspect(|opened| assert_eq!(opened.bytes(), master.bytes())).is_some()
    });
}

#[test]
fn damaged_sealed_roots_are_refused() {
    let master = Secret::random();
    let sealed = seal_root((POOL, &master), 5, &[(2, &Secret::random())], b"root");
    fuzz(&sealed, |bytes| {
        let opened = Keyring::open((POOL, master.clone()), bytes, 1);
        opened.inspect(|_| assert_eq!(bytes, sealed)).is_ok()
    });
    assert!(Keyring::open((PoolId([8; 16]), master), &sealed, 1).is_err());

    let contents = [&[5, 2, 1][..], &[9; 32], &[4], &[8; 32], b"root"].concat();
    fuzz(&contents, |bytes| Contents::decode(bytes).is_ok());
}

#[test]
fn a_root_is_sealed_anew_only_when_it_changes_and_drops_unused_secrets() {
    let master = Secret::random();
    let first = seal_root((POOL, &master), 5, &[(2, &master), (3, &master)], b"one");
    let keyring = Keyring::open((POOL, master.clone()), &first, 1).unwrap();
    assert_eq!(keyring.epoch(), 6);
    assert_eq!(keyring.seal_root(b"one".to_vec(), |_| true), first);

    let second = keyring.seal_root(b"two".to_vec(), |epoch| epoch != 2);
    let next = Keyring::open((POOL, master), &second, 9).unwrap();
    assert_eq!((next.epoch(), next.root()), (9, b"two".to_vec()));
    let has_key = |epoch| next.cipher(SegmentId { epoch, sequence: 0 }).is_ok();
    assert_eq!([2, 3, 6].map(has_key), [false, true, true]);
}

#[test]
fn any_range_of_a_stripe_of_any_capacity_opens_but_only_in_its_place() {
    let (cipher, mut rng) = (Cipher::new(&Secret::random()), fastrand::Rng::with_seed(1));
    for capacity in (32..13_000).step_by(16) {
        let mut plain = vec![0; units::plain_len(capacity as u64) as usize];
        rng.fill(&mut plain);
        assert!(units::stored_len(plain.len()) <= capacity);
        assert!(units::stored_len(plain.len() + 1) > capacity);
        assert_eq!(units::covering(&(0..plain.len() + 1), capacity), None);

        let (start, mut sealed) = (capacity as u32, vec![1; capacity]);
        units::seal(&cipher, start, &mut sealed, |at, out| {
            out.copy_from_slice(&plain[at..][..out.len()]);
        });
        let from = rng.usize(..plain.len());
        for range in [0..plain.len(), from..rng.usize(from..plain.len()) + 1] {
            let stored = &sealed[units::covering(&range, capacity).unwrap()];
            let open = |place| {
                let mut out = vec![0; range.len()];
                units::open(&cipher, place, &mut stored.to_vec(), &mut out).then_some(out)
            };
            assert_eq!(open((start, range.start)).as_deref(), Some(&plain[range.clone()]));
            assert_eq!(open((start + 1, range.start)), None);
            assert_eq!(open((start, range.start + 4096)), None);
        }
    }
}

/// An encrypted pool with one file, all of whose records have been altered.
fn with_records(alter: impl Fn(&mut Record)) -> Rig {
    let policy = Policy::Auto { tolerate: 1 };
    let mut rig = Rig::with_key(1, &[64 << 20; 3], policy, Some(passphrase("words")));
    visit(&mut rig, &[0, 1, 2], Access::ReadWrite, "file");
    for (disk, name) in rig.disks.iter().flat_map(|disk| [(disk, "commit-a"), (disk, "commit-b")]) {
        let mut platter = disk.platter();
        let bytes = platter.file(name);
        let mut record = Record::decode(&Header::decode(rig.pool, bytes).unwrap(), bytes).unwrap();
        alter(&mut record);
        *bytes = record.encode(rig.pool).to_vec();
    }
    rig
}

/// Why the pool does not open. Nothing may have been written.
fn refusal(mut rig: Rig) -> Error {
    let changes = rig.power.lock().changes;
    let error = rig.open_store(Access::ReadWrite).err().expect("the pool opened");
    assert_eq!(rig.power.lock().changes, changes);
    error
}

#[test]
fn a_pool_that_claims_to_be_unencrypted_is_refused() {
    let strip = |record: &mut Record| (record.settings.key_slots, record.root) = (None, Vec::new());
    assert!(matches!(refusal(with_records(strip)), Error::NotEncrypted));
    let mut locked = with_records(strip);
    locked.unlock = Unlock::Locked;
    assert!(matches!(refusal(locked), Error::NotEncrypted));
}

#[test]
fn a_root_that_was_changed_or_emptied_is_refused() {
    assert!(matches!(refusal(with_records(|record| record.root[40] ^= 1)), Error::ForgedRoot));
    assert!(matches!(refusal(with_records(|record| record.root.clear())), Error::ForgedRoot));
}

#[test]
fn a_wrong_or_missing_key_writes_nothing() {
    let with = |unlock| {
        let mut rig = with_records(|_| {});
        rig.unlock = unlock;
        refusal(rig)
    };
    assert!(matches!(with(Unlock::With(passphrase("other"))), Error::WrongKey));
    assert!(matches!(with(Unlock::Unencrypted), Error::NeedsKey));
}

/// A mount that took an old epoch would give out addresses that the tree has already.
#[test]
fn records_that_hide_their_epoch_do_not_get_it_used_again() {
    let mut rig = with_records(|record| (record.author.epoch, record.history.stamp.epoch) = (0, 0));
    visit(&mut rig, &[0, 1, 2], Access::ReadWrite, "later");

    let fs = rig.open(Access::ReadOnly).unwrap();
    let epoch = |name: &str| {
        assert_eq!(read(&fs, name).unwrap().len(), 50_000);
        let file = fs.lookup(crate::fs::ROOT, name.as_bytes()).unwrap();
        fs.addresses(file.ino).unwrap()[0].segment.epoch
    };
    assert_eq!([epoch("file"), epoch("later")], [1, 2]);
}
