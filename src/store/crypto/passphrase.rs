//! What a user gives to open a pool: a passphrase, the contents of a key file, or a recovery key.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::cipher::{SECRET_BYTES, Secret};

const HEX_DIGITS: &[u8; 16] = b"0123456789abcdef";
/// A recovery key is shown with a dash after every so many of its bytes.
const GROUP_BYTES: usize = 4;

/// It is normalised and never empty. It is wiped when it is dropped, and cannot be printed by mistake.
///
/// Each buffer here is made at its full size, since one that grows would leave copies behind.
#[derive(Clone)]
pub struct Passphrase(Zeroizing<Vec<u8>>);

impl Passphrase {
    /// Drops the line ends at the end. Text also loses a byte order mark, and is put into NFKC. Returns
    /// `None` if nothing is left. Doing this twice changes nothing more.
    pub fn new(mut given: &[u8]) -> Option<Self> {
        while let [rest @ .., b'\n' | b'\r'] = given {
            given = rest;
        }
        let bytes = match str::from_utf8(given) {
            Ok(text) => {
                let normal = || text.trim_start_matches('\u{feff}').nfkc();
                let mut text = String::with_capacity(normal().map(char::len_utf8).sum());
                normal().for_each(|character| text.push(character));
                text.into_bytes()
            }
            Err(_) => given.to_vec(),
        };
        (!bytes.is_empty()).then(|| Self(Zeroizing::new(bytes)))
    }

    /// 256 fresh bits, as text that can be written down.
    pub fn new_recovery_key() -> Self {
        let mut text = Zeroizing::new(Vec::with_capacity(3 * SECRET_BYTES));
        for (index, byte) in Secret::random().bytes().iter().enumerate() {
            text.extend((index > 0 && index % GROUP_BYTES == 0).then_some(b'-'));
            text.extend([byte >> 4, byte & 15].map(|digit| HEX_DIGITS[usize::from(digit)]));
        }
        Self(text)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Its digits in lower case, if it could be a recovery key, however that was spaced.
    pub(super) fn as_recovery_key(&self) -> Option<Self> {
        let mut digits = Zeroizing::new(Vec::with_capacity(self.0.len()));
        let kept = self.0.iter().filter(|&&byte| byte != b'-' && !byte.is_ascii_whitespace());
        digits.extend(kept.map(u8::to_ascii_lowercase));
        let is_key = digits.len() == 2 * SECRET_BYTES && digits.iter().all(u8::is_ascii_hexdigit);
        is_key.then_some(Self(digits))
    }
}
