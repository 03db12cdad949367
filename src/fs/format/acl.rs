//! POSIX ACLs in the kernel's xattr form, and their relation to the mode.

use crate::fs::error::{Error, Result};

/// The names of the xattrs that hold a file's own ACL, and the ACL that a directory hands down.
pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

/// Entries of a 16-bit tag, 16 bits of permissions and a 32-bit id, all little-endian.
pub struct Acl {
    entries: Vec<[u8; 8]>,
    /// The indexes of the entries that correspond to the mode's owner, group and other bits.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let (entries, []) = bytes.strip_prefix(&VERSION).ok_or(Error::Invalid)?.as_chunks() else {
            return Err(Error::Invalid);
        };

        let find = |tag| entries.iter().position(|entry: &[u8; 8]| entry[..2] == [tag, 0]);
        match [find(OWNER), find(MASK).or(find(OWNING_GROUP)), find(OTHERS)] {
            [Some(owner), Some(group), Some(others)] => {
                Ok(Self { entries: entries.to_vec(), classes: [owner, group, others] })
            }
            _ => Err(Error::Invalid),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        [&VERSION, self.entries.as_flattened()].concat()
    }

    /// Whether the mode alone can express this ACL, so that it need not be stored.
    pub fn is_minimal(&self) -> bool {
        self.entries.len() == self.classes.len()
    }

    /// The nine permission bits that it gives the mode.
    pub fn mode(&self) -> u32 {
        let bits = self.classes.map(|index| u32::from(self.entries[index][2] & 7));
        bits[0] << 6 | bits[1] << 3 | bits[2]
    }

    pub fn set_mode(&mut self, mode: u32) {
        for (index, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.entries[index][2] = (mode >> shift & 7) as u8;
        }
    }
}
