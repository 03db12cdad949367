//! Appending stripes to segments.
//!
//! An append only decides the address and queues the work. Each drive's own worker then computes,
//! seals and writes its column, so the drives encode in parallel.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::Mutex;

use super::address::{Address, SegmentId, Stripe};
use super::layout::Layout;
use super::seats::State;
use super::segment::{Class, Column, FileName, Segment};
use super::settle::Flight;
use super::{Error, Result, Store};
use crate::drive::{Buffer, Drive, PAGE, Pending, PoolId};

/// Tree segments stay small, since what dies in an open segment cannot be given back.
const MOST_TREE_COLUMN: u64 = 8 << 20;

/// Blocks that tend to die together go to the same segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Fresh,
    /// Data that has outlived a segment.
    Moved,
    Tree,
}

impl Stream {
    fn class(self) -> Class {
        match self {
            Self::Fresh | Self::Moved => Class::Data,
            Self::Tree => Class::Tree,
        }
    }
}

#[derive(Default)]
pub(super) struct Writer {
    /// By stream.
    open: [Option<Open>; 3],
}

struct Open {
    id: SegmentId,
    layout: Arc<Layout>,
    outlets: Vec<Outlet>,
    seating: u64,
    /// Positions: up to which a sync has been asked for, the end, and where to close.
    launched: u32,
    len: u32,
    limit: u32,
    unlaunched_bytes: usize,
}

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
    /// Joined into one, and padded, by the first to need them.
    parts: Mutex<Vec<Bytes>>,
}

impl Held {
    pub fn bytes(&self) -> Bytes {
        let mut parts = self.parts.lock();
        if parts[0].len() < self.capacity {
            *parts = vec![Buffer::join(&parts, self.capacity)];
        }
        parts[0].clone()
    }

