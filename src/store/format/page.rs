//! Pages: the checksummed pieces that a column file is made of.
//!
//! The checksum is seeded with the page's file and number, and each page is only ever written with
//! one content. So a page that verifies is right: it has not rotted, is not left over from earlier,
//! and was not meant for somewhere else.

use twox_hash::XxHash3_64;

use super::address::Stripe;
use crate::drive::PAGE;

/// The bytes of a page that are not its trailer.
pub const PAYLOAD: usize = PAGE - 16;
const CHECKED: usize = PAGE - 8;

/// Computes and verifies the checksums of one column file's pages.
#[derive(Clone, Copy)]
pub struct PageChecksum(u64);

impl PageChecksum {
    /// `identity` names the pool, the segment and the column.
    pub fn new(identity: &[u8]) -> Self {
        Self(XxHash3_64::oneshot(identity))
    }

    fn checksum(self, number: u32, page: &[u8]) -> [u8; 8] {
        let seed = self.0.wrapping_add(number.into());
        XxHash3_64::oneshot_with_seed(seed, &page[..CHECKED]).to_le_bytes()
    }

    /// Fills the pages of `out` with `parts` and then zeros, and gives each its trailer. The first
    /// of them has the number `first` in its file.
    pub fn write_pages<'a>(
        self,
        first: u32,
        stripe: Stripe,
        parts: impl IntoIterator<Item = &'a [u8]>,
        out: &mut [u8],
    ) {
        let mut parts = parts.into_iter();
        let mut part: &[u8] = &[];
        for (number, page) in (first..).zip(out.chunks_exact_mut(PAGE)) {
            let mut filled = 0;
            while filled < PAYLOAD {
                if part.is_empty() {
                    let Some(next) = parts.next() else { break };
                    part = next;
                }
                let (head, tail) = part.split_at(part.len().min(PAYLOAD - filled));
                page[filled..][..head.len()].copy_from_slice(head);
                filled += head.len();
                part = tail;
            }
            page[filled..PAYLOAD].fill(0);
            page[PAYLOAD..][..4].copy_from_slice(&stripe.start.to_le_bytes());
            page[PAYLOAD + 4..][..4].copy_from_slice(&stripe.span.to_le_bytes());
            let checksum = self.checksum(number, page);
            page[CHECKED..].copy_from_slice(&checksum);
        }
    }

    pub fn verify(self, number: u32, page: &[u8]) -> bool {
        #[cfg(test)]
        if crate::planted::Bug::SkipChecksums.is_planted() {
            return true;
        }
        page[CHECKED..] == self.checksum(number, page)
    }
}

/// The stripe that a verified page is part of; `None` for a page of the header.
pub fn stripe_of(page: &[u8]) -> Option<Stripe> {
    let field = |at: usize| Some(u32::from_le_bytes(*page[at..].first_chunk()?));
    let stripe = Stripe { start: field(PAYLOAD)?, span: field(PAYLOAD + 4)? };
    stripe.is_valid().then_some(stripe)
}
