//! Encryption. docs/encryption.md gives the construction, and docs/format.md the bytes.
//!
//! Blocks are sealed below everything else, so the layers above see only plaintext and its addresses,
//! and columns are XORs of ciphertext. Nothing here does I/O.
//!
//! | file | job |
//! |---|---|
//! | [`sealing`] | whether an open pool is encrypted, and whether it has its key |
//! | [`keyring`] | the keys of an unlocked pool, and its sealed root |
//! | [`slot`] | the master key, sealed under a passphrase |
//! | [`units`] | how a stripe is cut into sealed units |
//! | [`passphrase`] | what a user types, and recovery keys |
//! | [`cipher`] | random secrets, HKDF and AES-GCM; the only file that calls `ring` |

mod cipher;
mod keyring;
mod passphrase;
mod sealing;
mod slot;
#[cfg(test)]
mod tests;
pub mod units;
#[cfg(test)]
pub mod watch;

pub use cipher::Cipher;
pub use passphrase::Passphrase;
pub use sealing::{Sealing, Unlock, first_keys};
pub use slot::{KeyCost, KeyKind, KeySlot, KeySlots};
