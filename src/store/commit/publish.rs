//! Step 2 of a commit: writing one record to every present drive.

use std::sync::Arc;

use crate::drive::{PoolId, is_shortage};
use crate::store::error::{Error, Result};
use crate::store::format::{MOST_RECORD_BYTES, Record};
use crate::store::history::Quorum;
use crate::store::members::{Discovery, Membership, RecordWrite, Roster, Voter};
use crate::store::tuning::Tuning;

/// Invariant: a record is sent only to drives on which it may follow every record that could be on
/// any drive, and it is acknowledged only if all of those drives have synced it.
pub(super) struct Publisher {
    pool: PoolId,
    tuning: Arc<Tuning>,
    members: Arc<Membership>,
    discovery: Arc<Discovery>,
    /// The quorums of the last acknowledged record and of every attempt since. A later mount may
    /// find any of these records.
    quorums: Vec<Quorum>,
}

impl Publisher {
    pub fn new(
        pool: PoolId,
        tuning: Arc<Tuning>,
        members: Arc<Membership>,
        discovery: Arc<Discovery>,
    ) -> Self {
        Self { pool, tuning, members, discovery, quorums: Vec::new() }
    }

    /// Has the next record follow a record with this quorum too.
    pub fn follow(&mut self, quorum: Quorum) {
        self.quorums.push(quorum);
    }

    /// Writes a record until it is acknowledged. A drive that fails is left out of the next attempt.
    ///
    /// Before each attempt, `renew` brings the record up to date. The roster is locked from the
    /// choice of the voters until then, so the record describes the very drives that it goes to.
    pub fn publish(
        &mut self,
        record: &mut Record,
        mut renew: impl FnMut(&mut Record, &mut Roster, &Quorum),
    ) -> Result<()> {
        let _span = tracing::debug_span!("write_record").entered();
        // A drive that keeps returning only to fail again must not hold up the commit forever.
        let attempts = 2 * self.members.view().members().len() + 2;
        let mut failure = Error::Unsynced;

        for _ in 0..attempts {
            self.discovery.ensure_writable()?;
            if self.elect(&self.members.view()).is_err() {
                self.discovery.probe_urgently();
            }
            let mut roster = self.members.edit();
            let (quorum, voters) = self.elect(&roster)?;
            renew(record, &mut roster, &quorum);
            drop(roster);

            if !self.quorums.contains(&quorum) {
                self.quorums.push(quorum.clone());
            }
            let write = RecordWrite::new(self.pool, record, &self.tuning);
            self.check_fit(&write, &quorum, &voters)?;
            match self.send(&write, voters) {
                Ok(()) => {
                    self.quorums = vec![quorum.acknowledged()];
                    return Ok(());
                }
                Err(shortage) => failure = shortage.unwrap_or(failure),
            }
        }
        Err(failure)
    }

    /// The quorum and the voters of a record written now, if the rules allow one.
    fn elect(&self, roster: &Roster) -> Result<(Quorum, Vec<Voter>)> {
        let voters = roster.voters();
        let ids = voters.iter().map(|voter| voter.drive.label().drive).collect();
        let quorum = Quorum::after(&self.quorums, roster.voting_rule(), ids);

        for rule in quorum.all_rules() {
            if let needed @ 1.. = rule.lacking(&quorum.participants) {
                return Err(roster.too_few(needed, |id| rule.members.contains(id)));
            }
        }
        match self.quorums.iter().find(|before| !before.may_be_followed_on(&quorum.participants)) {
            Some(before) => Err(roster.too_few(1, |id| before.participants.contains(id))),
            None => Ok((quorum, voters)),
        }
    }

    /// A record that outgrows its file is sent only if enough drives have space for it twice over.
    /// Otherwise some might take it, and the next mount be unable to copy it to the rest.
    fn check_fit(&self, write: &RecordWrite, quorum: &Quorum, voters: &[Voter]) -> Result<()> {
        let growth = write.len().saturating_sub(self.tuning.record_file_bytes) as u64;
        let with_space = voters.iter().filter(|v| v.drive.space().with_ballast() >= 2 * growth);
        let with_space: Vec<_> = with_space.map(|voter| voter.drive.label().drive).collect();
        if write.len() > MOST_RECORD_BYTES || quorum.rule.lacking(&with_space) > 0 {
            return Err(Error::NoSpace);
        }
        Ok(())
    }

    /// Fails unless every voter takes the record. An error is given only if the fault lies with this
    /// process. Otherwise it shows in the drive's condition, or in the pool's being fenced.
    fn send(&self, write: &RecordWrite, voters: Vec<Voter>) -> Result<(), Option<Error>> {
        let pending = voters.into_iter().map(|Voter { drive, record_files }| {
            let write = write.clone();
            (drive.write(0, move |medium| record_files.write(medium, &write)), drive)
        });

        let (mut all_took_it, mut shortage) = (true, None);
        for (answer, drive) in pending.collect::<Vec<_>>() {
            let answer = answer.wait();
            all_took_it &= matches!(answer, Ok(Some(_)));
            match answer {
                Ok(Some(files)) => self.members.edit().note_record_written(&drive, files),
                Ok(None) => self.members.edit().fence(drive.label().drive),
                Err(error) if is_shortage(&error) => {
                    shortage =
                        Some(Error::Shortage(format!("cannot write a commit record: {error}")));
                }
                Err(error) => drive.fail(&error),
            }
        }
        if all_took_it { Ok(()) } else { Err(shortage) }
    }
}
