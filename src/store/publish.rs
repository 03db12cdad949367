//! Writing one record to every present drive.

use std::sync::Arc;

use super::history::{Ballot, Stamp};
use super::record::{MOST_BYTES, Record};
use super::seats::{State, Voters};

use super::slots::Slots;
use super::{Error, Result, Store};
use crate::drive::{Drive, DriveId, Pending, is_shortage};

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
        let mut failure = Error::Unsynced;
        for _ in 0..attempts {
            self.ensure_writable()?;
            if self.state.lock().check_succession(&chair.ballots).is_err() {
                self.look_now();
            }
            let mut state = self.state.lock();
            let (ballot, voters) = state.check_succession(&chair.ballots)?;
            renew(&mut state, record, &ballot);
            drop(state);
            if !chair.ballots.contains(&ballot) {
                chair.ballots.push(ballot.clone());
            }
            let bytes = record.encode(self.pool);
            // A record that outgrows its slot must not be half written, or no mount could copy it.
            let beyond = bytes.len().saturating_sub(self.tuning.record_file_bytes) as u64;
            let roomy =
                voters.iter().filter(|(drive, _)| drive.space().with_ballast() >= 2 * beyond);
            let roomy: Vec<_> = roomy.map(|(drive, _)| drive.label().drive).collect();
            if bytes.len() > MOST_BYTES || ballot.rules.lacking(&roomy) > 0 {
                return Err(Error::NoSpace);
            }
            let bytes = Arc::new(bytes);
            let (by, reserve) = ((self.pool, record.author), self.tuning.record_file_bytes);
            let writes = voters.into_iter().map(|(drive, slots)| {
                let bytes = bytes.clone();
                let write = drive.write(0, move |medium| slots.write(medium, by, &bytes, reserve));
                (drive, write)
            });
            let mut taken = true;
            for (drive, write) in writes.collect::<Vec<_>>() {
                let answer = write.wait();
                taken &= matches!(answer, Ok(Some(_)));
                match answer {
                    Ok(Some(slots)) => self.state.lock().took(&drive, slots),
                    Ok(None) => self.state.lock().fence(drive.label().drive),
                    Err(error) if is_shortage(&error) => {
                        failure = Error::Shortage(format!("cannot write a commit record: {error}"));
                    }
                    Err(error) => drive.fail(&error),
                }
            }
            if taken {
                chair.ballots = vec![ballot.acknowledged()];
                return Ok(());
            }
        }
        Err(failure)
    }
}

impl State {
    /// The ballot and the voters of a record written now, if it could follow all of `before`.
    fn check_succession(&self, before: &[Ballot]) -> Result<(Ballot, Voters)> {
        let voters = self.voters();
        let ids = voters.iter().map(|(drive, _)| drive.label().drive).collect();
        let ballot = Ballot::after(before, self.rules(), ids);
        for rules in ballot.all_rules() {
            if let needed @ 1.. = rules.lacking(&ballot.participants) {
                return Err(self.too_few(needed, |id| rules.members.contains(id)));
            }
        }
        match before.iter().find(|earlier| !earlier.is_followed_by(&ballot.participants)) {
            Some(unmet) => Err(self.too_few(1, |id| unmet.participants.contains(id))),
            None => Ok((ballot, voters)),
        }
    }

    fn took(&mut self, drive: &Arc<Drive>, slots: Slots) {
        let seated = self.seats.values_mut().filter_map(|occupant| occupant.attached.as_mut());
        for attached in seated.chain(&mut self.leavers).filter(|a| Arc::ptr_eq(&a.drive, drive)) {
            attached.slots = slots;
            attached.current = true;
        }
    }

    /// Stops all writing, because a drive has another mount's record.
    pub(super) fn fence(&mut self, drive: DriveId) {
        let member = self.seats.values().find(|occupant| occupant.member.id == drive);
        let path =
            member.map_or("an old drive".as_ref(), |occupant| occupant.member.path.as_path());
        let why = format!(
            "another mount has written to {}; unmount both, then mount again",
            path.display()
        );
        tracing::error!("{why}");
        self.read_only = Some((why, false));
    }
}
