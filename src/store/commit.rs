//! Making a state durable: settle its stripes, write its record to every present drive, and only
//! then delete what it no longer names.

use std::sync::Arc;

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::address::{Address, SegmentId};
use super::record::Record;
use super::seats::{Occupant, State};
use super::segment::{Class, FileName, Seat};
use super::table::Entries;
use super::{Error, Result, Store, Stream};
use crate::drive::{Pending, is_shortage};

/// The table as it was when the layer above had its state ready.
pub struct Draft {
    snapshot: Vec<Address>,
    changes: Entries,
    dead: Vec<SegmentId>,
    losses: u64,
    wrote: bool,
}

impl Store {
    /// Fails if nothing could be committed now.
    pub fn ensure_writable(&self) -> Result<()> {
        let checked = self.state.lock().check_writable();
        match checked {
            Err(Error::TooFewDrives { .. } | Error::Full(_)) if self.look_now() => {
                self.state.lock().check_writable()
            }
            checked => checked,
        }
    }

    /// Whether enough drives are present to commit, as far as is known without looking.
    pub fn has_quorum(&self) -> bool {
        self.state.lock().check_writable().is_ok()
    }

    pub fn is_read_only(&self) -> bool {
        self.state.lock().read_only.is_some()
    }

    /// Whether the store has reasons of its own for a commit. A drive's leaving is not one: the
    /// others would be busy just when the user wants to unmount the next.
    pub fn wants_commit(&self) -> bool {
        let state = self.state.lock();
        let behind = |occupant: &Occupant| {
            occupant.attached.as_ref().is_some_and(|attached| {
                let whole = attached.slots.whole == [true; 2] && attached.litter.is_empty();
                !(attached.current && whole) && attached.drive.is_writable()
            })
        };
        state.read_only.is_none()
            && (state.dirty
                || state.table.losses > state.table.losses_saved
                || !state.table.empty.is_empty()
                || (state.is_in_one_slot() && state.history.participants.len() < state.seats.len())
                || state.seats.values().any(behind))
    }

    /// Whether the last record is out of date in ways that can wait until the pool is closed.
    pub fn is_record_stale(&self) -> bool {
        let state = self.state.lock();
        state.check_writable().is_ok()
            && (state.is_in_one_slot()
                || state.errors() != state.saved_errors
                || !state.voters().iter().map(|(drive, _)| drive.label().drive).eq(state
                    .history
                    .participants
                    .iter()
                    .copied()))
    }

    /// Marks the segments without live blocks for deletion by the next commit. Returns the data
    /// segments among them. No block may be appended or freed meanwhile.
    pub fn mark_dead(&self) -> Vec<SegmentId> {
        let empty = self.state.lock().table.empty.clone();
        self.close_segments(|id| empty.contains(&id));
        let mut state = self.state.lock();
        let mut data = Vec::new();
        for id in empty {
            state.table.update(id, |segment| {
                segment.dead = true;
                data.extend((segment.class == Class::Data).then_some(id));
            });
            state.let_go(id, u32::MAX);
        }
        data
    }

    /// Begins a commit. No block may be appended or freed during this call, and each draft must be
    /// committed or dropped before the next is made.
    pub fn prepare(&self) -> Result<Draft> {
        let state = self.state.lock();
        let most = (state.table.len() / 64).max(self.tuning.table_changes);
        let overgrown = state.table.changed.len() > most || state.table.snapshot_must_move;
        drop(state);
        if overgrown {
            // Records can go on carrying the changes, so a full pool can still commit.
            match self.write_snapshot() {
                Ok(()) | Err(Error::NoSpace) => {}
                Err(error) => return Err(error),
            }
        }
        self.mark_dead();
        self.launch_all();
        let mut state = self.state.lock();
        state.dirty = false;
        Ok(Draft {
            snapshot: state.table.snapshot.clone(),
            changes: state.table.changes(),
            dead: state.table.empty.iter().copied().collect(),
            losses: state.table.losses,
            wrote: !state.held.is_empty(),
        })
    }

    fn write_snapshot(&self) -> Result<()> {
        let mut state = self.state.lock();
        let entries = Entries { present: state.table.alive().cloned().collect(), gone: Vec::new() };
        let unsettled = entries.present.iter().filter(|s| s.settled < s.len);
        let unsettled = unsettled.map(|segment| segment.id).collect();
        let mut changed = std::mem::replace(&mut state.table.changed, unsettled);
        drop(state);
        let mut bytes = Vec::new();
        entries.put(&mut bytes);
        let (mut rest, mut pieces) = (Bytes::from(bytes), Vec::new());
        let mut written = Ok(());
        while !rest.is_empty() && written.is_ok() {
            written = self.append(Stream::Tree, (1, rest.len()), |room| {
                pieces.push(room);
                vec![rest.split_to(room.len as usize)]
            });
        }
        let mut state = self.state.lock();
        if written.is_ok() {
            std::mem::swap(&mut state.table.snapshot, &mut pieces);
            state.table.snapshot_must_move = false;
        } else {
            state.table.changed.append(&mut changed);
        }
        drop(state);
        pieces.into_iter().for_each(|piece| self.free(piece));
        written
    }

