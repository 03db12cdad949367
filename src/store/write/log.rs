//! The end of the log: the open segments, and waiting until what was appended is durable.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;

use super::lanes::{Lane, Shape, Waiting};
use super::open_segment::{OpenSegment, Stream};
use super::stripe::UnsyncedStripe;
use super::syncs::SyncQueue;
use super::unsynced::UnsyncedStripes;
use crate::clock;
use crate::drive::{Drive, PAGE, Pending, PoolId};
use crate::store::crypto::{Sealing, units};
use crate::store::error::{Error, Result};
use crate::store::format::{Address, Class, Layout, MemberSlot, SegmentId};
use crate::store::members::{Discovery, Membership};
use crate::store::segments::SegmentTable;
use crate::store::space::{Allocator, Backlogs, Ballast, LanePlacer, Placement, SpaceMap};
use crate::store::tuning::Tuning;
use crate::sync::{Mutex, MutexGuard, Rank};

/// A sync is started when all but one part in this many of the limit on unsynced bytes has been
/// appended. Each sync costs a disk several seeks, so they are as rare as the limit allows. The last
/// part keeps the drives busy while a writer waits for that sync.
const PARTS_OF_LIMIT: usize = 5;
/// The longest that a change which may need no drive waits for idle drives to be checked.
const BRIEF_WAIT: Duration = Duration::from_millis(200);

/// The right to append. Only one thread has it at a time.
pub struct AppendTurn<'a> {
    _turn: MutexGuard<'a, ()>,
}

/// Invariants:
/// - A segment is open in the table exactly while it is among the open segments here.
/// - Every stripe that is not durable is either in an open segment, or has a sync pending, or is
///   scheduled to be sent again. So [`LogWriter::start_syncs`] followed by
///   [`LogWriter::wait_for_syncs`] misses none.
pub struct LogWriter {
    pool: PoolId,
    tuning: Arc<Tuning>,
    members: Arc<Membership>,
    segments: Arc<SegmentTable>,
    discovery: Arc<Discovery>,
    allocator: Arc<Allocator>,
    sealing: Arc<Sealing>,
    unsynced: Arc<UnsyncedStripes>,
    syncs: SyncQueue,
    turn: Mutex<()>,
    /// An idle drive has failed its check. It may be back already, so the next turn probes for it.
    has_lost_drive: AtomicBool,
    /// By stream.
    open: Mutex<[Option<OpenSegment>; 4]>,
}

impl LogWriter {
    pub fn new(
        pool: PoolId,
        tuning: Arc<Tuning>,
        members: Arc<Membership>,
        segments: Arc<SegmentTable>,
        discovery: Arc<Discovery>,
        allocator: Arc<Allocator>,
        sealing: Arc<Sealing>,
    ) -> Self {
        let unsynced = Arc::<UnsyncedStripes>::default();
        let syncs = SyncQueue::new(members.clone(), segments.clone(), unsynced.clone());
        let open = Mutex::new(Rank::OpenSegments, Default::default());
        let turn = Mutex::new(Rank::Append, ());
        Self {
            pool,
            tuning,
            members,
            segments,
            discovery,
            allocator,
            sealing,
            unsynced,
            syncs,
            turn,
            has_lost_drive: AtomicBool::new(false),
            open,
        }
    }

    pub fn unsynced(&self) -> &Arc<UnsyncedStripes> {
        &self.unsynced
    }

    pub fn has_unsynced(&self) -> bool {
        !self.unsynced.lock().is_empty()
    }

    /// How many bytes fill the next stripe of a stream. That changes as drives come and go.
    pub fn stripe_capacity(&self, stream: Stream) -> usize {
        // The lock is only tried, because `quiesce` holds it while it waits for drives.
        let open = self.open.try_lock();
        let open = open.and_then(|open| Some(open[stream as usize].as_ref()?.layout().clone()));
        let of_open = open.map(|layout| self.full_capacity(&layout, self.sealing.is_encrypted()));

        // Every write asks this, so the answer for data comes from the figures that are kept.
        let of_next = || match stream.class() {
            Class::Data => self.allocator.free_space().stripe,
            Class::Tree => self.allocator.with_map(|map| map.next_stripe_capacity(Class::Tree)),
        };
        of_open.or_else(of_next).unwrap_or(PAGE)
    }

