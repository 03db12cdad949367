//! Key slots: copies of the master key, each sealed under one passphrase.

use std::time::SystemTime;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::cipher::{Cipher, ONLY_NONCE, SECRET_BYTES, Secret, TAG_BYTES};
use super::passphrase::Passphrase;
use crate::drive::PoolId;
use crate::store::error::{Error, Result};
use crate::wire::{self, Put, Reader};

const MOST_SLOTS: usize = 16;
const WRAPPED_BYTES: usize = SECRET_BYTES + TAG_BYTES;

/// What Argon2id is to spend on each try of a passphrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyCost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyKind {
    Passphrase,
    Recovery,
}

/// It holds no secret, so it may be shown and passed around. Changing any field keeps it from opening.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeySlot {
    pub number: u32,
    pub kind: KeyKind,
    /// When it was made, in seconds since 1970.
    pub made: u64,
    pub cost: KeyCost,
    salt: [u8; SECRET_BYTES],
    wrapped: Vec<u8>,
}

/// The slots of an encrypted pool.
///
/// Invariant, which [`KeySlots::get`] demands of a record: there are 1 to [`MOST_SLOTS`], their numbers
/// rise, and each has a bounded cost.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeySlots(Vec<KeySlot>);

impl KeyCost {
    /// The choice of RFC 9106 for machines that cannot spare gigabytes.
    pub const USUAL: Self = Self { memory_kib: 64 << 10, passes: 3, lanes: 4 };
    /// A recovery key is too long to guess, so it needs no more than this.
    pub const LEAST: Self = Self { memory_kib: 8, passes: 1, lanes: 1 };

    /// A slot comes from the drives, and must not take all of the machine's memory or time.
    fn is_bounded(self) -> bool {
        let Self { memory_kib, passes, lanes } = self;
        (1..=16).contains(&lanes)
            && (1..=16).contains(&passes)
            && (8 * lanes..=1 << 20).contains(&memory_kib)
            && memory_kib * passes <= 2 << 20
    }
}

impl KeySlot {
    fn is_valid(&self) -> bool {
        self.cost.is_bounded() && self.wrapped.len() == WRAPPED_BYTES
    }

    /// The key that seals the master key here. It is `None` if this kind of slot cannot take `given`.
    fn cipher(&self, given: &Passphrase) -> Result<Option<Cipher>> {
        let password = match self.kind {
            KeyKind::Passphrase => Some(given.clone()),
            KeyKind::Recovery => given.as_recovery_key(),
        };
        let Some(password) = password.filter(|_| self.is_valid()) else { return Ok(None) };

        let KeyCost { memory_kib, passes, lanes } = self.cost;
        let params = Params::new(memory_kib, passes, lanes, None).expect("the cost is bounded");
        let mut memory = Zeroizing::new(Vec::new());
        memory.try_reserve_exact(params.block_count()).map_err(|_| {
            Error::Shortage(format!("key {} needs {memory_kib} KiB of free memory", self.number))
        })?;
        memory.resize(params.block_count(), Block::new());

        let mut key = Secret::default();
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(
                password.bytes(),
                &self.salt,
                key.bytes_mut(),
                &mut *memory,
            )
            .map_err(|error| Error::Refused(format!("the key cannot be used: {error}")))?;
        Ok(Some(Cipher::new(&key)))
    }

    /// What the tag covers besides the master key.
    fn context(&self, pool: PoolId) -> Vec<u8> {
        let mut context = pool.0.to_vec();
        self.put_description(&mut context);
        context
    }

    fn open(&self, pool: PoolId, given: &Passphrase) -> Result<Option<Secret>> {
        let Some(cipher) = self.cipher(given)? else { return Ok(None) };
        let mut message = Zeroizing::new(self.wrapped.clone());
        Ok(cipher.open(ONLY_NONCE, &self.context(pool), &mut message).map(Secret::copy_of))
    }

