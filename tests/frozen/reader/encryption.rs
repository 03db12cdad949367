//! "Encryption": from a passphrase or a recovery key to the root and the plaintext of stripes.

use std::collections::BTreeMap;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use ring::{aead, hkdf};
use unicode_normalization::UnicodeNormalization;

use super::wire::{Address, Id, Wire};

const UNIT: usize = 4112;
const TAG: usize = 16;

type Key = [u8; 32];

/// `None` if the tag is wrong.
fn unseal(key: &Key, nonce: [u8; 12], associated: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
    let key = aead::LessSafeKey::new(aead::UnboundKey::new(&aead::AES_256_GCM, key).unwrap());
    let (nonce, mut bytes) = (aead::Nonce::assume_unique_for_key(nonce), sealed.to_vec());
    Some(key.open_in_place(nonce, aead::Aad::from(associated), &mut bytes).ok()?.to_vec())
}

fn derive(master: &Key, salt: &[u8], info: &[&[u8]]) -> Key {
    let mut key = Key::default();
    let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, salt).extract(master);
    extracted.expand(info, hkdf::HKDF_SHA256).unwrap().fill(&mut key).unwrap();
    key
}

pub struct KeySlot {
    pub number: u64,
    pub is_recovery: bool,
    costs: Params,
    salt: Vec<u8>,
    /// The slot's bytes from its number to the end of its salt.
    associated: Vec<u8>,
    sealed_master: Vec<u8>,
}

impl KeySlot {
    pub fn read_list(wire: &mut Wire) -> Vec<KeySlot> {
        let slots = wire.list(KeySlot::read);
        assert!((1..=16).contains(&slots.len()));
        assert!(slots.is_sorted_by(|a, b| a.number < b.number));
        slots
    }

    fn read(wire: &mut Wire) -> KeySlot {
        let start = wire.0;
        let (number, is_recovery, _made) = (wire.num(), wire.flag(), wire.num());
        let [memory, passes, lanes] = wire.nums();
        assert!(number < 1 << 32 && (1..=16).contains(&passes) && (1..=16).contains(&lanes));
        assert!((8 * lanes..=1 << 20).contains(&memory) && memory * passes <= 1 << 21);

        let costs = Params::new(memory as u32, passes as u32, lanes as u32, Some(32)).unwrap();
        let salt = wire.take(32).to_vec();
        let associated = start[..start.len() - wire.0.len()].to_vec();
        let sealed_master = wire.take(48).to_vec();
        KeySlot { number, is_recovery, costs, salt, associated, sealed_master }
    }

    /// `None` if this slot is for a recovery key, and the given bytes are not one.
    fn password(&self, mut given: &[u8]) -> Option<Vec<u8>> {
        while let [rest @ .., b'\r' | b'\n'] = given {
            given = rest;
        }
        let mut password = match str::from_utf8(given) {
            Ok(text) => text.trim_start_matches('\u{feff}').nfkc().collect::<String>().into_bytes(),
            Err(_) => given.to_vec(),
        };
        if self.is_recovery {
            password.retain(|byte| !b"- \t\r\n\x0c".contains(byte));
            password.make_ascii_lowercase();
            (password.len() == 64 && password.iter().all(u8::is_ascii_hexdigit)).then_some(())?;
        }
        Some(password)
    }

    /// The master key, if the given bytes open this slot.
    pub fn open(&self, pool: Id, given: &[u8]) -> Option<Key> {
        let (password, mut key) = (self.password(given)?, Key::default());
        let mut memory = vec![Block::default(); self.costs.block_count()];
        Argon2::new(Algorithm::Argon2id, Version::V0x13, self.costs.clone())
            .hash_password_into_with_memory(&password, &self.salt, &mut key, &mut memory[..])
            .unwrap();

        let associated = [&pool[..], &self.associated].concat();
        Some(unseal(&key, [0; 12], &associated, &self.sealed_master)?.try_into().unwrap())
    }
}

/// All that it takes to unseal the stripes of a pool.
pub struct Secrets {
    pool: Id,
    master: Key,
    by_epoch: BTreeMap<u64, Vec<u8>>,
}

impl Secrets {
    /// "The sealed root". Returns the secrets in it, and the root itself.
    pub fn unseal_root(pool: Id, master: Key, sealed: &[u8]) -> (Secrets, Vec<u8>) {
        let (salt, sealed) = sealed.split_at(32);
        let key = derive(&master, salt, &[b"peelfs root", &pool]);
        let message = unseal(&key, [0; 12], &[], sealed).expect("the root has a wrong tag");

        let mut message = Wire(&message);
        let sealed_in = message.num();
        let secrets = message.list(|secret| (secret.num(), secret.take(32).to_vec()));
        assert!(secrets.is_sorted_by(|a, b| a.0 < b.0));
        assert!(secrets.iter().all(|&(epoch, _)| epoch <= sealed_in));
        (Secrets { pool, master, by_epoch: secrets.into_iter().collect() }, message.rest().to_vec())
    }

    /// "Sealed stripes". Returns the plaintext of all units of the stripe that holds a block.
    pub fn unseal_stripe(&self, at: Address, stripe: &[u8]) -> Vec<u8> {
        let (epoch, sequence) = at.segment;
        let segment = [epoch as u32, sequence as u32].map(u32::to_le_bytes);
        let info = [&b"peelfs segment"[..], &self.pool, segment.as_flattened()];
        let key = derive(&self.master, &self.by_epoch[&epoch], &info);

        let mut plaintext = Vec::new();
        for (number, unit) in (0u64..).zip(stripe.chunks(UNIT)) {
            if unit.len() == TAG {
                assert_eq!(unit, [0; TAG]);
                continue;
            }
            let nonce = [&(at.start as u32).to_le_bytes()[..], &number.to_le_bytes()].concat();
            let unit = unseal(&key, nonce.try_into().unwrap(), &[], unit);
            plaintext.extend(unit.expect("a unit has a wrong tag"));
        }
        plaintext
    }
}
