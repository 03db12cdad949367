//! Pages: the checksummed pieces that a column file is made of.
//!
//! The checksum is seeded with where the page belongs, and a place is written with one content
//! only. So a page that verifies is right: not rotten, not stale, and not meant for elsewhere.

use twox_hash::XxHash3_64;

use super::address::Stripe;
use crate::drive::PAGE;

/// The bytes of a page that are not its trailer.
pub const PAYLOAD: usize = PAGE - 16;
const CHECKED: usize = PAGE - 8;

/// Seals and verifies the pages of one column file.
#[derive(Clone, Copy)]
pub struct Seal(u64);

impl Seal {
    /// `identity` names the pool, the segment and the column.
    pub fn new(identity: &[u8]) -> Self {
        Self(XxHash3_64::oneshot(identity))
    }

    fn checksum(self, number: u32, page: &[u8]) -> [u8; 8] {
        let seed = self.0.wrapping_add(number.into());
        XxHash3_64::oneshot_with_seed(seed, &page[..CHECKED]).to_le_bytes()
    }

    /// Fills `out`, whose first page has the number `first`, with `parts` and then zeros.
    pub fn write<'a>(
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
