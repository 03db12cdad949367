//! The roster's part in commits: whether the pool may write, and which drives take the records.

use std::sync::Arc;

use super::{ReadOnly, Roster, Voter};
use crate::drive::{Condition, Drive, DriveId};
use crate::store::error::{Error, Result};
use crate::store::format::{Address, Author, Entries, MemberSlot, Record};
use crate::store::history::{Fork, History, VotingRule};
use crate::store::members::member::{Attachment, Garbage, Member};
use crate::store::members::record_files::RecordFiles;

impl Roster {
    pub fn history(&self) -> &History {
        &self.history
    }

    /// Notes the history of a record that is about to be sent.
    pub fn set_history(&mut self, history: History) {
        assert!(history.stamp > self.history.stamp, "a commit's stamp is not later than the last");
        self.history = history;
    }

    /// Has the records from the next one on belong to a new branch.
    pub fn begin_branch(&mut self, fork: Fork) {
        self.history.forks.push(fork);
    }

    /// Begins a record. What concerns the members is filled in by [`Roster::refresh`].
    pub fn draft_record(
        &self,
        author: Author,
        base: Vec<Address>,
        changes: Entries,
        root: Vec<u8>,
    ) -> Record {
        Record {
            author,
            base,
            changes,
            root,
            ..Record::first(self.policy().clone().into(), Vec::new())
        }
    }

    /// Gives a record the history, the settings and the members as they are now.
    pub fn refresh(&self, record: &mut Record) {
        record.history.clone_from(&self.history);
        record.settings.clone_from(&self.settings);
        record.members = self.members().map(Member::to_record).collect();
    }

    pub fn read_only(&self) -> Option<&ReadOnly> {
        self.read_only.as_ref()
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only.is_some()
    }

    /// Notes what opening the pool has decided. With `None`, the pool may be written.
    pub fn set_read_only(&mut self, read_only: Option<ReadOnly>) {
        self.read_only = read_only;
    }

    /// Stops all writing, because a drive has a record that another mount wrote.
    pub fn fence(&mut self, drive: DriveId) {
        let member = self.members().find(|member| member.id() == drive);
        let path = member.map_or("an old drive".as_ref(), |member| member.record.path.as_path());
        let path = path.display();
        let why = format!("another mount has written to {path}; unmount both, then mount again");
        tracing::error!("{why}");
        self.read_only = Some(ReadOnly::Unsafe(why));
    }

    /// Fails unless a record could be written now, as far as is known without probing.
    pub fn check_writable(&self) -> Result<()> {
        if crate::halt::is_set() {
            return Err(Error::ReadOnly("peelfs is stopping because of a bug".to_owned()));
        }
        match &self.read_only {
            Some(ReadOnly::Asked) => Err(Error::ReadOnly("it was opened read-only".to_owned())),
            Some(ReadOnly::Unsafe(why)) => Err(Error::ReadOnly(why.clone())),
            None => self.check_enough_drives(),
        }
    }

    /// Fails if more members are absent than the pool tolerates.
    pub fn check_enough_drives(&self) -> Result<()> {
        match self.absent().count().saturating_sub(self.policy().tolerate()) {
            0 => Ok(()),
            needed => Err(self.too_few(needed, |_| true)),
        }
    }

    /// The error to give when `needed` more of the absent drives that `would_help` are needed.
    pub fn too_few(&self, needed: usize, would_help: impl Fn(&DriveId) -> bool) -> Error {
        let (mut absent, mut full) = (Vec::new(), Vec::new());
        for (member, path) in self.named_members() {
            if member.writable().is_some() || !would_help(&member.id()) {
                continue;
            }
            if member.drive().is_some_and(|drive| drive.condition() == Condition::Full) {
                full.push(path.clone());
            }
            absent.push(path);
        }
        if full.len() >= needed {
            Error::Full(full)
        } else {
            Error::TooFewDrives { needed, absent }
        }
    }

    pub fn voting_rule(&self) -> VotingRule {
        let members = self.members().map(Member::id).collect();
        VotingRule { members, tolerate: self.policy().tolerate() }
    }

    /// The drives that a record written now would go to.
    pub fn voters(&self) -> Vec<Voter> {
        let of_members = self.members().filter_map(|member| member.attachment.as_ref());
        let writable = of_members.chain(&self.outgoing_voters).filter(|a| a.drive.is_writable());
        writable.map(|a| Voter { drive: a.drive.clone(), record_files: a.record_files }).collect()
    }

    /// Has a drive that is no member any more take part in commits, until one is acknowledged.
    pub fn add_outgoing_voter(&mut self, voter: Attachment) {
        self.outgoing_voters.push(voter);
    }

    /// Notes that a drive has synced a record.
    pub fn note_record_written(&mut self, drive: &Arc<Drive>, record_files: RecordFiles) {
        let of_members = self.members.values_mut().filter_map(|member| member.attachment.as_mut());
        for attachment in of_members.chain(&mut self.outgoing_voters).filter(|a| a.is_of(drive)) {
            attachment.record_files = record_files;
            attachment.is_current = true;
        }
    }

    /// Takes in what a scrub has found in a drive's record files.
    pub fn note_records_verified(&mut self, drive: &Arc<Drive>, found: &RecordFiles) {
        let mut attachments = self.members.values_mut().filter_map(|m| m.attachment.as_mut());
        if let Some(attachment) = attachments.find(|attachment| attachment.is_of(drive)) {
            let lost = attachment.record_files.revise(found);
            attachment.is_current &= lost == 0;
            drive.count(|counters| counters.checksum_errors += lost);
        }
    }

    /// Notes that a record is acknowledged. The drives that it no longer names need no later ones.
    pub fn note_acknowledged(&mut self, record: &Record) {
        self.outgoing_voters.retain(|voter| record.has_member(voter.drive.label().drive));
    }

    /// Hands over the garbage on the drives that have the last record.
    pub fn take_garbage(&mut self) -> Vec<(MemberSlot, Garbage)> {
        let mut all = Vec::new();
        for (&slot, member) in &mut self.members {
            if let Some(attachment) = member.attachment.as_mut().filter(|a| a.is_current) {
                all.extend(attachment.garbage.drain(..).map(|garbage| (slot, garbage)));
            }
        }
        all
    }

    /// Takes back garbage that could not be deleted, for the next commit to try again.
    pub fn return_garbage(&mut self, slot: MemberSlot, garbage: Garbage) {
        if let Some(attachment) = self.members.get_mut(&slot).and_then(|m| m.attachment.as_mut()) {
            attachment.garbage.push(garbage);
        }
    }
}
