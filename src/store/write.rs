//! Appending stripes to segments. An append only decides the address and queues the work.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::sync::MutexGuard;
use bytes::Bytes;

use super::address::{Address, SegmentId};
use super::layout::Layout;
use super::outlet::{Held, Outlet};
use super::seats::State;
use super::segment::{Class, Column, Segment};
use super::settle::Flight;
use super::{Error, Result, Store};
use crate::drive::{Drive, PAGE};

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
        self.ensure_writable()?;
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
        let held = Arc::new(Held::new(stripe, open.layout.capacity(stripe), parts));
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
            && open.unlaunched_bytes >= self.most_unsettled() / 3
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

    /// Frees every block but the store's own and these many bytes of each segment. No block may be
    /// appended or freed while they are counted, or during this call.
    pub fn free_all_but(&self, mut in_use: BTreeMap<SegmentId, u64>) {
        let table = &mut self.state.lock().table;
        for piece in &table.snapshot {
            *in_use.entry(piece.segment).or_default() += u64::from(piece.len);
        }
        let counted =
            table.alive().map(|s| (s.id, s.live, in_use.get(&s.id).copied().unwrap_or(0)));
        for (id, _, live) in counted.filter(|(_, was, live)| live < was).collect::<Vec<_>>() {
            table.update(id, |segment| segment.live = live);
        }
    }

    /// An idle drive may have been unmounted or filled. Finding that out first lets the next
    /// stripe be placed on the drives that are really there.
    pub fn wake(&self) {
        let checks = self.start_measuring(Drive::is_cold);
        let failed = checks.into_iter().filter_map(|check| check.wait().err());
        // Whoever is looking already may be listing a whole drive.
        if failed.count() > 0 && !self.looking.is_locked() {
            self.look_now();
        }
    }

    fn may_grow(&self, open: &Open) -> bool {
        let state = self.state.lock();
        let candidates = state.placeable(&self.tuning);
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
        let candidates = state.placeable(&self.tuning);
        // A rebalance is about to make room on the drives that have none.
        let levelling = state.charter.restripe.is_some_and(|restripe| restripe.level);
        let with_room = candidates.iter().filter(|c| c.room > 0 || levelling).count();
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
        let column = chosen.iter().map(|candidate| candidate.column).fold(most, u64::min);
        let open = Open {
            id,
            layout,
            outlets: outlets.collect(),
            seating: state.seating,
            launched: 0,
            len: 0,
            limit: (column / PAGE as u64) as u32,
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

    /// Ends every open segment and waits until all is durable. Appends wait for the guard.
    pub(super) fn quiesce(&self) -> Result<MutexGuard<'_, Writer>> {
        self.settle()?;
        let _settling = self.settling.lock();
        let mut writer = self.writer.lock();
        writer.open.iter_mut().filter_map(Option::take).for_each(|open| self.shut(open));
        self.land_all();
        self.state.lock().held.is_empty().then_some(writer).ok_or(Error::Unsynced)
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
}
