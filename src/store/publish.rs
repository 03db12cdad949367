//! Writing one record to every present drive.

use std::sync::Arc;

use super::history::{Ballot, Stamp};
use super::record::{MOST_BYTES, Record};
use super::seats::State;
use super::segment::Seat;
use super::slots::Slots;
use super::{Error, Result, Store};
use crate::drive::{Drive, Pending};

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

impl Store {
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
            // A record that outgrows its slot must not be half written, or no mount could copy it.
            let beyond = bytes.len().saturating_sub(self.tuning.slot_bytes) as u64;
            let roomy = voters.iter().filter(|(_, drive, _)| drive.space().free >= 2 * beyond);
            let roomy: Vec<_> = roomy.map(|(_, drive, _)| drive.label().drive).collect();
            if bytes.len() > MOST_BYTES || ballot.lacking(&roomy) > 0 {
                return Err(Error::NoSpace);
            }
            let bytes = Arc::new(bytes);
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

    fn took(&mut self, seat: Seat, drive: &Arc<Drive>, slots: Slots) {
        let attached = self.seats.get_mut(&seat).and_then(|o| o.attached.as_mut());
        if let Some(attached) = attached.filter(|a| Arc::ptr_eq(&a.drive, drive)) {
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
}