    fn new(
        (pool, master): (PoolId, &Secret),
        number: u32,
        (kind, passphrase): (KeyKind, &Passphrase),
        cost: KeyCost,
    ) -> Result<Self> {
        let mut slot = Self {
            number,
            kind,
            made: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs()),
            cost: if kind == KeyKind::Recovery { KeyCost::LEAST } else { cost },
            salt: *Secret::random().bytes(),
            wrapped: vec![0; WRAPPED_BYTES],
        };
        let (cipher, context) = (slot.cipher(passphrase)?.ok_or_else(invalid)?, slot.context(pool));
        slot.wrapped[..SECRET_BYTES].copy_from_slice(master.bytes());
        cipher.seal(ONLY_NONCE, &context, &mut slot.wrapped);
        Ok(slot)
    }

    fn put_description(&self, out: &mut Vec<u8>) {
        out.number(self.number);
        out.number(self.kind == KeyKind::Recovery);
        out.number(self.made);
        for number in [self.cost.memory_kib, self.cost.passes, self.cost.lanes] {
            out.number(number);
        }
        out.extend(self.salt);
    }

    fn get(from: &mut Reader) -> wire::Result<Self> {
        Ok(Self {
            number: from.number()?,
            kind: if from.flag()? { KeyKind::Recovery } else { KeyKind::Passphrase },
            made: from.number()?,
            cost: KeyCost {
                memory_kib: from.number()?,
                passes: from.number()?,
                lanes: from.number()?,
            },
            salt: from.array()?,
            wrapped: from.take(WRAPPED_BYTES)?.to_vec(),
        })
    }
}

impl KeySlots {
    /// The slots of a new pool, one for each of `keys`.
    pub(super) fn first(
        owner: (PoolId, &Secret),
        keys: &[(KeyKind, &Passphrase)],
        cost: KeyCost,
    ) -> Result<Self> {
        let slots = (0..).zip(keys).map(|(number, &key)| KeySlot::new(owner, number, key, cost));
        Self(slots.collect::<Result<_>>()?).checked()
    }

    pub fn all(&self) -> &[KeySlot] {
        &self.0
    }

    /// The master key, from the first slot that `given` opens.
    pub(super) fn open(&self, pool: PoolId, given: &Passphrase) -> Result<Secret> {
        // The cheap ones come first, so that a recovery key works even where memory is short.
        let mut slots: Vec<_> = self.0.iter().collect();
        slots.sort_by_key(|slot| slot.cost.memory_kib);
        let mut tries = slots.into_iter().map(|slot| slot.open(pool, given));
        tries.find_map(Result::transpose).unwrap_or(Err(Error::WrongKey))
    }

    /// Fails unless `given` opens one of these slots.
    pub fn verify(&self, pool: PoolId, given: &Passphrase) -> Result<()> {
        self.open(pool, given).map(drop)
    }

    /// Makes a slot for a `new` key, given a `known` one that opens any of these.
    pub fn make_another(
        &self,
        (pool, known): (PoolId, &Passphrase),
        new: (KeyKind, &Passphrase),
        cost: KeyCost,
    ) -> Result<KeySlot> {
        let number = self.0.last().map_or(0, |last| last.number.saturating_add(1));
        KeySlot::new((pool, &self.open(pool, known)?), number, new, cost)
    }

    pub fn with(&self, slot: KeySlot) -> Result<Self> {
        if self.0.len() >= MOST_SLOTS {
            return Err(Error::Refused(format!(
                "a pool has at most {MOST_SLOTS} keys; run `peelfs key remove` first"
            )));
        }
        Self([&self.0[..], &[slot]].concat()).checked()
    }

    pub fn without(&self, number: u32) -> Result<Self> {
        let rest: Vec<_> = self.0.iter().filter(|slot| slot.number != number).cloned().collect();
        let refusal = if rest.len() == self.0.len() {
            format!("the pool has no key {number}; see `peelfs key list`")
        } else if rest.is_empty() {
            format!("key {number} is the last, and cannot be removed; run `peelfs key add` first")
        } else {
            return Ok(Self(rest));
        };
        Err(Error::Refused(refusal))
    }

    /// Fails unless the invariant holds, which it need not for slots that another process has sent.
    pub fn checked(self) -> Result<Self> {
        let is_valid = (1..=MOST_SLOTS).contains(&self.0.len())
            && self.0.is_sorted_by(|a, b| a.number < b.number)
            && self.0.iter().all(KeySlot::is_valid);
        if is_valid { Ok(self) } else { Err(invalid()) }
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        out.list(self.0.iter(), |out, slot| {
            slot.put_description(out);
            out.extend(&slot.wrapped);
        });
    }

    pub fn get(from: &mut Reader) -> wire::Result<Self> {
        Self(from.list(KeySlot::get)?).checked().map_err(|_| from.malformed())
    }
}

fn invalid() -> Error {
    Error::Refused("the new key slot is not one that a pool can hold".to_owned())
}