    /// One column's pages, preceded by the file's header if this is the first stripe.
    fn encode(&self, pool: PoolId, file: FileName, layout: &Layout) -> Buffer {
        let (bytes, size) = (self.bytes(), layout.cell_size(self.stripe));
        let fragment = |number: usize| &bytes[layout.places[number] * size..][..size];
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
        positions: std::ops::Range<u32>,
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

    fn is_sound(&self) -> bool {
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

impl Store {
    /// How many bytes fill the next stripe of a stream. Changes as drives come and go.
    pub fn stripe_capacity(&self, stream: Stream) -> usize {
        let open = self.writer.lock().open[stream as usize].as_ref().map(|o| o.layout.clone());
        let layout = open.or_else(|| self.state.lock().next_layout(&self.tuning, stream.class()));
        layout.map_or(PAGE, |layout| layout.full_capacity(self.tuning.stripe_pages))
    }

    /// Appends one stripe, for up to `wanted` bytes but at least `least`. `fill` is given the
    /// address of all the room there is and returns what goes at its start: at least one byte.
    /// The bytes can be read back at once, and are durable after the next commit.
    pub fn append(
        &self,
        stream: Stream,
        (least, wanted): (usize, usize),
        fill: impl FnOnce(Address) -> Vec<Bytes>,
    ) -> Result<()> {
        self.wake();
        self.writable()?;
        self.settle_ready();
        let mut writer = self.writer.lock();
        let current = &mut writer.open[stream as usize];
        if let Some(open) = current.take_if(|open| !self.may_grow(open)) {
            self.shut(open);
        }
        let open = match current {
            Some(open) => open,
            None => current.insert(self.begin(stream.class())?),
        };
        let room = wanted.min(open.layout.full_capacity(self.tuning.stripe_pages)).max(least);
        let stripe = open.layout.stripe_for(open.len, room);
        let parts = fill(Address { segment: open.id, stripe, offset: 0, len: room as u32 });
        let len: usize = parts.iter().map(Bytes::len).sum();
        assert!((1..=room).contains(&len) && stripe.is_valid());
        let held = Arc::new(Held {
            stripe,
            capacity: open.layout.capacity(stripe),
            parts: Mutex::new(parts),
        });
        let mut state = self.state.lock();
        state.held_bytes += held.capacity;
        state.held.insert((open.id, stripe.start), held.clone());
        state.table.update(open.id, |segment| {
            segment.len = stripe.end();
            segment.live += len as u64;
        });
        drop(state);
        for outlet in &open.outlets {
            outlet.send(self.pool, &open.layout, &held);
        }
        open.len = stripe.end();
        open.unlaunched_bytes += held.capacity;
        if let Some(open) = current.take_if(|open| open.len >= open.limit) {
            self.shut(open);
        } else if let Some(open) = current
            && open.unlaunched_bytes >= self.tuning.unsettled_bytes / 3
        {
            self.launch(open);
        }
        Ok(())
    }

    /// Notes that a block, or part of one, will not be read again after the next commit.
    pub fn free(&self, address: Address) {
        self.state.lock().table.update(address.segment, |segment| {
            debug_assert!(segment.live >= address.len.into());
            segment.live = segment.live.saturating_sub(address.len.into());
        });
    }

    /// An idle drive may have been unmounted or filled. Finding that out first lets the next
    /// stripe be placed on the drives that are really there.
    pub fn wake(&self) {
        let drives = self.state.lock().writable_drives();
        let cold = drives.iter().filter(|drive| drive.is_cold());
        let checks: Vec<_> = cold.map(|drive| drive.measure()).collect();
        let failed = checks.into_iter().filter_map(|check| check.wait().err());
        if failed.count() > 0 {
            self.look_now();
        }
    }

    fn may_grow(&self, open: &Open) -> bool {
        let state = self.state.lock();
        let candidates = state.candidates(&self.tuning, |_| 0);
        let has_room = |column: &Column| {
            let candidate = candidates.iter().find(|c| c.seat == column.seat);
            candidate.is_some_and(|candidate| candidate.room > 0)
        };
        let segment = state.table.get(open.id);
        open.seating == state.seating
            && open.outlets.iter().all(Outlet::is_sound)
            && segment.is_some_and(|segment| segment.columns.iter().all(has_room))
    }

    fn begin(&self, class: Class) -> Result<Open> {
        let state = &mut *self.state.lock();
        let candidates = state.candidates(&self.tuning, |_| 0);
        let with_room = candidates.iter().filter(|c| c.room > 0).count();
        let placed = state.placer.place(&state.charter.policy, class, candidates);
        let (layout, mut chosen) = placed.ok_or(Error::NoSpace)?;
        let if_all_present = state.placer.layout(&state.charter.policy, class, with_room);
        let id = state.next_segment();
        state.next_sequence = state.next_sequence.wrapping_add(1);
        chosen.rotate_left(id.sequence as usize % layout.width());
        let columns = chosen.iter().map(|c| Column { seat: c.seat, good: 0 });
        let segment = Segment {
            id,
            salt: state.author.salt,
            class,
            narrow: if_all_present.is_some_and(|wider| wider.width() > layout.width()),
            layout: layout.clone(),
            columns: columns.collect(),
            len: 0,
            live: 0,
            damaged: false,
            settled: 0,
            open: true,
            dead: false,
            last_loss: 0,
        };
        let outlets =
            chosen.iter().enumerate().filter(|(_, c)| c.present).filter_map(|(column, c)| {
                Some(Outlet::new(state.seats[&c.seat].drive()?, segment.file(column)))
            });
        let most = if class == Class::Tree { MOST_TREE_COLUMN } else { u64::MAX };
        let open = Open {
            id,
            layout,
            outlets: outlets.collect(),
            seating: state.seating,
            launched: 0,
            len: 0,
            limit: (state.column_bytes(&self.tuning).min(most) / PAGE as u64) as u32,
            unlaunched_bytes: 0,
        };
        state.table.insert(segment);
        Ok(open)
    }

    /// Asks for a sync of what has been appended.
    fn launch(&self, open: &mut Open) {
        if open.launched < open.len {
            let flight = Flight::new(open.id, open.launched..open.len, &open.outlets);
            self.flights.lock().push_back(flight);
            open.launched = open.len;
            open.unlaunched_bytes = 0;
        }
    }

    fn shut(&self, mut open: Open) {
        self.launch(&mut open);
        self.state.lock().table.update(open.id, |segment| segment.open = false);
    }

    pub(super) fn launch_all(&self) {
        let mut writer = self.writer.lock();
        writer.open.iter_mut().flatten().for_each(|open| self.launch(open));
    }

    /// Ends the open segments that `wanted` accepts.
    pub fn close_segments(&self, wanted: impl Fn(SegmentId) -> bool) {
        let mut writer = self.writer.lock();
        for current in &mut writer.open {
            if let Some(open) = current.take_if(|open| wanted(open.id)) {
                self.shut(open);
            }
        }
    }
}

impl State {
    /// No segment so far has this id or a higher one.
    pub fn next_segment(&self) -> SegmentId {
        SegmentId { epoch: self.author.epoch, sequence: self.next_sequence }
    }

    /// Small drives get small segments, so that the room kept for compaction is small too.
    pub fn column_bytes(&self, tuning: &super::Tuning) -> u64 {
        let sizes = self.seats.values().map(|occupant| occupant.space().size);
        let smallest = sizes.filter(|&size| size > 0).min().unwrap_or(0);
        (smallest / 200).clamp(tuning.column_bytes.0, tuning.column_bytes.1)
    }

    /// The code that a segment begun now would get.
    pub fn next_layout(&mut self, tuning: &super::Tuning, class: Class) -> Option<Arc<Layout>> {
        let candidates = self.candidates(tuning, |_| 0);
        let drives = candidates.iter().filter(|c| c.present && c.room > 0).count();
        self.placer.layout(&self.charter.policy, class, drives)
    }
}
