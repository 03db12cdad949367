//! The primitive encodings that every on-disk structure is made of.
//!
//! Bytes from a drive are input: a [`Reader`] never panics, and never believes a length or count
//! that the bytes before it could not hold.

/// Bytes that are not the structure they should be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed {0}")]
pub struct Malformed(pub &'static str);

pub type Result<T> = std::result::Result<T, Malformed>;

/// Appending encoded values to a buffer.
pub trait Put {
    /// An unsigned LEB128 number.
    fn number(&mut self, value: impl Into<u64>);
    /// A number that counts or indexes something in memory.
    fn count(&mut self, value: usize) {
        self.number(value as u64);
    }
    /// A length, then that many bytes.
    fn blob(&mut self, bytes: &[u8]);
    /// A number whose encodings sort as the numbers do: a byte count, then big-endian bytes.
    fn ordered(&mut self, value: u64);
    /// A count, then each item.
    fn list<I: ExactSizeIterator>(&mut self, items: I, mut put: impl FnMut(&mut Self, I::Item)) {
        self.count(items.len());
        items.for_each(|item| put(self, item));
    }
}

impl Put for Vec<u8> {
    fn number(&mut self, value: impl Into<u64>) {
        let mut value = value.into();
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    fn blob(&mut self, bytes: &[u8]) {
        self.count(bytes.len());
        self.extend_from_slice(bytes);
    }

    fn ordered(&mut self, value: u64) {
        let skipped = value.leading_zeros() as usize / 8;
        self.push((8 - skipped) as u8);
        self.extend_from_slice(&value.to_be_bytes()[skipped..]);
    }
}

/// Decodes what [`Put`] wrote.
pub struct Reader<'a> {
    rest: &'a [u8],
    what: &'static str,
}

impl<'a> Reader<'a> {
    /// `what` names the structure in errors.
    pub fn new(bytes: &'a [u8], what: &'static str) -> Self {
        Self { rest: bytes, what }
    }

    pub fn malformed(&self) -> Malformed {
        Malformed(self.what)
    }

    pub fn require(&self, condition: bool) -> Result<()> {
        condition.then_some(()).ok_or(self.malformed())
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or(self.malformed())
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| self.malformed())
    }

    pub fn number<T: TryFrom<u64>>(&mut self) -> Result<T> {
        let mut value = 0u64;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            self.require(shift < 63 || byte <= 1)?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
        }
        T::try_from(value).map_err(|_| self.malformed())
    }

    pub fn flag(&mut self) -> Result<bool> {
        let value: u8 = self.number()?;
        self.require(value <= 1)?;
        Ok(value == 1)
    }

    pub fn blob(&mut self) -> Result<&'a [u8]> {
        let len = self.number()?;
        self.take(len)
    }

    pub fn ordered(&mut self) -> Result<u64> {
        let [len] = self.array()?;
        self.require(len <= 8)?;
        let bytes = self.take(len.into())?;
        Ok(bytes.iter().fold(0, |value, &b| value << 8 | u64::from(b)))
    }

    /// Every item must take at least one byte, which bounds the count.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let count: usize = self.number()?;
        self.require(count <= self.rest.len())?;
        (0..count).map(|_| item(self)).collect()
    }

    /// A flag, then the value if the flag is set.
    pub fn option<T>(&mut self, item: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        self.flag()?.then(|| item(self)).transpose()
    }

    pub fn end(&self) -> Result<()> {
        self.require(self.rest.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EDGES: [u64; 9] = [0, 1, 127, 128, 255, 256, 1 << 32, 1 << 63, u64::MAX];

    #[test]
    fn numbers_come_back() {
        for value in EDGES {
            let mut bytes = Vec::new();
            bytes.number(value);
            bytes.ordered(value);
            let mut reader = Reader::new(&bytes, "test");
            assert_eq!(reader.number(), Ok(value));
            assert_eq!(reader.ordered(), Ok(value));
            assert_eq!(reader.end(), Ok(()));
        }
    }

    #[test]
    fn ordered_numbers_sort_as_bytes() {
        let encoded = EDGES.map(|value| {
            let mut bytes = Vec::new();
            bytes.ordered(value);
            bytes
        });
        assert!(encoded.is_sorted_by(|a, b| a < b));
    }

    #[test]
    fn overlong_numbers_and_impossible_counts_are_refused() {
        assert!(Reader::new(&[0xff; 11], "test").number::<u64>().is_err());
        assert!(Reader::new(&[0x80, 2], "test").number::<u8>().is_err());
        let huge = [0xff, 0xff, 0xff, 0xff, 0x0f, 1];
        assert!(Reader::new(&huge, "test").list(Reader::flag).is_err());
        assert!(Reader::new(&huge, "test").blob().is_err());
    }
}
