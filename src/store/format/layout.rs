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

/// A column has a lane only if its plain cells are at least one part in this many of the tallest
/// column. That keeps a stripe whose lane has to take a whole frame within the format's limit.
const NARROWEST_LANE: u64 = 64;

/// Some consecutive bytes of a stripe, where a column's plain cells have them.
pub struct PlainRun {
    pub column: usize,
    /// Counted through the payloads of the column file's pages.
    pub bytes: Range<usize>,
}

impl PlainRun {
    pub fn pages(&self) -> Range<u32> {
        (self.bytes.start / PAYLOAD) as u32..self.bytes.end.div_ceil(PAYLOAD) as u32
    }
}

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
    /// For each column, its *lane*: the indexes in `order` of the fragments in its plain cells.
    pub lanes: Vec<Range<usize>>,
    pub header_pages: u32,
    /// The number of cells in the tallest column.
    tallest: u64,
}

impl Layout {
    pub fn new(code: Arc<Code>) -> Arc<Self> {
        let mut plain = vec![None; code.fragments()];
        let (mut order, mut lanes) = (Vec::new(), Vec::new());
        let tallest = (0..code.width()).map(|c| code.height(c)).max().unwrap_or(1) as u64;
        for column in 0..code.width() {
            let first = order.len();
            for cell in cells(&code, column) {
                if let &[fragment] = code.cell(cell)
                    && plain[fragment].is_none()
                {
                    plain[fragment] = Some(cell);
                    order.push(fragment);
                }
            }
            let is_lane = (order.len() - first) as u64 * NARROWEST_LANE >= tallest;
            lanes.push(first..if is_lane { order.len() } else { first });
        }
        order.extend((0..code.fragments()).filter(|&fragment| plain[fragment].is_none()));
        let mut ranks = vec![0; order.len()];
        for (rank, &fragment) in order.iter().enumerate() {
            ranks[fragment] = rank;
        }
        let encoded = encode(&code);
        Arc::new(Self {
            header_pages: (HEADER_START + encoded.len()).div_ceil(PAYLOAD) as u32,
            tallest,
            code,
            encoded,
            order,
            ranks,
            plain,
            lanes,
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

    /// The bytes of a stripe that are in a column's lane.
    pub fn lane(&self, column: usize, stripe: Stripe) -> Range<usize> {
        let (ranks, cell_size) = (&self.lanes[column], self.cell_size(stripe));
        ranks.start * cell_size..ranks.end * cell_size
    }

    /// How many bytes a column's lane holds for each byte that the tallest column takes.
    pub fn lane_share(&self, column: usize) -> f64 {
        self.columns_of_data() * self.lanes[column].len() as f64 / self.order.len() as f64
    }

    /// The fragments that some bytes of a stripe are in.
    pub fn fragments_of(&self, stripe: Stripe, bytes: &Range<usize>) -> &[usize] {
        let cell_size = self.cell_size(stripe).max(1);
        self.order.get(bytes.start / cell_size..bytes.end.div_ceil(cell_size)).unwrap_or_default()
    }

    /// Where some bytes of a stripe can be read as they are, in order. `None` unless all of them can.
    pub fn plain_runs(&self, stripe: Stripe, mut bytes: Range<usize>) -> Option<Vec<PlainRun>> {
        let (cell_size, mut runs) = (self.cell_size(stripe), Vec::<PlainRun>::new());
        while !bytes.is_empty() {
            let (rank, skip) = (bytes.start.checked_div(cell_size)?, bytes.start % cell_size);
            let Cell { column, row } = self.plain[*self.order.get(rank)?]?;
            let first = self.page_at(column, stripe.start) as usize * PAYLOAD;
            let (start, len) = (first + row * cell_size + skip, bytes.len().min(cell_size - skip));
            match runs.last_mut().filter(|run| (run.column, run.bytes.end) == (column, start)) {
                Some(run) => run.bytes.end += len,
                None => runs.push(PlainRun { column, bytes: start..start + len }),
            }
            bytes.start += len;
        }
        Some(runs)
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