    /// Returns once `root`, and every block appended before the draft was made, would survive a
    /// power cut.
    pub fn commit(&self, draft: Draft, root: Vec<u8>) -> Result<()> {
        let result = self.try_commit(draft, root);
        let mut state = self.state.lock();
        state.stalled = result.as_ref().err().cloned();
        state.dirty |= result.is_err();
        result
    }

    fn try_commit(&self, draft: Draft, root: Vec<u8>) -> Result<()> {
        let mut chair = self.chair.lock();
        self.settle()?;
        let root_hash = XxHash3_64::oneshot(&root);
        let changed_before = chair.changed;
        let unchanged = chair.root == root_hash;
        let mut record = self.state.lock().blank_record(draft.snapshot, draft.changes, root);
        self.publish(&mut chair, &mut record, |state, record, ballot| {
            let history = &mut state.history;
            history.participants.clone_from(&ballot.participants);
            history.stamp.epoch = state.author.epoch;
            history.stamp.generation += 1;
            history.changed = if unchanged { changed_before } else { history.stamp };
            history.changed_before = changed_before;
            state.refresh(record);
            record.earlier.clone_from(&ballot.earlier);
        })?;
        (chair.root, chair.changed) = (root_hash, record.history.changed);
        let mut state = self.state.lock();
        state.table.losses_saved = draft.losses;
        state
            .leavers
            .retain(|leaver| record.members.iter().any(|m| m.id == leaver.drive.label().drive));
        // The next record will say that this one was acknowledged, so that the old rules lapse.
        state.dirty |= !record.earlier.is_empty();
        let litter = state.bury(&draft.dead);
        let lacks_ballast = state.writable_drives().iter().any(|d| d.space().full_ballast == 0);
        drop(state);
        if draft.wrote || lacks_ballast || !litter.is_empty() {
            chair.sweeping.retain(|sweep| !sweep.is_ready());
            chair.sweeping.extend(self.sweep(litter));
        }
        Ok(())
    }

    /// Waits until the space that commits have freed is back.
    pub fn wait_for_deletions(&self) {
        let sweeping = std::mem::take(&mut self.chair.lock().sweeping);
        // A drive that fails here keeps its litter until it is next attached.
        sweeping.into_iter().for_each(|sweep| drop(sweep.wait()));
    }

    fn sweep(&self, litter: Vec<(Seat, (FileName, u64))>) -> Vec<Pending<()>> {
        let state = self.state.lock();
        let seated = |(seat, file)| Some((seat, state.writable(seat)?.clone(), file));
        let litter: Vec<_> = litter.into_iter().filter_map(seated).collect();
        drop(state);
        for (seat, drive, (file, keep)) in litter {
            let state = Arc::downgrade(&self.state);
            drive.write(0, move |medium| {
                let swept = match keep {
                    0 => medium.remove(&file.text()),
                    _ => medium.shorten(&file.text(), keep),
                };
                // The drive is well, so it will not be attached anew. The next commit tries again.
                if let Some(state) =
                    state.upgrade().filter(|_| swept.as_ref().is_err_and(is_shortage))
                    && let Some(Occupant { attached: Some(attached), .. }) =
                        state.lock().seats.get_mut(&seat)
                {
                    attached.litter.push((file, keep));
                }
                swept
            });
        }
        self.start_measuring(|_| true)
    }
}

impl State {
    /// Whether only the last record has the latest changes. Rot in it looks like a torn write, and
    /// would bring back the state before; so where there are few copies, it is written again.
    fn is_in_one_slot(&self) -> bool {
        self.history.changed == self.history.stamp
    }

    fn blank_record(&self, snapshot: Vec<Address>, changes: Entries, root: Vec<u8>) -> Record {
        Record {
            author: self.author,
            history: self.history.clone(),
            earlier: Vec::new(),
            charter: self.charter.clone(),
            members: Vec::new(),
            next_sequence: 0,
            snapshot,
            changes,
            root,
            notes: None,
        }
    }

    /// Brings in all that has been learnt since the draft, but for blocks appended and freed.
    fn refresh(&mut self, record: &mut Record) {
        record.history = self.history.clone();
        record.charter = self.charter.clone();
        record.members = self.seats.values().map(Occupant::to_member).collect();
        record.next_sequence = self.next_sequence;
        for drafted in &mut record.changes.present {
            if let Some(segment) = self.table.get(drafted.id) {
                drafted.columns.clone_from(&segment.columns);
                drafted.damaged = segment.damaged;
            }
        }
        self.notes.list_flaws(&self.table);
        record.notes = Some(self.notes.clone());
        self.saved_errors = self.errors();
    }

    /// Forgets dead segments, and returns the files that no record can name any more.
    fn bury(&mut self, dead: &[SegmentId]) -> Vec<(Seat, (FileName, u64))> {
        let mut files = Vec::new();
        for &id in dead {
            self.table.flaws.forget(id);
            if let Some(segment) = self.table.remove(id) {
                let columns = segment.columns.iter().enumerate();
                files
                    .extend(columns.map(|(index, column)| (column.seat, (segment.file(index), 0))));
            }
        }
        for (&seat, occupant) in &mut self.seats {
            if let Some(attached) = occupant.attached.as_mut().filter(|a| a.current) {
                files.extend(attached.litter.drain(..).map(|file| (seat, file)));
            }
        }
        files
    }
}
