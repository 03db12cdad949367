//! A directory entry, and its bytes in the index by name and in the index by cookie.

use super::attr::Ino;
use super::keys::{Part, Prefix, check_name};
use crate::wire::{self, Put, Reader};

/// How far the type bits of a mode are from its low end.
const KIND_SHIFT: u32 = 12;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: Vec<u8>,
    pub ino: Ino,
    /// The file's type, as in a mode.
    pub kind: u32,
    /// The entry's position in listings. A new name gets a higher cookie than any before it.
    pub cookie: u64,
}

impl Entry {
    /// The entry as it is read from a directory. In a snapshot it leads to a file of that snapshot.
    pub(in crate::fs) fn within(self, dir: Ino) -> Self {
        Self { ino: self.ino.beside(dir), ..self }
    }

    /// Its keys in the index by name and in the index by cookie.
    pub(in crate::fs) fn keys(&self, dir: Ino) -> [Vec<u8>; 2] {
        [
            Prefix::file(dir, Part::Names).named(&self.name),
            Prefix::file(dir, Part::Listing).numbered(self.cookie),
        ]
    }

    /// Its values in the index by name and in the index by cookie.
    pub(in crate::fs) fn encode(&self) -> [Vec<u8>; 2] {
        let mut by_name = Vec::with_capacity(16);
        by_name.number(self.ino.0);
        by_name.number(self.kind >> KIND_SHIFT);

        let by_cookie = [&by_name[..], &self.name].concat();
        by_name.number(self.cookie);
        [by_name, by_cookie]
    }

    pub(in crate::fs) fn decode_by_name(name: &[u8], value: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(value, "directory entry");
        let (ino, kind) = decode_ino_and_kind(from)?;
        from.require(check_name(name).is_ok())?;
        Ok(Self { name: name.to_vec(), ino, kind, cookie: from.number()? })
    }

    pub(in crate::fs) fn decode_by_cookie(cookie: u64, value: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(value, "directory entry");
        let (ino, kind) = decode_ino_and_kind(from)?;
        from.require(check_name(from.rest()).is_ok())?;
        Ok(Self { name: from.rest().to_vec(), ino, kind, cookie })
    }
}

/// The values in both indexes begin with these.
fn decode_ino_and_kind(from: &mut Reader) -> wire::Result<(Ino, u32)> {
    Ok((Ino(from.number()?), u32::from(from.number::<u8>()?) << KIND_SHIFT))
}