    /// Waits for the turn to append, and checks the drives that have been idle. Those may have been
    /// unmounted or filled meanwhile, and stripes should be placed on the ones that are really there.
    pub fn take_turn(&self) -> Result<AppendTurn<'_>> {
        self.begin_turn(tracing::debug_span!("wait_to_append").in_scope(|| self.turn.lock()))
    }

    /// The same, but returns `None` at once if another thread has the turn.
    pub fn try_take_turn(&self) -> Option<Result<AppendTurn<'_>>> {
        self.turn.try_lock().map(|turn| self.begin_turn(turn))
    }

    fn begin_turn<'a>(&self, turn: MutexGuard<'a, ()>) -> Result<AppendTurn<'a>> {
        self.check_idle_drives(Duration::MAX);
        // A probe that is under way may be listing a whole drive, which is too long to wait.
        if self.has_lost_drive.swap(false, SeqCst) && !self.discovery.is_probing() {
            self.discovery.probe_urgently();
        }
        self.discovery.ensure_writable()?;
        self.syncs.complete_ready();
        Ok(AppendTurn { _turn: turn })
    }

    /// Appends one stripe, for at least the first of `sizes` and at most the second. Once the pool
    /// is open, the caller has to have the [turn](LogWriter::take_turn). This never waits for a drive,
    /// so the caller should [throttle](LogWriter::throttle) itself first.
    ///
    /// `fill` is given the address of the whole allocation, and returns the bytes that go at its
    /// start: at least one. They can be read back at once, and are durable after the next commit.
    pub fn append(
        &self,
        stream: Stream,
        sizes: (usize, usize),
        fill: impl FnOnce(Address) -> Vec<Bytes>,
    ) -> Result<()> {
        if self.sealing.is_locked() {
            return Err(Error::NeedsKey);
        }
        self.append_stripe(stream, sizes, self.sealing.is_encrypted(), fill)
    }

    /// The same for the segment table's base. That is never sealed, so that upkeep needs no key.
    pub fn append_base(
        &self,
        wanted: usize,
        fill: impl FnOnce(Address) -> Vec<Bytes>,
    ) -> Result<()> {
        self.append_stripe(Stream::Tree, (1, wanted), false, fill)
    }

    /// Appends one stripe to a grouped segment, under the same conditions as [`LogWriter::append`].
    /// `fill` is given the lanes of those `queues` that have one in it, and returns the bytes that go at
    /// the start of each: at least one in all.
    pub fn append_grouped(
        &self,
        queues: &BTreeMap<MemberSlot, Waiting>,
        fill: impl FnOnce(&[Lane]) -> Vec<Vec<Bytes>>,
    ) -> Result<()> {
        self.members.view().check_writable()?;
        let backlogs: Backlogs = queues.iter().map(|(&home, it)| (home, it.backlog)).collect();
        let is_sealed = self.sealing.is_encrypted();
        let shape_in = |open: &OpenSegment| {
            Shape::next(
                open,
                (open.layout().full_capacity(self.tuning.stripe_pages), is_sealed),
                queues,
            )
        };
        let suits = |open: &OpenSegment| {
            let is_turn_due = |map: &SpaceMap| {
                LanePlacer::new(map).is_turn_due(open.layout(), open.slots(), &backlogs)
            };
            self.may_grow(open, Class::Data)
                && shape_in(open).is_some()
                && !self.allocator.with_map(is_turn_due)
        };

        let mut streams = self.open.lock();
        let current = &mut streams[Stream::Grouped as usize];
        if let Some(open) = current.take_if(|open| !suits(open)) {
            self.close(open);
        }
        let open = match current {
            Some(open) => open,
            None => current.insert(self.begin(|map| LanePlacer::new(map).place(&backlogs))?),
        };

        let shape = shape_in(open).ok_or(Error::NoSpace)?;
        let cipher = if is_sealed { self.sealing.cipher_to_seal(open.id())? } else { None };
        let (parts, live) = shape.join(fill(&shape.lanes));
        assert!(live > 0, "a grouped stripe was given no block");
        let filled = UnsyncedStripe::new(shape.stripe, open.layout(), parts, cipher);
        self.send(&mut *streams, Stream::Grouped, filled, live);
        Ok(())
    }

    /// The bytes of blocks that a stripe holds at most.
    fn full_capacity(&self, layout: &Layout, is_sealed: bool) -> usize {
        let stored = layout.full_capacity(self.tuning.stripe_pages);
        if is_sealed { units::plain_len(stored as u64) as usize } else { stored }
    }

    fn append_stripe(
        &self,
        stream: Stream,
        (least, wanted): (usize, usize),
        is_sealed: bool,
        fill: impl FnOnce(Address) -> Vec<Bytes>,
    ) -> Result<()> {
        self.members.view().check_writable()?;

        let mut streams = self.open.lock();
        let current = &mut streams[stream as usize];
        if let Some(open) = current.take_if(|open| !self.may_grow(open, stream.class())) {
            self.close(open);
        }
        let open = match current {
            Some(open) => open,
            None => current.insert(self.begin(|map| map.place(stream.class()))?),
        };

        let len = wanted.min(self.full_capacity(open.layout(), is_sealed)).max(least);
        let id = open.id();
        let stripe = open.next_stripe(if is_sealed { units::stored_len(len) } else { len });
        let cipher = if is_sealed { self.sealing.cipher_to_seal(id)? } else { None };
        let parts = fill(Address { segment: id, stripe, offset: 0, len: len as u32 });
        let filled = UnsyncedStripe::new(stripe, open.layout(), parts, cipher);
        let live = filled.len();
        assert!((1..=len).contains(&live), "a stripe's blocks do not fit their allocation");
        self.send(&mut *streams, stream, filled, live);
        Ok(())
    }

    /// Enters a stripe with `live` bytes of blocks at the end of a stream, and queues its columns.
    fn send(
        &self,
        streams: &mut [Option<OpenSegment>],
        stream: Stream,
        filled: UnsyncedStripe,
        live: usize,
    ) {
        let (current, filled) = (&mut streams[stream as usize], Arc::new(filled));
        let open = current.as_mut().expect("the stripe was shaped for this segment");

        let mut unsynced = self.unsynced.lock();
        self.segments.edit().append(open.id(), filled.stripe(), live as u64);
        unsynced.insert(open.id(), filled.clone());
        drop(unsynced);
        open.send(self.pool, &filled);

        if let Some(open) = current.take_if(|open| open.is_full()) {
            self.close(open);
        }

        let since_sync: usize = streams.iter().flatten().map(OpenSegment::bytes_since_sync).sum();
        if since_sync >= self.most_unsynced() / PARTS_OF_LIMIT * (PARTS_OF_LIMIT - 1) {
            streams.iter_mut().flatten().for_each(|open| self.start_sync(open));
        }
    }

    /// Waits until there is memory, and ballast, for another stripe.
    pub fn throttle(&self) -> Result<()> {
        let most = self.most_unsynced();
        let is_full = || self.unsynced.lock().bytes() > most;
        while is_full() {
            let _span = tracing::debug_span!("wait_for_oldest_sync").entered();
            let turn = self.syncs.take_turn();
            if is_full() && !turn.complete_next() {
                drop(turn);
                self.start_syncs();
                return self.wait_for_syncs();
            }
        }
        Ok(())
    }

    /// Starts a sync of everything that has been appended.
    pub fn start_syncs(&self) {
        self.open.lock().iter_mut().flatten().for_each(|open| self.start_sync(open));
    }

    /// Waits for every sync that has been started, and sends again what too few drives took. Fails
    /// if one of those stripes is not durable even then.
    pub fn wait_for_syncs(&self) -> Result<()> {
        let _span = tracing::debug_span!("sync_stripes").entered();
        let turn = self.syncs.take_turn();
        turn.complete_all();
        let to_resend = self.unsynced.lock().to_resend().clone();
        if to_resend.is_empty() {
            return Ok(());
        }

        self.close_segments(|id| to_resend.contains(&id));
        turn.complete_all();
        self.discovery.probe_urgently();
        self.members.view().check_writable()?;
        to_resend.iter().for_each(|&id| turn.resend(self.pool, id));
        if to_resend.is_disjoint(self.unsynced.lock().to_resend()) {
            return Ok(());
        }

        let drives = self.members.view().writable_drives();
        let is_full = drives.iter().any(|drive| drive.space().with_ballast() < self.tuning.slack);
        Err(if is_full { Error::NoSpace } else { Error::Unsynced })
    }

    /// Closes every segment and waits until all is durable. Appends wait until the result is dropped.
    pub fn quiesce(&self) -> Result<impl Sized + '_> {
        let append_turn = self.turn.lock();
        self.wait_for_syncs()?;
        let turn = self.syncs.take_turn();
        let mut open = self.open.lock();
        open.iter_mut().filter_map(Option::take).for_each(|open| self.close(open));
        turn.complete_all();
        if self.has_unsynced() { Err(Error::Unsynced) } else { Ok((open, append_turn)) }
    }

    /// Closes the open segments that are `wanted`.
    pub fn close_segments(&self, wanted: impl Fn(SegmentId) -> bool) {
        for current in self.open.lock().iter_mut() {
            if let Some(open) = current.take_if(|open| wanted(open.id())) {
                self.close(open);
            }
        }
    }

    /// Closes a stream's open segment if it has fewer than `width` columns.
    pub fn close_if_narrower(&self, stream: Stream, width: usize) {
        let current = &mut self.open.lock()[stream as usize];
        if let Some(open) = current.take_if(|open| open.layout().width() < width) {
            self.close(open);
        }
    }

    /// The data segments that have no live blocks and can never get any.
    pub fn emptied_segments(&self) -> Vec<SegmentId> {
        let table = self.segments.view();
        table.empty().filter(|s| s.class == Class::Data && !s.open).map(|s| s.id).collect()
    }

    /// Marks the segments without live blocks for deletion by the next commit, and returns the data
    /// segments among them. No block may be appended or freed during this call.
    pub fn mark_dead(&self) -> Vec<SegmentId> {
        let empty: Vec<_> = self.segments.view().empty().map(|s| (s.id, s.class)).collect();
        self.close_segments(|open| empty.iter().any(|&(id, _)| id == open));

        let (mut unsynced, mut table) = (self.unsynced.lock(), self.segments.edit());
        for &(id, _) in &empty {
            table.mark_dead(id);
            unsynced.release(id, u32::MAX);
        }
        empty.into_iter().filter(|&(_, class)| class == Class::Data).map(|(id, _)| id).collect()
    }

    /// Checks the drives that have been idle, but does not wait for one that is spinning up or hangs.
    pub fn wake(&self) {
        self.check_idle_drives(BRIEF_WAIT);
    }

    fn check_idle_drives(&self, longest_wait: Duration) {
        let began = clock::now();
        for check in self.start_measuring(Drive::is_cold) {
            while check.is_ready() || clock::since(began) < longest_wait {
                if let Some(result) = check.poll() {
                    self.has_lost_drive.fetch_or(result.is_err(), SeqCst);
                    break;
                }
            }
        }
    }

    /// Has the drives that are `wanted` read their free space again, after the writes that they have
    /// queued. They also make up their ballast, unless stripes are waiting for that space.
    pub fn start_measuring(&self, wanted: impl Fn(&Drive) -> bool) -> Vec<Pending<()>> {
        let is_waiting = !self.unsynced.lock().to_resend().is_empty();
        let ballast = if is_waiting { Ballast::Leave } else { Ballast::Refill };
        self.allocator.start_measuring(ballast, wanted)
    }

    /// Does that for every drive, and waits.
    pub fn measure(&self) {
        // A failure shows in the drive's condition.
        self.start_measuring(|_| true).into_iter().for_each(|measure| drop(measure.wait()));
    }

    /// How many bytes of stripes may wait for their sync.
    fn most_unsynced(&self) -> usize {
        self.tuning.unsynced_bytes.min(self.allocator.free_space().backlog as usize)
    }

    fn may_grow(&self, open: &OpenSegment, class: Class) -> bool {
        let (roster, table) = (self.members.view(), self.segments.view());
        open.may_grow(
            roster.generation(),
            &self.allocator.map(&roster, &table).slots_with_space(class),
        )
    }

    fn begin(&self, place: impl FnOnce(&SpaceMap) -> Option<Placement>) -> Result<OpenSegment> {
        // The view is held until the segment is in the table, so no member can leave in between.
        let (roster, mut table) = (self.members.view(), self.segments.edit());
        let placement = place(&self.allocator.map(&roster, &table)).ok_or(Error::NoSpace)?;
        let Placement { segment, column_bytes, absent_columns } = placement;
        Ok(OpenSegment::new(table.begin(segment), column_bytes, absent_columns, &roster))
    }

    fn start_sync(&self, open: &mut OpenSegment) {
        if let Some(sync) = open.start_sync() {
            self.syncs.push(sync);
        }
    }

    fn close(&self, mut open: OpenSegment) {
        self.start_sync(&mut open);
        self.segments.edit().close(open.id());
    }
}
