//! Making a state durable: settle its stripes, write its record to every present drive, and only
//! then delete what it no longer names.

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::address::{Address, SegmentId};
use super::history::{Ballot, Stamp};
use super::record::{MOST_BYTES, Record};
use super::seats::{Occupant, State};
use super::segment::{Class, FileName, Seat};
use super::table::Entries;
use super::{Error, Result, Store, Stream};
use crate::drive::{Buffer, Pending};

/// What whoever writes records must remember.
pub(super) struct Chair {
    /// Of the last acknowledged record and of every attempt since: any of them may be on drives.
    pub ballots: Vec<Ballot>,
    /// The acknowledged root's hash, and when it last changed.
    pub root: u64,
    pub changed: Stamp,
    /// Deletions that have been queued.
    pub sweeping: Vec<Pending<()>>,
}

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
    pub fn writable(&self) -> Result<()> {
        let checked = self.state.lock().check_writable();
        match checked {
            Err(Error::TooFewDrives { .. }) if self.look_now() => {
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
                || state.seats.values().any(behind))
    }

    /// Whether the last record is out of date in ways that can wait until the pool is closed.
    pub fn has_loose_ends(&self) -> bool {
        let state = self.state.lock();
        state.check_writable().is_ok()
            && (state.errors() != state.saved_errors
                || state.ballot().participants != state.history.participants)
    }

    /// Marks the segments without live blocks for deletion by the next commit. Returns the data
    /// segments among them. No block may be appended or freed meanwhile.
    pub fn condemn(&self) -> Vec<SegmentId> {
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
        self.condemn();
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
        let mut chair = self.chair.lock();
        self.settle().inspect_err(|_| self.state.lock().dirty = true)?;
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
        })
        .inspect_err(|_| self.state.lock().dirty = true)?;
        (chair.root, chair.changed) = (root_hash, record.history.changed);
        let mut state = self.state.lock();
        state.table.losses_saved = draft.losses;
        let litter = state.bury(&draft.dead);
        let in_debt = state.seats.values().any(|o| o.owed > 0 || o.writable().is_none());
        if in_debt && (draft.wrote || !litter.is_empty()) {
            state.count_debts();
        }
        drop(state);
        if draft.wrote || !litter.is_empty() {
            chair.sweeping.retain(|sweep| !sweep.is_ready());
            chair.sweeping.extend(self.sweep(litter));
        }
        Ok(())
    }

    /// Waits until the space that commits have freed is back.
    pub fn finish_sweeping(&self) {
        let sweeping = std::mem::take(&mut self.chair.lock().sweeping);
        // A drive that fails here keeps its litter until it is next attached.
        sweeping.into_iter().for_each(|sweep| drop(sweep.wait()));
    }

    fn sweep(&self, litter: Vec<(Seat, (FileName, u64))>) -> Vec<Pending<()>> {
        let state = self.state.lock();
        let drives = state.writable_drives();
        let seated = |(seat, file)| Some((state.writable(seat)?.clone(), file));
        let litter: Vec<_> = litter.into_iter().filter_map(seated).collect();
        drop(state);
        for (drive, (file, keep)) in litter {
            drive.write(0, move |medium| match keep {
                0 => medium.remove(&file.text()),
                _ => medium.shorten(&file.text(), keep),
            });
        }
        drives.iter().map(|drive| drive.measure()).collect()
    }

    /// Writes a record until every drive it was sent to has taken it. `renew` brings it up to date
    /// before each attempt.
    pub(super) fn publish(
        &self,
        chair: &mut Chair,
        record: &mut Record,
        mut renew: impl FnMut(&mut State, &mut Record, &Ballot),
    ) -> Result<()> {
        // A drive that keeps returning only to fail again must not hold the commit forever.
        let attempts = 2 * self.state.lock().seats.len() + 2;
        for _ in 0..attempts {
            self.writable()?;
            if self.state.lock().check_succession(&chair.ballots).is_err() {
                self.look_now();
            }
            let mut state = self.state.lock();
            let ballot = state.check_succession(&chair.ballots)?;
            let voters =
                state.seats.iter().filter(|(_, o)| ballot.participants.contains(&o.member.id));
            let voters = voters.filter_map(|(&seat, o)| {
                let attached = o.attached.as_ref()?;
                Some((seat, attached.drive.clone(), attached.slots))
            });
            let voters: Vec<_> = voters.collect();
            renew(&mut state, record, &ballot);
            drop(state);
            if !chair.ballots.contains(&ballot) {
                chair.ballots.push(ballot.clone());
            }
            let bytes = record.encode(self.pool);
            if bytes.len() > MOST_BYTES {
                return Err(Error::NoSpace);
            }
            let bytes = std::sync::Arc::new(Buffer::padded(&bytes, 0));
            let (by, reserve) = ((self.pool, record.author), self.tuning.slot_bytes);
            let writes = voters.into_iter().map(|(seat, drive, slots)| {
                let bytes = bytes.clone();
                let write = drive.write(0, move |medium| slots.write(medium, by, &bytes, reserve));
                (seat, drive, write)
            });
            let mut taken = true;
            for (seat, drive, write) in writes.collect::<Vec<_>>() {
                let answer = write.wait();
                taken &= matches!(answer, Ok(Some(_)));
                match answer {
                    Ok(Some(slots)) => self.state.lock().took(seat, &drive, slots),
                    Ok(None) => self.state.lock().fence(seat),
                    Err(error) => drive.fail(&error),
                }
            }
            if taken {
                chair.ballots = vec![ballot];
                return Ok(());
            }
        }
        Err(Error::Unsettled)
    }
}

impl State {
    fn blank_record(&self, snapshot: Vec<Address>, changes: Entries, root: Vec<u8>) -> Record {
        Record {
            author: self.author,
            history: self.history.clone(),
            charter: self.charter.clone(),
            members: Vec::new(),
            next_sequence: 0,
            snapshot,
            changes,
            root,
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
        self.saved_errors = self.errors();
    }

    /// The ballot of a record written now, if that record could follow all of `earlier`.
    fn check_succession(&self, earlier: &[Ballot]) -> Result<Ballot> {
        let ballot = self.ballot();
        match ballot.lacking(&ballot.participants) {
            0 => {}
            needed => return Err(self.too_few(needed, |_| true)),
        }
        match earlier.iter().find(|e| !e.is_followed_by(&ballot.participants)) {
            Some(unmet) => Err(self.too_few(1, |id| unmet.participants.contains(id))),
            None => Ok(ballot),
        }
    }

    fn took(
        &mut self,
        seat: Seat,
        drive: &std::sync::Arc<crate::drive::Drive>,
        slots: super::slots::Slots,
    ) {
        let attached = self.seats.get_mut(&seat).and_then(|o| o.attached.as_mut());
        if let Some(attached) = attached.filter(|a| std::sync::Arc::ptr_eq(&a.drive, drive)) {
            attached.slots = slots;
            attached.current = true;
        }
    }

    /// Stops all writing, because the drive at `seat` has another mount's record.
    pub(super) fn fence(&mut self, seat: Seat) {
        let path = self.paths().remove(&seat).unwrap_or_default();
        let why = format!(
            "another mount has written to {}; unmount both, then mount again",
            path.display()
        );
        tracing::error!("{why}");
        self.read_only = Some((why, false));
    }

    /// Forgets dead segments, and returns the files that no record can name any more.
    fn bury(&mut self, dead: &[SegmentId]) -> Vec<(Seat, (FileName, u64))> {
        let mut files = Vec::new();
        for &id in dead {
            self.suspects.remove(&id);
            self.unmended.remove(&id);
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
