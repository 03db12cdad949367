//! The keys of an unlocked pool, and the sealed root that carries them from one mount to the next.
//!
//! Epochs, and so segment ids, repeat once a pool is copied, put back or forced onto a branch. So each
//! mount draws a secret of its own, from which the keys of its segments are derived. The secrets are
//! kept inside the sealed root. Nobody can then pass off a segment of one history as the segment with
//! the same id in another, as they could if the secret lay beside it in the segment table.

use std::collections::BTreeMap;

use zeroize::Zeroizing;

use super::cipher::{Cipher, ONLY_NONCE, SECRET_BYTES, Secret, TAG_BYTES};
use crate::drive::PoolId;
use crate::store::error::{Error, Result};
use crate::store::format::SegmentId;
use crate::sync::Mutex;
use crate::wire::{self, Malformed, Put, Reader};

/// Invariants:
/// - A mount seals blocks only under the secret that it drew itself.
/// - Its epoch is above that of every address that the root leads to. So an epoch never gets a second
///   secret in one history, and no old address can come to name a new block.
pub struct Keyring {
    pool: PoolId,
    master: Secret,
    /// This mount's.
    epoch: u32,
    /// By epoch.
    secrets: BTreeMap<u32, Secret>,
    last_root: Mutex<LastRoot>,
}

/// The root that was last sealed or opened. It is used again while it has not changed, since commits
/// tell by its sealed bytes whether any file has.
struct LastRoot {
    plain: Vec<u8>,
    sealed: Vec<u8>,
}

/// What a sealed root holds.
pub(super) struct Contents<'a> {
    /// The epoch of the mount that sealed it.
    epoch: u32,
    secrets: BTreeMap<u32, Secret>,
    root: &'a [u8],
}

impl<'a> Contents<'a> {
    pub(super) fn decode(bytes: &'a [u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "sealed root");
        let epoch = from.number()?;
        let secrets: Vec<(u32, Secret)> =
            from.list(|from| Ok((from.number()?, Secret::copy_of(from.take(SECRET_BYTES)?))))?;
        from.require(secrets.is_sorted_by(|a, b| a.0 < b.0))?;
        from.require(secrets.last().is_none_or(|(last, _)| *last <= epoch))?;
        Ok(Self { epoch, secrets: secrets.into_iter().collect(), root: from.rest() })
    }
}

impl Keyring {
    /// Opens a sealed root. This mount gets `least_epoch`, or a higher one if the root has seen that.
    pub(super) fn open(
        (pool, master): (PoolId, Secret),
        sealed: &[u8],
        least_epoch: u32,
    ) -> Result<Self> {
        let (salt, message) = sealed.split_first_chunk().ok_or(Error::ForgedRoot)?;
        let mut message = Zeroizing::new(message.to_vec());
        let plain = root_cipher(pool, &master, salt).open(ONLY_NONCE, &[], &mut message);
        let Contents { epoch, mut secrets, root } =
            Contents::decode(plain.ok_or(Error::ForgedRoot)?)?;

        let epoch = epoch.checked_add(1).ok_or(Malformed("sealed root"))?.max(least_epoch);
        secrets.insert(epoch, Secret::random());
        #[cfg(test)]
        if crate::planted::Bug::ShareSegmentKeys.is_planted() {
            secrets.insert(epoch, Secret::default());
        }
        let last_root = Mutex::leaf(LastRoot { plain: root.to_vec(), sealed: sealed.to_vec() });
        Ok(Self { pool, master, epoch, secrets, last_root })
    }

    pub(super) fn epoch(&self) -> u32 {
        self.epoch
    }

    /// The plaintext of the root that was last sealed or opened.
    pub(super) fn root(&self) -> Vec<u8> {
        self.last_root.lock().plain.clone()
    }

    /// Keeps the secrets of only those epochs that still have segments.
    pub(super) fn seal_root(&self, root: Vec<u8>, has_segments: impl Fn(u32) -> bool) -> Vec<u8> {
        if let last = self.last_root.lock()
            && last.plain == root
        {
            return last.sealed.clone();
        }

        let secrets = self.secrets.iter().filter(|(epoch, _)| has_segments(**epoch));
        let secrets: Vec<_> = secrets.map(|(epoch, secret)| (*epoch, secret)).collect();
        let sealed = seal_root((self.pool, &self.master), self.epoch, &secrets, &root);
        *self.last_root.lock() = LastRoot { plain: root, sealed: sealed.clone() };
        sealed
    }

    /// The key of a segment that this mount has begun.
    pub(super) fn cipher_to_seal(&self, segment: SegmentId) -> Result<Cipher> {
        assert_eq!(segment.epoch, self.epoch, "a stripe would be sealed under an old secret");
        self.cipher(segment)
    }

    pub(super) fn cipher(&self, segment: SegmentId) -> Result<Cipher> {
        let secret = self.secrets.get(&segment.epoch).ok_or(Error::Forged { segment })?;
        let (epoch, sequence) = (segment.epoch.to_le_bytes(), segment.sequence.to_le_bytes());
        let info: [&[u8]; 4] = [b"peelfs segment", &self.pool.0, &epoch, &sequence];
        Ok(Cipher::derive(&self.master, secret.bytes(), &info))
    }
}

fn root_cipher(pool: PoolId, master: &Secret, salt: &[u8; SECRET_BYTES]) -> Cipher {
    Cipher::derive(master, salt, &[b"peelfs root", &pool.0])
}

/// Seals what [`Contents::decode`] reads, under a key that is used for nothing else.
pub(super) fn seal_root(
    (pool, master): (PoolId, &Secret),
    epoch: u32,
    secrets: &[(u32, &Secret)],
    root: &[u8],
) -> Vec<u8> {
    // It must not grow, since that would leave a copy of the secrets behind.
    let mut out = Vec::with_capacity((secrets.len() + 2) * 2 * SECRET_BYTES + root.len());
    let salt = Secret::random();
    out.extend(salt.bytes());
    out.number(epoch);
    out.list(secrets.iter(), |out, (epoch, secret)| {
        out.number(*epoch);
        out.extend(secret.bytes());
    });
    out.extend(root);
    out.extend([0; TAG_BYTES]);

    root_cipher(pool, master, salt.bytes()).seal(ONLY_NONCE, &[], &mut out[SECRET_BYTES..]);
    out
}
