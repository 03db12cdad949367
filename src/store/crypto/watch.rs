//! What the simulator needs of the cryptography: secrets that follow from its seed, and a check that
//! no key and nonce ever seal two different messages. It is built only for tests.

use std::cell::RefCell;
use std::collections::HashMap;

use fastrand::Rng;
use twox_hash::XxHash3_64;

struct Watch {
    rng: Rng,
    /// A hash of the message that each key and nonce have sealed.
    sealed: HashMap<([u8; 32], [u8; 12]), u64>,
}

thread_local! {
    static WATCH: RefCell<Option<Watch>> = const { RefCell::new(None) };
}

/// Begins anew on this thread. Like the kernel's, the random numbers then run on through crashes and
/// copies of a pool.
pub fn start(seed: u64) {
    WATCH.set(Some(Watch { rng: Rng::with_seed(seed ^ 0x5ec2e7), sealed: HashMap::new() }));
}

/// Returns false if no simulation runs on this thread.
pub(super) fn fill_from_seed(bytes: &mut [u8]) -> bool {
    WATCH.with_borrow_mut(|watch| watch.as_mut().map(|watch| watch.rng.fill(bytes)).is_some())
}

pub(super) fn note_sealing(key: [u8; 32], nonce: [u8; 12], message: &[u8]) {
    let hash = XxHash3_64::oneshot(message);
    let before = WATCH.with_borrow_mut(|watch| watch.as_mut()?.sealed.insert((key, nonce), hash));
    assert!(before.is_none_or(|before| before == hash), "a key and a nonce were used twice");
}
