//! The syncs that have been started, and what their answers mean for the stripes.
//!
//! A stripe that reached too few drives stays in memory, and is sent again to the same address when
//! drives return. So is one that a working drive refused, since that drive has given up its ballast
//! by then, and may take it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::column_writer::ColumnWriter;
use super::stripe::Outgoing;
use super::unsynced::UnsyncedStripes;
use crate::drive::{Pending, PoolId};
use crate::store::format::SegmentId;
use crate::store::members::Membership;
use crate::store::segments::SegmentTable;
use crate::sync::{Mutex, MutexGuard, Rank};

/// The syncs of some stripes of one segment, one for each column that was written.
pub(super) struct PendingSync {
    segment: SegmentId,
    positions: Range<u32>,
    columns: Vec<(ColumnWriter, Pending<bool>)>,
}

impl PendingSync {
    pub fn start(segment: SegmentId, positions: Range<u32>, writers: &[ColumnWriter]) -> Self {
        let columns = writers.iter().map(|writer| (writer.clone(), writer.sync()));
        Self { segment, positions, columns: columns.collect() }
    }

    fn is_ready(&self) -> bool {
        self.columns.iter().all(|(_, sync)| sync.is_ready())
    }
}

/// Invariant: syncs are completed one at a time, in the order in which they were started. A synced
/// length is never raised over unsynced stripes, so a later sync would otherwise count for nothing.
pub(super) struct SyncQueue {
    members: Arc<Membership>,
    segments: Arc<SegmentTable>,
    unsynced: Arc<UnsyncedStripes>,
    pending: Mutex<VecDeque<PendingSync>>,
    turn: Mutex<()>,
}

/// The one thread's right to complete syncs.
pub(super) struct SyncTurn<'a> {
    queue: &'a SyncQueue,
    _turn: MutexGuard<'a, ()>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    First,
    Resend,
}

impl SyncQueue {
    pub fn new(
        members: Arc<Membership>,
        segments: Arc<SegmentTable>,
        unsynced: Arc<UnsyncedStripes>,
    ) -> Self {
        let (pending, turn) = (Mutex::default(), Mutex::new(Rank::SyncWait, ()));
        Self { members, segments, unsynced, pending, turn }
    }

    pub fn push(&self, sync: PendingSync) {
        self.pending.lock().push_back(sync);
    }

    pub fn take_turn(&self) -> SyncTurn<'_> {
        SyncTurn { queue: self, _turn: self.turn.lock() }
    }

    /// Completes the syncs that have ended, without waiting for any.
    pub fn complete_ready(&self) {
        if let Some(_turn) = self.turn.try_lock() {
            let turn = SyncTurn { queue: self, _turn };
            while turn.complete_next_if(|sync| sync.is_ready()) {}
        }
    }
}

impl SyncTurn<'_> {
    /// Waits for the oldest sync. Returns false if there is none.
    pub fn complete_next(&self) -> bool {
        self.complete_next_if(|_| true)
    }

    /// Waits for the syncs that have been started so far, but not for any started meanwhile.
    pub fn complete_all(&self) {
        let started = self.queue.pending.lock().len();
        for _ in 0..started {
            self.complete_next();
        }
    }

    /// Sends a closed segment's unsynced stripes to each present drive that lacks nothing older, and
    /// waits for them.
    pub fn resend(&self, pool: PoolId, id: SegmentId) {
        let (roster, unsynced) = (self.queue.members.view(), self.queue.unsynced.lock());
        let stripes: Vec<_> = unsynced.of(id).map(Outgoing::new).collect();
        let Some(segment) = self.queue.segments.view().get(id).cloned() else {
            return;
        };
        let positions = segment.durable..segment.len;
        let lacking =
            segment.columns.iter().enumerate().filter(|(_, c)| positions.contains(&c.synced));
        let writers = lacking.filter_map(|(index, column)| {
            Some(ColumnWriter::new(roster.writable(column.slot)?, segment.file(index)))
        });
        let writers: Vec<_> = writers.collect();
        drop((unsynced, roster));

        for writer in &writers {
            let synced = segment.columns[writer.file().column].synced;
            for stripe in stripes.iter().filter(|outgoing| outgoing.stripe().start >= synced) {
                writer.send(pool, &segment.layout, stripe);
            }
        }
        self.complete(PendingSync::start(id, positions, &writers), Attempt::Resend);
    }

    fn complete_next_if(&self, wanted: impl FnOnce(&mut PendingSync) -> bool) -> bool {
        let sync = self.queue.pending.lock().pop_front_if(wanted);
        sync.map(|sync| self.complete(sync, Attempt::First)).is_some()
    }

    fn complete(&self, sync: PendingSync, attempt: Attempt) {
        let PendingSync { segment: id, positions, columns } = sync;
        let answers =
            columns.into_iter().map(|(writer, sync)| (writer, sync.wait().unwrap_or(false)));
        let answers: Vec<_> = answers.collect();

        let roster = self.queue.members.view();
        let (mut unsynced, mut table) = (self.queue.unsynced.lock(), self.queue.segments.edit());
        let mut was_refused = false;
        for (writer, is_synced) in answers {
            was_refused |= !is_synced && writer.drive().is_writable();
            writer.enter_sync(&positions, is_synced, &roster, &mut table);
        }

        let Some(segment) = table.get(id).filter(|segment| segment.durable < positions.end) else {
            return;
        };
        let deserves_resend = was_refused && attempt == Attempt::First;
        if segment.is_decodable_to(positions.end) && !deserves_resend {
            table.set_durable(id, positions.end);
            unsynced.release(id, positions.end);
        } else {
            unsynced.schedule_resend(id);
        }
    }
}
