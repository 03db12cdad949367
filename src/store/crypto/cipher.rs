//! The primitives: random secrets, HKDF-SHA256 and AES-256-GCM.

use std::mem::MaybeUninit;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Salt};
use rustix::rand::{GetRandomFlags, getrandom};
use zeroize::{Zeroize, Zeroizing};

pub const SECRET_BYTES: usize = 32;
pub const TAG_BYTES: usize = 16;
/// The nonce of a key that seals only one message.
pub const ONLY_NONCE: [u8; 12] = [0; 12];

/// 256 bits that are wiped when they are dropped. They are boxed, so that a move leaves no copy.
#[derive(Clone, Default)]
pub struct Secret(Box<Zeroizing<[u8; SECRET_BYTES]>>);

impl Secret {
    /// Fresh bits from the kernel.
    pub fn random() -> Self {
        let mut secret = Self::default();
        #[cfg(test)]
        if super::watch::fill_from_seed(secret.bytes_mut()) {
            return secret;
        }
        let filled =
            rustix::io::retry_on_intr(|| getrandom(secret.bytes_mut(), GetRandomFlags::empty()));
        assert_eq!(filled, Ok(SECRET_BYTES), "the kernel gives no random numbers");
        secret
    }

    /// `bytes` has the length of a secret.
    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut secret = Self::default();
        secret.bytes_mut().copy_from_slice(bytes);
        secret
    }

    pub fn bytes(&self) -> &[u8; SECRET_BYTES] {
        &self.0
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0[..]
    }
}

/// An AES-256-GCM key. Whoever seals with it sees to it that no nonce gets two different messages.
pub struct Cipher {
    /// It is initialised until the cipher is dropped. `ring` does not wipe its keys, and only a
    /// `MaybeUninit` may be overwritten with zeros.
    key: Box<MaybeUninit<LessSafeKey>>,
    #[cfg(test)]
    raw: [u8; SECRET_BYTES],
}

impl Cipher {
    pub(super) fn new(key: &Secret) -> Self {
        let unbound = UnboundKey::new(&AES_256_GCM, key.bytes()).expect("the key has 256 bits");
        Self {
            key: Box::new(MaybeUninit::new(LessSafeKey::new(unbound))),
            #[cfg(test)]
            raw: *key.bytes(),
        }
    }

    /// The key that HKDF makes of these. `info` is given in parts.
    pub(super) fn derive(master: &Secret, salt: &[u8; SECRET_BYTES], info: &[&[u8]]) -> Self {
        let mut key = Secret::default();
        let extracted = Salt::new(HKDF_SHA256, salt).extract(master.bytes());
        let expanded = extracted.expand(info, &AES_256_GCM).and_then(|it| it.fill(key.bytes_mut()));
        expanded.expect("HKDF can give 256 bits");
        Self::new(&key)
    }

    fn key(&self) -> &LessSafeKey {
        // SAFETY: `new` initialises it, and only `drop` changes it.
        unsafe { self.key.assume_init_ref() }
    }

    /// Encrypts all but the last [`TAG_BYTES`] of `message` in place, and puts the tag in those.
    pub(super) fn seal(&self, nonce: [u8; 12], context: &[u8], message: &mut [u8]) {
        let (text, tag) = message.split_at_mut(message.len() - TAG_BYTES);
        #[cfg(test)]
        super::watch::note_sealing(self.raw, nonce, text);

        let nonce = Nonce::assume_unique_for_key(nonce);
        let made = self.key().seal_in_place_separate_tag(nonce, Aad::from(context), text);
        tag.copy_from_slice(made.expect("no message is too long for GCM").as_ref());
    }

    /// Decrypts a message in place, and returns its plaintext only if it is authentic.
    pub(super) fn open<'a>(
        &self,
        nonce: [u8; 12],
        context: &[u8],
        message: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let nonce = Nonce::assume_unique_for_key(nonce);
        Some(self.key().open_in_place(nonce, Aad::from(context), message).ok()?)
    }
}

impl Drop for Cipher {
    fn drop(&mut self) {
        MaybeUninit::zeroize(&mut self.key);
    }
}
