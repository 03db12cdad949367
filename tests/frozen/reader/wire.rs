//! "Encodings".

use twox_hash::XxHash3_64;

pub type Id = [u8; 16];
/// A `segid` or a `stamp`.
pub type Pair = (u64, u64);

pub fn checksum(seed: u64, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

#[derive(Clone, Copy, PartialEq)]
pub struct Address {
    pub segment: Pair,
    pub start: u64,
    pub span: u64,
    pub offset: u64,
    pub length: u64,
}

/// The bytes that are still to be read.
pub struct Wire<'a>(pub &'a [u8]);

/// Reads a value that must take up all of `bytes`.
pub fn whole<'a, T>(bytes: &'a [u8], read: impl FnOnce(&mut Wire<'a>) -> T) -> T {
    let mut wire = Wire(bytes);
    let value = read(&mut wire);
    assert!(wire.0.is_empty(), "{} bytes are left over", wire.0.len());
    value
}

impl<'a> Wire<'a> {
    pub fn take(&mut self, count: usize) -> &'a [u8] {
        self.0.split_off(..count).expect("the bytes end early")
    }

    pub fn u8(&mut self) -> u8 {
        self.take(1)[0]
    }

    pub fn u32(&mut self) -> u32 {
        u32::from_le_bytes(self.take(4).try_into().unwrap())
    }

    pub fn u64(&mut self) -> u64 {
        u64::from_le_bytes(self.take(8).try_into().unwrap())
    }

    pub fn num(&mut self) -> u64 {
        match self.u8() {
            last @ ..0x80 => last.into(),
            more => u64::from(more & 0x7f) | self.num() << 7,
        }
    }

    pub fn nums<const N: usize>(&mut self) -> [u64; N] {
        std::array::from_fn(|_| self.num())
    }

    pub fn flag(&mut self) -> bool {
        [false, true][self.num() as usize]
    }

    pub fn blob(&mut self) -> &'a [u8] {
        let length = self.num();
        self.take(length as usize)
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.num()).map(|_| item(self)).collect()
    }

    pub fn opt<T>(&mut self, item: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.flag().then(|| item(self))
    }

    /// A field that may be left out at the end.
    pub fn unless_ended<T>(&mut self, item: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (!self.0.is_empty()).then(|| item(self))
    }

    pub fn ord(&mut self) -> u64 {
        let count = self.u8();
        self.take(count.into()).iter().fold(0, |high, &low| high << 8 | u64::from(low))
    }

    pub fn id(&mut self) -> Id {
        self.take(16).try_into().unwrap()
    }

    pub fn pair(&mut self) -> Pair {
        self.nums().into()
    }

    pub fn time(&mut self) -> (i64, i64) {
        (self.num() as i64, self.u32().into())
    }

    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    pub fn address(&mut self) -> Address {
        let segment = self.pair();
        let [start, span, offset, length] = self.nums();
        assert_eq!(self.u8(), 0, "an unknown transform");
        Address { segment, start, span, offset, length }
    }
}
