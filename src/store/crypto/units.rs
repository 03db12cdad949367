//! How a stripe's bytes are cut into *units*, each of which is sealed by itself.
//!
//! A unit is 4096 bytes of ciphertext and their tag, but the last one of a stripe may be shorter.
//! Addresses count only plaintext. The *stored* offsets here count the tags too.

use std::ops::Range;

use super::cipher::{Cipher, TAG_BYTES};

const PLAIN: usize = 4096;
const STORED: usize = PLAIN + TAG_BYTES;

/// How many bytes it takes to store this much plaintext.
pub fn stored_len(plain: usize) -> usize {
    plain + plain.div_ceil(PLAIN) * TAG_BYTES
}

/// How much plaintext fits in this many bytes.
pub fn plain_len(stored: u64) -> u64 {
    let (whole, rest) = (stored / STORED as u64, stored % STORED as u64);
    whole * PLAIN as u64 + rest.saturating_sub(TAG_BYTES as u64)
}

/// The whole units that hold some plaintext, unless that reaches beyond a stripe of this capacity.
pub fn covering(plain: &Range<usize>, capacity: usize) -> Option<Range<usize>> {
    let end = (plain.end.div_ceil(PLAIN) * STORED).min(capacity);
    (plain.end as u64 <= plain_len(capacity as u64)).then_some(plain.start / PLAIN * STORED..end)
}

/// The plaintext of the units that lie wholly within some bytes of a stripe of this capacity.
pub fn within(stored: &Range<usize>, capacity: usize) -> Range<usize> {
    let end = match stored.end == capacity {
        true => plain_len(capacity as u64) as usize,
        false => stored.end / STORED * PLAIN,
    };
    (stored.start.div_ceil(STORED) * PLAIN).min(end)..end
}

/// No two units of a segment have the same stripe and index.
fn nonce(stripe_start: u32, index: usize) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[..4].copy_from_slice(&stripe_start.to_le_bytes());
    nonce[4..].copy_from_slice(&(index as u64).to_le_bytes());
    nonce
}

/// Fills all of `out` with a sealed stripe. `read` copies the plaintext from an offset on.
pub fn seal(cipher: &Cipher, stripe_start: u32, out: &mut [u8], read: impl Fn(usize, &mut [u8])) {
    for (index, unit) in out.chunks_mut(STORED).enumerate() {
        match unit.len().saturating_sub(TAG_BYTES) {
            0 => unit.fill(0),
            len => {
                read(index * PLAIN, &mut unit[..len]);
                cipher.seal(nonce(stripe_start, index), &[], unit);
            }
        }
    }
}

/// Fills `out` with the plaintext from `offset` on, given the `units` that [`covering`] named for it.
/// Returns false if any of them is not authentic. No byte of such a unit reaches `out`.
#[must_use]
pub fn open(
    cipher: &Cipher,
    (stripe_start, offset): (u32, usize),
    units: &mut [u8],
    mut out: &mut [u8],
) -> bool {
    let mut skip = offset % PLAIN;
    for (index, unit) in (offset / PLAIN..).zip(units.chunks_mut(STORED)) {
        let plain = cipher.open(nonce(stripe_start, index), &[], unit);
        let Some(plain) = plain.and_then(|plain| plain.get(std::mem::take(&mut skip)..)) else {
            return false;
        };
        let (part, rest) = out.split_at_mut(plain.len().min(out.len()));
        part.copy_from_slice(&plain[..part.len()]);
        out = rest;
    }
    out.is_empty()
}
