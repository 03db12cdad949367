//! How a code's cells lie in column files, and how a stripe's bytes lie in its fragments.

use std::ops::Range;
use std::sync::Arc;

use peelfs::code::{Cell, Code};

use super::address::Stripe;
use super::page::PAYLOAD;
use crate::drive::PAGE;
use crate::wire::{self, Put, Reader};

/// Cell sizes are multiples of this, as a page's payload is.
pub const GRAIN: usize = 16;
/// How many bytes of a column file's header come before the code's table.
pub const HEADER_START: usize = 48;

/// A code, with all that follows from it for files and stripes. It never changes once it is made.
///
/// A stripe's bytes are cut into equal *fragments*. Each column holds some *cells* of the same
/// size, and each cell is the XOR of some fragments. A cell that is just one fragment is *plain*.
pub struct Layout {
    pub code: Arc<Code>,
    /// The code as records and headers hold it.
    pub encoded: Vec<u8>,
    /// The fragments in the order that a stripe's bytes fill them: down each column's plain
    /// cells, so that neighbouring bytes are neighbours on a drive.
    pub order: Vec<usize>,
    /// Each fragment's index in `order`.
    pub ranks: Vec<usize>,
    /// For each fragment, the first cell that holds it alone.
    pub plain: Vec<Option<Cell>>,
    pub header_pages: u32,
    /// The number of cells in the tallest column.
    tallest: u64,
}

impl Layout {
    pub fn new(code: Arc<Code>) -> Arc<Self> {
        let mut plain = vec![None; code.fragments()];
        let mut order = Vec::new();
        for cell in (0..code.width()).flat_map(|column| cells(&code, column)) {
            if let &[fragment] = code.cell(cell)
                && plain[fragment].is_none()
            {
                plain[fragment] = Some(cell);
                order.push(fragment);
            }
        }
        order.extend((0..code.fragments()).filter(|&fragment| plain[fragment].is_none()));
        let mut ranks = vec![0; order.len()];
        for (rank, &fragment) in order.iter().enumerate() {
            ranks[fragment] = rank;
        }
        let encoded = encode(&code);
        Arc::new(Self {
            header_pages: (HEADER_START + encoded.len()).div_ceil(PAYLOAD) as u32,
            tallest: (0..code.width()).map(|c| code.height(c)).max().unwrap_or(1) as u64,
            code,
            encoded,
            order,
            ranks,
            plain,
        })
    }

    pub fn decode(bytes: &[u8]) -> wire::Result<Arc<Self>> {
        let mut from = Reader::new(bytes, "code table");
        let name = str::from_utf8(from.blob()?).map_err(|_| from.malformed())?;
        let tolerate = from.number()?;
        let columns = from.list(|from| from.list(|from| from.list(Reader::number)))?;
        from.end()?;
        let code = Code::new(name, tolerate, columns).map_err(|_| from.malformed())?;
        let layout = Self::new(Arc::new(code));
        // The header's length, and so every page's number, follows from these very bytes.
        from.require(layout.encoded == bytes)?;
        Ok(layout)
    }

    pub fn width(&self) -> usize {
        self.code.width()
    }

    pub fn cells(&self, column: usize) -> impl Iterator<Item = Cell> + use<> {
        cells(&self.code, column)
    }

    /// The page of a column's file at which a position of the segment falls. A shorter column
    /// advances more slowly, so no file has gaps.
    pub fn page_at(&self, column: usize, position: u32) -> u32 {
        let scaled = u64::from(position) * self.code.height(column) as u64;
        self.header_pages + scaled.div_ceil(self.tallest) as u32
    }

    pub fn pages(&self, column: usize, stripe: Stripe) -> Range<u32> {
        self.page_at(column, stripe.start)..self.page_at(column, stripe.end())
    }

    /// The positions that some pages of a column's file hold. The header counts as position 0.
    pub fn positions(&self, column: usize, pages: &Range<u32>) -> Range<u32> {
        let position = |page: u32| {
            let scaled = u64::from(page.saturating_sub(self.header_pages)) * self.tallest;
            (scaled / self.code.height(column) as u64).min(Stripe::MOST_END.into()) as u32
        };
        position(pages.start)..position(pages.end.saturating_sub(1)) + 1
    }

    /// The length of a column's file once it holds everything before `position`.
    pub fn file_len(&self, column: usize, position: u32) -> u64 {
        match position {
            0 => 0,
            _ => u64::from(self.page_at(column, position)) * PAGE as u64,
        }
    }

    /// The largest cell that fits every column of the stripe.
    pub fn cell_size(&self, stripe: Stripe) -> usize {
        let fit = |column| self.pages(column, stripe).len() * PAYLOAD / self.code.height(column);
        (0..self.width()).map(fit).min().unwrap_or(0) / GRAIN * GRAIN
    }

    pub fn capacity(&self, stripe: Stripe) -> usize {
        self.cell_size(stripe) * self.order.len()
    }

    /// The shortest stripe at `start` that holds `len` bytes.
    pub fn stripe_for(&self, start: u32, len: usize) -> Stripe {
        let cell = len.div_ceil(self.order.len()).next_multiple_of(GRAIN);
        let span = (cell * self.tallest as usize / PAYLOAD).max(1) as u32;
        let mut stripe = Stripe { start, span };
        while self.capacity(stripe) < len {
            stripe.span += 1;
        }
        stripe
    }

    /// The bytes that a stripe holds at most. Wide codes get shorter columns, down to half.
    pub fn full_capacity(&self, stripe_pages: u32) -> usize {
        let span = (stripe_pages * 16 / self.width() as u32).clamp(stripe_pages / 2, stripe_pages);
        let capacity = self.capacity(Stripe { start: 0, span });
        capacity.max(GRAIN * self.order.len())
    }

    /// How many bytes of data can be stored for each byte that the tallest column takes.
    pub fn columns_of_data(&self) -> f64 {
        self.order.len() as f64 / self.tallest as f64 * PAYLOAD as f64 / PAGE as f64
    }
}

fn cells(code: &Code, column: usize) -> impl Iterator<Item = Cell> + use<> {
    (0..code.height(column)).map(move |row| Cell { column, row })
}

pub fn encode(code: &Code) -> Vec<u8> {
    let mut out = Vec::new();
    out.blob(code.name().as_bytes());
    out.count(code.tolerate());
    out.list(0..code.width(), |out, column| {
        out.list(0..code.height(column), |out, row| {
            let fragments = code.cell(Cell { column, row });
            out.list(fragments.iter(), |out, &fragment| out.count(fragment));
        });
    });
    out
}

/// The distinct layouts of some segments, which stored entries refer to by index.
#[derive(Clone, Default)]
pub struct Layouts(pub Vec<Arc<Layout>>);

impl Layouts {
    /// The index of an equal layout, which is added if there is none.
    pub fn index(&mut self, layout: &Arc<Layout>) -> usize {
        let same =
            |known: &Arc<Layout>| Arc::ptr_eq(known, layout) || known.encoded == layout.encoded;
        self.0.iter().position(same).unwrap_or_else(|| {
            self.0.push(layout.clone());
            self.0.len() - 1
        })
    }
}
