//! Whether an open pool is encrypted, and whether it has its key.

use super::cipher::{Cipher, Secret};
use super::keyring::{Keyring, seal_root};
use super::passphrase::Passphrase;
use super::slot::{KeyCost, KeyKind, KeySlots};
use super::units;
use crate::drive::PoolId;
use crate::store::error::{Error, Result};
use crate::store::format::{Address, Segment, SegmentId};

/// What whoever opens a pool has to unlock it with, and which pools they accept.
#[derive(Clone)]
pub enum Unlock {
    /// There is no key, and the files are needed. An encrypted pool is refused.
    Unencrypted,
    /// There is no key, and none is needed. An encrypted pool stays locked.
    Either,
    /// The same, but the pool is known to be encrypted. One that claims not to be is refused.
    Locked,
    /// This must open a key slot. A pool that claims to be unencrypted is refused.
    With(Passphrase),
}

/// It is decided when the pool is opened, and never changes.
pub enum Sealing {
    Unencrypted,
    /// No block of the layer above can be read or written, and each commit holds this sealed root.
    Locked(Vec<u8>),
    Unlocked(Keyring),
}

/// The key slots and the sealed, empty root of a new pool, under a fresh master key.
pub fn first_keys(
    pool: PoolId,
    keys: &[(KeyKind, &Passphrase)],
    cost: KeyCost,
) -> Result<(KeySlots, Vec<u8>)> {
    let owner = (pool, &Secret::random());
    Ok((KeySlots::first(owner, keys, cost)?, seal_root(owner, 0, &[], &[])))
}

impl Sealing {
    /// For a record with these slots and this root, and a mount that may take `least_epoch`.
    pub fn open(
        pool: PoolId,
        (slots, root): (Option<&KeySlots>, &[u8]),
        unlock: Unlock,
        least_epoch: u32,
    ) -> Result<Self> {
        match (slots, unlock) {
            (None, Unlock::Unencrypted | Unlock::Either) => Ok(Self::Unencrypted),
            (None, Unlock::Locked | Unlock::With(_)) => Err(Error::NotEncrypted),
            (Some(_), Unlock::Unencrypted) => Err(Error::NeedsKey),
            (Some(_), Unlock::Either | Unlock::Locked) => Ok(Self::Locked(root.to_vec())),
            (Some(slots), Unlock::With(given)) => {
                let master = slots.open(pool, &given)?;
                Keyring::open((pool, master), root, least_epoch).map(Self::Unlocked)
            }
        }
    }

    pub fn is_encrypted(&self) -> bool {
        !matches!(self, Self::Unencrypted)
    }

    pub fn is_locked(&self) -> bool {
        matches!(self, Self::Locked(_))
    }

    /// The epoch that this mount has to take, if the sealed root has a say in that.
    pub fn epoch(&self) -> Option<u32> {
        match self {
            Self::Unlocked(keyring) => Some(keyring.epoch()),
            _ => None,
        }
    }

    /// What the layer above is to see of the root that the pool was opened at.
    pub fn opening_root(&self, stored: &[u8]) -> Vec<u8> {
        match self {
            Self::Unencrypted => stored.to_vec(),
            Self::Locked(_) => Vec::new(),
            Self::Unlocked(keyring) => keyring.root(),
        }
    }

    /// What a record is to hold for `root`. `has_segments` is asked about epochs.
    pub fn root_to_store(&self, root: Vec<u8>, has_segments: impl Fn(u32) -> bool) -> Vec<u8> {
        match self {
            Self::Unencrypted => root,
            Self::Locked(sealed) => sealed.clone(),
            Self::Unlocked(keyring) => keyring.seal_root(root, has_segments),
        }
    }

    /// The bytes of its stripe that have to be read for a block: in an encrypted pool, the units that
    /// hold it. `None` if those would reach beyond the stripe.
    pub fn as_stored(&self, segment: &Segment, block: &Address) -> Option<Address> {
        if !self.is_encrypted() {
            return Some(*block);
        }
        let stored = units::covering(&block.bytes(), segment.layout.capacity(block.stripe))?;
        let (offset, len) = (stored.start.try_into().ok()?, stored.len().try_into().ok()?);
        Some(Address { offset, len, ..*block })
    }

    /// The key to read a segment's blocks with, unless the pool is unencrypted.
    pub fn cipher_to_open(&self, segment: SegmentId) -> Result<Option<Cipher>> {
        self.keyring()?.map(|keyring| keyring.cipher(segment)).transpose()
    }

    /// The same, for appending to a segment.
    pub fn cipher_to_seal(&self, segment: SegmentId) -> Result<Option<Cipher>> {
        self.keyring()?.map(|keyring| keyring.cipher_to_seal(segment)).transpose()
    }

    fn keyring(&self) -> Result<Option<&Keyring>> {
        match self {
            Self::Unencrypted => Ok(None),
            Self::Locked(_) => Err(Error::NeedsKey),
            Self::Unlocked(keyring) => Ok(Some(keyring)),
        }
    }
}
