//! The label: which pool a drive belongs to, and which of its drives it is.
//!
//! Nothing on other drives can stand in for a label, so it is kept in two files of four copies
//! each, and any one whole copy is enough.

use std::fmt;
use std::str::FromStr;

use twox_hash::XxHash3_64;

/// The label's name in a drive's directory.
pub const LABEL_FILE: &str = "peelfs.label";

const OPENING: &str = "peelfs pool ";
const LINE: usize = 107;
const COPIES: usize = 4;

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub [u8; 16]);

        impl $name {
            pub fn random(rng: &mut fastrand::Rng) -> Self {
                Self(rng.u128(..).to_be_bytes())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                write!(f, "{:032x}", u128::from_be_bytes(self.0))
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let digits = text.len() == 32 && text.bytes().all(|b| b.is_ascii_hexdigit());
                match u128::from_str_radix(text, 16) {
                    Ok(value) if digits => Ok(Self(value.to_be_bytes())),
                    _ => Err(format!("{text:?} is not 32 hexadecimal digits")),
                }
            }
        }
    };
}

identifier! {
    /// Names a pool for life.
    PoolId
}
identifier! {
    /// Names a drive for as long as it belongs to its pool.
    DriveId
}

impl DriveId {
    /// The id of every cache drive. So its label alone keeps it from being taken for a member, and a
    /// member from being taken for one.
    pub const CACHE: Self = Self([0xca; 16]);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub pool: PoolId,
    pub drive: DriveId,
}

impl Label {
    fn line(&self) -> String {
        let words = format!("{OPENING}{} drive {}", self.pool, self.drive);
        let check = XxHash3_64::oneshot(words.as_bytes());
        format!("{words} check {check:016x}\n")
    }

    /// The contents of a label file.
    pub fn encode(&self) -> Vec<u8> {
        self.line().repeat(COPIES).into_bytes()
    }

    /// The first whole copy in a label file.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        bytes.chunks_exact(LINE).find_map(|line| {
            let line = str::from_utf8(line).ok()?;
            let mut words = line.strip_prefix(OPENING)?.split(' ');
            let label =
                Self { pool: words.next()?.parse().ok()?, drive: words.nth(1)?.parse().ok()? };
            (label.line() == line).then_some(label)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LABEL: Label = Label { pool: PoolId([0xab; 16]), drive: DriveId([1; 16]) };

    #[test]
    fn any_one_flipped_bit_leaves_the_label_readable() {
        for bit in 0..LINE * COPIES * 8 {
            let mut bytes = LABEL.encode();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Label::decode(&bytes), Some(LABEL));
        }
    }

    #[test]
    fn a_damaged_copy_is_never_believed() {
        for bit in 0..LINE * 8 {
            let mut line = LABEL.line().into_bytes();
            line[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Label::decode(&line), None);
        }
    }
}
