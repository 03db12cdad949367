//! Sending a stripe's columns to their drives.
//!
//! Each drive's own worker computes, seals and writes its column, so the drives encode in parallel.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::address::Stripe;
use super::layout::Layout;
use super::segment::FileName;
use crate::drive::{Buffer, Drive, PAGE, Pending, PoolId};

/// A column file being written on one attachment of one drive.
#[derive(Clone)]
pub(super) struct Outlet {
    pub drive: Arc<Drive>,
    pub file: FileName,
    /// A write failed, so the file has a gap and no later sync counts.
    broken: Arc<AtomicBool>,
}

/// A stripe's bytes, from its append until it is durable.
pub(super) struct Held {
    pub stripe: Stripe,
    pub capacity: usize,
    /// Each part, and where in the stripe it ends.
    parts: Vec<(usize, Bytes)>,
    /// The stripe cut into fragments, by the first drive to need them.
    fragments: OnceLock<Vec<Bytes>>,
}

impl Held {
    pub fn new(stripe: Stripe, capacity: usize, parts: Vec<Bytes>) -> Self {
        let ends = parts.into_iter().scan(0, |end, part| {
            *end += part.len();
            Some((*end, part))
        });
        Self { stripe, capacity, parts: ends.collect(), fragments: OnceLock::new() }
    }

    /// Copies only if the range is not within one part. Past the last part there are zeros.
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

    /// One column's pages, preceded by the file's header if this is the first stripe.
    fn encode(&self, pool: PoolId, file: FileName, layout: &Layout) -> Buffer {
        let size = layout.cell_size(self.stripe);
        let cut = |place: &usize| self.slice(place * size..(place + 1) * size);
        let fragments = self.fragments.get_or_init(|| layout.places.iter().map(cut).collect());
        let fragment = |number: usize| &fragments[number][..];
        let terms: Vec<_> = layout.cells(file.column).map(|c| layout.code.cell(c)).collect();
        let mut computed = Buffer::new(terms.iter().filter(|t| t.len() > 1).count() * size);
        if !computed.is_empty() {
            let inputs: Vec<_> = (0..layout.places.len()).map(fragment).collect();
            let mut outputs: Vec<_> = computed.chunks_mut(size).collect();
            layout.code.encoder(Some(file.column)).run(&inputs, &mut outputs);
        }
        let mut computed = computed.chunks(size);
        let cells = terms.iter().filter_map(|terms| match terms {
            &&[number] => Some(fragment(number)),
            _ => computed.next(),
        });
        let (_, mut out) = file.room_for(layout, self.stripe.start..self.stripe.end(), pool);
        let pages = layout.pages(file.column, self.stripe);
        let header = out.len() - pages.len() * PAGE;
        (file.seal(pool)).write(pages.start, self.stripe, cells, &mut out[header..]);
        out
    }
}

impl FileName {
    /// The offset of, and a buffer for, this file's bytes between two positions. From position 0
    /// that includes the header, which is filled in.
    pub(super) fn room_for(
        &self,
        layout: &Layout,
        positions: Range<u32>,
        pool: PoolId,
    ) -> (u64, Buffer) {
        let offset = layout.file_len(self.column, positions.start);
        let mut out = Buffer::new((layout.file_len(self.column, positions.end) - offset) as usize);
        if offset == 0 {
            self.write_header(pool, layout, &mut out[..layout.header_pages as usize * PAGE]);
        }
        (offset, out)
    }
}

impl Outlet {
    pub fn new(drive: &Arc<Drive>, file: FileName) -> Self {
        Self { drive: drive.clone(), file, broken: Arc::default() }
    }

    pub fn is_sound(&self) -> bool {
        !self.broken.load(SeqCst) && self.drive.is_writable()
    }

    /// Queues a write of `len` bytes, which `make` produces on the drive's thread.
    pub fn write(
        &self,
        offset: u64,
        len: usize,
        make: impl FnOnce() -> Buffer + Send + 'static,
    ) -> Pending<()> {
        let (file, broken) = (self.file, self.broken.clone());
        self.drive.write(len, move |medium| {
            if broken.load(SeqCst) {
                return Ok(());
            }
            let written = medium.write(&file.text(), offset, &make());
            written.inspect_err(|_| broken.store(true, SeqCst))
        })
    }

    pub fn send(&self, pool: PoolId, layout: &Arc<Layout>, held: &Arc<Held>) {
        let (file, layout, held) = (self.file, layout.clone(), held.clone());
        let offset = layout.file_len(file.column, held.stripe.start);
        let len = layout.file_len(file.column, held.stripe.end()) - offset;
        self.write(offset, len as usize, move || held.encode(pool, file, &layout));
    }

    /// Queues a sync, whose answer is whether everything queued before it is durable.
    pub fn sync(&self) -> Pending<bool> {
        let (file, broken) = (self.file, self.broken.clone());
        self.drive.write(0, move |medium| -> io::Result<bool> {
            if !broken.load(SeqCst) {
                let synced = medium.sync(&file.text());
                synced.inspect_err(|_| broken.store(true, SeqCst))?;
            }
            Ok(!broken.load(SeqCst))
        })
    }
}
