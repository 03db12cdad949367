//! A pass over one segment from front to back, which rebuilding and verifying have in common.
//!
//! Each page's trailer names its stripe, so a segment can be scanned without the tree.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use crate::drive::{Buffer, Drive, PAGE, Pending};
use crate::store::error::{Error, Result};
use crate::store::format::{Segment, Stripe, stripe_of};
use crate::store::read::{ColumnReader, DecodeRequest};
use crate::store::segments::{Loss, SegmentTable, runs};
use crate::store::write::ColumnWriter;

/// How many writes may be queued before the oldest is waited for.
const MOST_WRITES: usize = 8;
/// The least and most requests that each column is read ahead by. The most keep the other disks
/// going while one makes a few seeks.
const REQUESTS_AHEAD: (usize, usize) = (3, 8);
/// Between those, all the columns together are read ahead by this much.
const BYTES_AHEAD: usize = 40 << 20;

/// The bytes of one step of a repair.
#[derive(Clone, Copy, Default)]
pub struct RepairStep {
    pub checked: u64,
    /// They were sent to a drive, which may yet refuse or lose them.
    pub written: u64,
    /// They are known to be on the drive, and right.
    pub repaired: u64,
}

/// It is told of each step, and returns false to stop the repair.
pub type Pace<'a> = &'a mut dyn FnMut(RepairStep) -> bool;

/// What a scan finds at a position.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub stripe: Stripe,
    /// If not, no page could tell where the stripe ends, and it cannot be decoded. `stripe` then
    /// reaches to the next page that can be read.
    pub is_known: bool,
}

pub(super) struct SegmentScan {
    reader: ColumnReader,
    /// The columns to read ahead in, and by how many positions at a time.
    sources: Vec<usize>,
    stride: u32,
    /// The positions that have not been asked for yet.
    unrequested: Range<u32>,
    /// The columns that could be read at the start.
    present: Vec<usize>,
    /// The drives that could be read at the start, and whether they could be written.
    drives: Vec<(Arc<Drive>, bool)>,
    writes: VecDeque<Pending<()>>,
    loss: Loss,
}

impl SegmentScan {
    pub fn new(reader: ColumnReader, positions: Range<u32>, stride: u32) -> Self {
        let columns = 0..reader.layout().width();
        let drives = columns.clone().flat_map(|column| reader.column(column).drives());
        let readable = drives.filter(|drive| drive.is_readable());
        Self {
            drives: readable.map(|drive| (drive.clone(), drive.is_writable())).collect(),
            present: columns.filter(|&column| reader.is_present(column)).collect(),
            reader,
            sources: Vec::new(),
            stride,
            unrequested: positions,
            writes: VecDeque::new(),
            loss: Loss::None,
        }
    }

    pub fn reader(&self) -> &ColumnReader {
        &self.reader
    }

    pub fn segment(&self) -> &Segment {
        self.reader.segment()
    }

    /// The worst that the scan has met.
    pub fn loss(&self) -> Loss {
        self.loss
    }

    pub fn read_ahead_in(&mut self, columns: Vec<usize>) {
        self.sources = columns;
    }

    /// Begins to read the headers of the columns that are read ahead in.
    pub fn request_headers(&mut self) {
        let pages = 0..self.reader.layout().header_pages;
        self.sources.iter().for_each(|&column| self.reader.request_in_order(column, pages.clone()));
    }

    pub fn load(&mut self, column: usize, pages: Range<u32>) {
        self.reader.load(column, pages);
    }

    /// Moves the start of the scan back to the start of a stripe, and returns it. Where no page can
    /// tell, it goes back in ever longer steps.
    pub fn align(&mut self) -> u32 {
        let (layout, mut step) = (self.reader.layout().clone(), 1);
        while self.unrequested.start > 0 {
            let position = self.unrequested.start;
            let start = self.present.iter().find_map(|&column| {
                let number = layout.page_at(column, position + 1) - 1;
                self.reader.load(column, number..number + 1);
                let stripe = self.reader.column(column).page(number).and_then(stripe_of);
                stripe.map(|stripe| stripe.start).filter(|&start| start <= position)
            });
            self.unrequested.start = start.unwrap_or(position.saturating_sub(step));
            if start.is_some() {
                break;
            }
            step *= 2;
        }
        self.unrequested.start
    }

    /// Moves on to the stripe that begins at a position.
    pub fn advance_to(&mut self, start: u32) -> Stretch {
        self.reader.forget_before(start);
        self.read_ahead_of(start);

        let columns = [&self.sources[..], &self.present].concat();
        let limit = self.segment().len.min(start + self.stride);
        let mut found = Stretch { stripe: Stripe::default(), is_known: false };
        self.reader.with_retries(|reader| {
            found = find_stripe(reader, &columns, start..limit);
            found.is_known
        });
        found
    }

