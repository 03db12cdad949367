//! The keys under which the history keeps the old values of files' keys.
//!
//! Each old value is found through two keys. One sorts by the file's key, and serves to read a
//! snapshot. The other sorts by number, and tells what changed between two snapshots.

use std::ops::{Range, RangeInclusive};

use super::keys::{FileKey, Prefix};
use crate::wire::{self, Reader};

/// The bytes that follow the file's key: a zero, the number, and whether the key was absent. No name
/// holds a zero, so these keys sort as the files' keys do.
const SUFFIX_BYTES: usize = 6;

/// Names what a file's key was before it was changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VersionKey<'a> {
    pub key: &'a [u8],
    /// The highest number that any snapshot had had at the change.
    pub number: u32,
    /// The key did not exist. This sorts after a value under the same number, which overrules it.
    pub was_absent: bool,
}

impl<'a> VersionKey<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let [a, b, c, d] = self.number.to_be_bytes();
        let mut key = Prefix::versions().named(self.key);
        key.extend([0, a, b, c, d, self.was_absent.into()]);
        key
    }

    pub fn decode(bytes: &'a [u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "history key");
        from.take(1)?;
        let key = from.take(from.rest().len().saturating_sub(SUFFIX_BYTES))?;
        let [0, a, b, c, d, was_absent @ (0 | 1)] = from.array::<SUFFIX_BYTES>()? else {
            return Err(from.malformed());
        };

        FileKey::parse(key)?;
        Ok(Self { key, number: u32::from_be_bytes([a, b, c, d]), was_absent: was_absent == 1 })
    }

    /// The keys of one key's versions with these numbers.
    pub fn of_key(key: &[u8], numbers: RangeInclusive<u32>) -> Range<Vec<u8>> {
        let first = VersionKey { key, number: *numbers.start(), was_absent: false };
        let mut end = VersionKey { key, number: *numbers.end(), was_absent: true }.encode();
        end.push(0);
        first.encode()..end
    }

    pub fn change(&self) -> ChangeKey<'a> {
        ChangeKey { number: self.number, key: self.key }
    }
}

/// Says that a file's key has a version under a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChangeKey<'a> {
    pub number: u32,
    pub key: &'a [u8],
}

impl<'a> ChangeKey<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let mut key = Prefix::changes().numbered(self.number.into());
        key.extend_from_slice(self.key);
        key
    }

    pub fn decode(bytes: &'a [u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "history key");
        from.take(1)?;
        let number = u32::try_from(from.ordered()?).map_err(|_| from.malformed())?;
        FileKey::parse(from.rest())?;
        Ok(Self { number, key: from.rest() })
    }

    /// A key that precedes all those of a number, and follows all those of lower numbers.
    pub fn first(number: u32) -> Vec<u8> {
        ChangeKey { number, key: &[] }.encode()
    }
}

#[cfg(test)]
mod tests {
    use super::super::attr::Ino;
    use super::super::keys::Part;
    use super::*;
    use crate::sim::fuzz::fuzz;

    fn sorted_keys() -> Vec<Vec<u8>> {
        let (names, extents) =
            (Prefix::file(Ino(5), Part::Names), Prefix::file(Ino(5), Part::Extents));
        let mut keys = vec![Prefix::file(Ino(5), Part::Inode).key()];
        keys.extend([&b"a"[..], b"a\x01", b"ab", b"b"].map(|name| names.named(name)));
        keys.extend([1, 255, 256, 1 << 32].map(|end| extents.numbered(end)));
        keys.push(Prefix::file(Ino(256), Part::Inode).key());
        keys
    }

    #[test]
    fn versions_sort_by_key_then_by_number_and_a_value_comes_before_an_absence() {
        let mut encoded = Vec::new();
        for key in &sorted_keys() {
            for (number, was_absent) in [(1, false), (1, true), (2, true), (1 << 20, false)] {
                let version = VersionKey { key, number, was_absent };
                assert_eq!(VersionKey::decode(&version.encode()), Ok(version));
                assert_eq!(ChangeKey::decode(&version.change().encode()), Ok(version.change()));
                encoded.push(version.encode());
            }
        }
        assert!(encoded.is_sorted_by(|a, b| a < b));

        for key in &sorted_keys() {
            let range = VersionKey::of_key(key, 1..=2);
            assert_eq!(encoded.iter().filter(|version| range.contains(*version)).count(), 3);
        }
    }

    #[test]
    fn damaged_history_keys_are_refused_without_a_panic() {
        let version = VersionKey { key: &sorted_keys()[2], number: 9, was_absent: false };
        fuzz(&version.encode(), |bytes| VersionKey::decode(bytes).is_ok());
        fuzz(&version.change().encode(), |bytes| ChangeKey::decode(bytes).is_ok());
    }
}
