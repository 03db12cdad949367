//! "Notes".

use super::wire::{Wire, checksum, whole};

/// Bit 3.
#[derive(Debug, PartialEq)]
pub struct ScrubHistory {
    pub unchecked_since: u64,
    pub last: Option<LastScrub>,
}

#[derive(Debug, PartialEq)]
pub struct LastScrub {
    pub ended: u64,
    pub checked: u64,
    pub repaired: u64,
    pub errors: u64,
    pub damaged: u64,
    pub unreachable: u64,
    pub unchecked_drives: u64,
    pub is_unfinished: bool,
}

impl ScrubHistory {
    /// `bytes` follow a record whose body has the checksum `seed`. `None` if they hold no history.
    pub fn read(bytes: &[u8], seed: u64) -> Option<ScrubHistory> {
        let mut frame = Wire(bytes.get(..12)?);
        let (length, sum) = (frame.u32(), frame.u64());
        let notes = bytes[12..].get(..length as usize).filter(|it| checksum(seed, it) == sum)?;

        let blobs: Vec<_> = whole(notes, |notes| {
            let bits = notes.num();
            (0..64).map(|bit| (bits >> bit & 1 == 1).then(|| notes.blob())).collect()
        });
        let _tally = blobs[2].map(|blob| whole(blob, Wire::nums::<3>));
        Some(whole(blobs[3]?, |blob| ScrubHistory {
            unchecked_since: blob.num(),
            last: blob.opt(|last| {
                let [ended, checked, repaired, errors, damaged, unreachable, unchecked_drives] =
                    last.nums();
                let is_unfinished = last.flag();
                LastScrub {
                    ended,
                    checked,
                    repaired,
                    errors,
                    damaged,
                    unreachable,
                    unchecked_drives,
                    is_unfinished,
                }
            }),
        }))
    }
}