    fn read_ahead_of(&mut self, position: u32) {
        let (layout, (least, most)) = (self.reader.layout().clone(), REQUESTS_AHEAD);
        let bytes_in_a_stride = self.sources.len().max(1) * self.stride as usize * PAGE;
        let strides = (BYTES_AHEAD / bytes_in_a_stride).clamp(least, most) as u32;

        while self.unrequested.start < self.unrequested.end.min(position + strides * self.stride) {
            let from = self.unrequested.start;
            let to = self.unrequested.end.min(from + self.stride);
            for &column in &self.sources {
                let pages = layout.page_at(column, from)..layout.page_at(column, to);
                self.reader.request_in_order(column, pages);
            }
            self.unrequested.start = to;
        }
    }

    /// The cells of some columns, one after another, or `None` if the stripe cannot be decoded. It
    /// is an error instead if that may be because a drive has just left or failed.
    pub fn decode(&mut self, found: Stretch, columns: &[usize]) -> Result<Option<Buffer>> {
        if found.is_known {
            let request = DecodeRequest::for_columns(self.reader.layout(), found.stripe, columns);
            let mut cells = Buffer::new(request.output_len());
            if request.decode(&mut self.reader, &mut cells) {
                return Ok(Some(cells));
            }
        }

        let has_heard_all = self.reader.confirm_all_heard();
        let is_as_it_was = |(drive, was_writable): &(Arc<Drive>, bool)| {
            drive.is_readable() && drive.is_writable() == *was_writable
        };
        if self.reader.ran_short() || !self.drives.iter().all(is_as_it_was) {
            return Err(Error::Interrupted);
        }
        self.loss = self.loss.max(if has_heard_all { Loss::Lost } else { Loss::OutOfReach });
        Ok(None)
    }

    /// Takes one column's cells from the front of `cells`, and makes its pages of a stripe in `out`.
    pub fn make_pages(&self, column: usize, stripe: Stripe, cells: &mut &[u8], out: &mut [u8]) {
        let layout = self.reader.layout();
        let len = layout.code.height(column) * layout.cell_size(stripe);
        let own = cells.split_off(..len).expect("a column was rebuilt from too few cells");
        let checksum = self.segment().file(column).checksum(self.reader.pool());
        checksum.write_pages(layout.page_at(column, stripe.start), stripe, [own], out);
    }

    /// For a stripe that cannot be decoded, fills `out` with those of a column's pages that are left,
    /// and with zeros for the others. Returns those others.
    pub fn salvage(&mut self, column: usize, stripe: Stripe, out: &mut [u8]) -> Vec<Range<u32>> {
        let pages = self.reader.layout().pages(column, stripe);
        self.reader.load(column, pages.clone());
        let source = self.reader.column(column);
        for (number, into) in pages.clone().zip(out.chunks_mut(PAGE)) {
            match source.page(number) {
                Some(page) => into.copy_from_slice(page),
                None => into.fill(0),
            }
        }
        runs(pages.filter(|&number| source.page(number).is_none()))
    }

    /// Queues a write. The sync at the end of the scan tells whether they all worked.
    pub fn write(&mut self, writer: &ColumnWriter, offset: u64, bytes: Buffer) {
        self.writes.push_back(writer.write(offset, bytes.len(), move || bytes));
        if self.writes.len() > MOST_WRITES {
            self.writes.pop_front().map(Pending::wait);
        }
    }
}

/// A writer for a column, if its drive takes writes.
pub(super) fn column_writer(reader: &ColumnReader, column: usize) -> Option<ColumnWriter> {
    let drive = reader.column(column).drive().filter(|drive| drive.is_writable())?;
    Some(ColumnWriter::new(drive, reader.segment().file(column)))
}

/// Looks through some columns, from a stripe's start on, for a page that says where the stripe ends.
fn find_stripe(reader: &mut ColumnReader, columns: &[usize], positions: Range<u32>) -> Stretch {
    let (layout, len) = (reader.layout().clone(), reader.segment().len);
    let Range { start, end: limit } = positions;
    let unknown_until =
        |end| Stretch { stripe: Stripe { start, span: end - start }, is_known: false };

    for position in start..limit {
        for &column in columns {
            // The first page nearly always tells. If it does not, the rest are read in one request.
            let number = layout.page_at(column, position);
            if position > start {
                reader.load(column, number..layout.page_at(column, limit));
            } else if number < layout.page_at(column, len) {
                reader.load(column, number..number + 1);
            }

            match reader.column(column).page(number).and_then(stripe_of) {
                Some(stripe) if stripe.end() > len => {}
                Some(stripe) if stripe.start == start && layout.cell_size(stripe) > 0 => {
                    return Stretch { stripe, is_known: true };
                }
                Some(stripe) if stripe.start <= position && stripe.end() > start => {
                    return unknown_until(if stripe.start > start {
                        stripe.start
                    } else {
                        stripe.end()
                    });
                }
                _ => {}
            }
        }
    }
    unknown_until(limit)
}

/// A commit may delete a segment while it is being repaired, and the repair's writes then make its
/// file anew. This deletes such a file again.
pub(super) fn remove_if_deleted(segments: &SegmentTable, writer: &ColumnWriter) {
    let file = writer.file();
    let is_deleted = segments.view().get(file.segment).is_none();
    if is_deleted {
        // A drive that fails here keeps the file until it is next attached.
        drop(writer.drive().write(0, move |medium| medium.remove(&file.name())).wait());
    }
}
