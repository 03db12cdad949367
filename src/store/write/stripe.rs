//! The bytes of a stripe that is not durable yet, and how its columns are computed from them.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use crate::drive::{Buffer, PAGE, PoolId};
use crate::store::crypto::{Cipher, units};
use crate::store::format::{ColumnFile, Layout, Stripe};

/// Its bytes never change, so a column that is sent again is the same as the first time.
pub struct UnsyncedStripe {
    stripe: Stripe,
    capacity: usize,
    /// Each part, and the offset in the stripe at which it ends.
    parts: Vec<(usize, Bytes)>,
    /// What it is sealed with on its way to the drives, if it is. In memory it stays plaintext.
    cipher: Option<Cipher>,
}

/// A stripe on its way to the drives. Only their jobs hold it, so the fragments that had to be copied
/// are freed once the columns have been computed, which is long before the stripe is synced.
pub struct Outgoing {
    unsynced: Arc<UnsyncedStripe>,
    /// The stripe sealed and cut into fragments, by the first drive that needs them.
    fragments: OnceLock<Vec<Bytes>>,
}

impl UnsyncedStripe {
    pub fn new(stripe: Stripe, layout: &Layout, parts: Vec<Bytes>, cipher: Option<Cipher>) -> Self {
        let with_ends = parts.into_iter().scan(0, |end, part| {
            *end += part.len();
            Some((*end, part))
        });
        let unsynced =
            Self { stripe, capacity: layout.capacity(stripe), parts: with_ends.collect(), cipher };
        let stored = match unsynced.cipher {
            Some(_) => units::stored_len(unsynced.len()),
            None => unsynced.len(),
        };
        assert!(stored <= unsynced.capacity, "a stripe was given more than it can hold");
        unsynced
    }

    pub fn stripe(&self) -> Stripe {
        self.stripe
    }

    /// How many bytes of blocks it holds.
    pub fn len(&self) -> usize {
        self.parts.last().map_or(0, |(end, _)| *end)
    }

    /// Its length with the zeros that pad it.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Some of its bytes. They are copied only if they are not all within one part.
    pub fn slice(&self, range: Range<usize>) -> Bytes {
        let first = self.parts.partition_point(|(end, _)| *end <= range.start);
        let pieces = self.parts[first..].iter().map_while(|(end, part)| {
            let start = end - part.len();
            let inside = || range.start.saturating_sub(start)..range.end.min(*end) - start;
            (start < range.end).then(|| part.slice(inside()))
        });
        match &pieces.collect::<Vec<_>>()[..] {
            [whole] if whole.len() == range.len() => whole.clone(),
            pieces => Buffer::join(pieces, range.len()),
        }
    }

    /// What the drives are to hold of it, cut into fragments. Sealing gives the same bytes each time.
    fn fragments(&self, layout: &Layout) -> Vec<Bytes> {
        let size = layout.cell_size(self.stripe);
        let ranges = layout.ranks.iter().map(|rank| rank * size..(rank + 1) * size);
        let cipher = self.cipher.as_ref();
        #[cfg(test)]
        let cipher = cipher.filter(|_| !crate::planted::Bug::SkipSealing.is_planted());
        let Some(cipher) = cipher else {
            return ranges.map(|range| self.slice(range)).collect();
        };

        let mut sealed = Buffer::new(self.capacity);
        units::seal(cipher, self.stripe.start, &mut sealed, |offset, unit| {
            unit.copy_from_slice(&self.slice(offset..offset + unit.len()));
        });
        let sealed = Bytes::from_owner(sealed);
        ranges.map(|range| sealed.slice(range)).collect()
    }
}

impl Outgoing {
    pub fn new(unsynced: &Arc<UnsyncedStripe>) -> Arc<Self> {
        Arc::new(Self { unsynced: unsynced.clone(), fragments: OnceLock::new() })
    }

    pub fn stripe(&self) -> Stripe {
        self.unsynced.stripe
    }

    /// One column's pages, after the file's header if this is the segment's first stripe.
    pub fn encode(&self, pool: PoolId, file: ColumnFile, layout: &Layout) -> Buffer {
        let stripe = self.stripe();
        let size = layout.cell_size(stripe);
        let fragments = self.fragments.get_or_init(|| self.unsynced.fragments(layout));
        let fragment = |number: usize| &fragments[number][..];

        // A cell of one fragment is taken as it is. The others are XORed together first.
        let terms: Vec<_> = layout.cells(file.column).map(|cell| layout.code.cell(cell)).collect();
        let mut computed = Buffer::new(terms.iter().filter(|terms| terms.len() > 1).count() * size);
        if !computed.is_empty() {
            let inputs: Vec<_> = (0..layout.ranks.len()).map(fragment).collect();
            let mut outputs: Vec<_> = computed.chunks_mut(size).collect();
            layout.code.encoder(Some(file.column)).run(&inputs, &mut outputs);
        }
        let mut computed = computed.chunks(size);
        let cells = terms.iter().filter_map(|terms| match terms {
            &&[number] => Some(fragment(number)),
            _ => computed.next(),
        });

        let mut out = file.buffer_for(pool, layout, stripe.start..stripe.end());
        let pages = layout.pages(file.column, stripe);
        let header = out.len() - pages.len() * PAGE;
        file.checksum(pool).write_pages(pages.start, stripe, cells, &mut out[header..]);
        out
    }
}
