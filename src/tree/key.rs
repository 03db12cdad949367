//! Keys that compare quickly. Most are a few bytes long, and comparing them is most of a lookup.

use std::cmp::Ordering;

const HEAD: usize = 16;

/// A key's *head*: its first bytes as a big-endian number, padded with zeros. If the heads of two
/// keys differ, comparing the heads is enough.
fn head(key: &[u8]) -> u128 {
    match key.first_chunk() {
        Some(head) => u128::from_be_bytes(*head),
        None => key
            .iter()
            .fold(0u128, |head, &b| head << 8 | u128::from(b))
            .unbounded_shl(8 * (HEAD - key.len()) as u32),
    }
}

/// An owned key that sorts as its bytes do. One that fits in its head needs no allocation.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    head: [u8; HEAD],
    /// The whole key, if the head cannot hold it.
    long: Box<[u8]>,
    /// How many bytes of `head` belong to the key.
    head_len: u8,
}

impl Key {
    pub fn new(bytes: &[u8]) -> Self {
        let long = if bytes.len() > HEAD { bytes.into() } else { Box::default() };
        Self { head: head(bytes).to_be_bytes(), long, head_len: bytes.len().min(HEAD) as u8 }
    }

    pub fn bytes(&self) -> &[u8] {
        if self.long.is_empty() { &self.head[..self.head_len.into()] } else { &self.long }
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        let heads = u128::from_be_bytes(self.head).cmp(&u128::from_be_bytes(other.head));
        heads.then_with(|| self.bytes().cmp(other.bytes()))
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A binary search for `key`. `keys` gives the ranges of `bytes` that hold the keys, in sorted order.
pub fn search(bytes: &[u8], keys: &[std::ops::Range<u32>], key: &[u8]) -> Result<usize, usize> {
    let wanted = head(key);
    keys.binary_search_by(|at| {
        let (start, len) = (at.start as usize, at.len());
        // Loading a whole head and masking what follows the key is quicker than copying the key.
        let found = match bytes[start..].first_chunk() {
            Some(chunk) => {
                u128::from_be_bytes(*chunk) & !u128::MAX.unbounded_shr(8 * len.min(HEAD) as u32)
            }
            None => head(&bytes[start..][..len]),
        };
        found.cmp(&wanted).then_with(|| bytes[start..][..len].cmp(key))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_and_are_found_as_their_bytes_are() {
        let mut rng = fastrand::Rng::with_seed(0);
        let mut key =
            || (0..rng.usize(..20)).map(|_| u8::from(rng.u8(..8) == 0)).collect::<Vec<_>>();
        let keys: std::collections::BTreeSet<_> = (0..500).map(|_| key()).collect();
        assert!(keys.iter().map(|key| Key::new(key)).is_sorted_by(|a, b| a < b));
        let (mut bytes, mut ranges) = (Vec::new(), Vec::new());
        for key in &keys {
            ranges.push(bytes.len() as u32..(bytes.len() + key.len()) as u32);
            bytes.extend(key.iter().chain(&[0xff]));
        }
        let sorted = Vec::from_iter(keys);
        for key in (0..500).map(|_| key()) {
            assert_eq!(Key::new(&key).bytes(), key);
            assert_eq!(search(&bytes, &ranges, &key), sorted.binary_search(&key));
        }
    }
}
