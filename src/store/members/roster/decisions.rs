//! The changes that the user decides on, and their ends. Each is made in memory, and is durable
//! with the next commit. Checking that a change is possible is the caller's job.

use std::path::PathBuf;
use std::sync::Arc;

use super::{Dismissed, Roster};
use crate::drive::{Drive, Prober};
use crate::store::crypto::KeySlots;
use crate::store::format::{
    Compression, DriveName, Features, FileLayout, MemberRecord, MemberSlot, Policy, Restripe,
};
use crate::store::members::member::{Attachment, Member, ReplacedDrive};
use crate::store::members::paths::{ConfiguredPath, ProbeResult};
use crate::store::members::record_files::RecordFiles;
use crate::store::segments::Table;

impl Roster {
    /// When it takes a drive out of use, it returns the drive for the caller to release.
    pub fn set_offline(&mut self, slot: MemberSlot, offline: bool) -> Option<Arc<Drive>> {
        let member = self.member_mut(slot);
        member.record.offline = offline;
        member.forget_departures();
        offline.then(|| member.detach()).flatten()
    }

    pub fn clear_errors(&mut self, slot: MemberSlot) {
        self.member_mut(slot).clear_errors();
    }

    pub fn set_draining(&mut self, slot: MemberSlot, draining: bool) {
        self.member_mut(slot).record.draining = draining;
        self.generation += 1;
    }

    pub fn set_policy(&mut self, policy: Policy) {
        self.settings.policy = policy;
        self.generation += 1;
    }

    pub fn set_compression(&mut self, compression: Compression) {
        self.settings.compression = compression;
    }

    pub fn set_file_layout(&mut self, file_layout: FileLayout) {
        self.settings.file_layout = file_layout;
        self.generation += 1;
    }

    pub fn set_features(&mut self, features: Features) {
        self.settings.features = features;
    }

    pub fn set_key_slots(&mut self, slots: KeySlots) {
        assert!(self.settings.key_slots.is_some(), "an unencrypted pool was given key slots");
        self.settings.key_slots = Some(slots);
    }

    /// What is unfinished of an earlier goal goes on too.
    pub fn begin_restripe(&mut self, mut goal: Restripe) {
        if let Some(earlier) = self.settings.restripe {
            goal.level |= earlier.level;
            goal.converts |= earlier.converts;
        }
        self.settings.restripe = Some(goal);
        self.generation += 1;
    }

    pub fn end_restripe(&mut self) {
        self.settings.restripe = None;
    }

    /// Gives a new slot to a drive that has just been labelled.
    pub fn add_member(&mut self, prober: Arc<Prober>, drive: Arc<Drive>) {
        let slot = MemberSlot(self.settings.next_slot);
        self.settings.next_slot += 1;
        let earlier = self.members.insert(slot, new_member(slot, &prober, drive));
        assert!(earlier.is_none(), "a member slot was given out twice");
        self.configure(prober);
    }

    /// Gives a member's slot to a drive that has just been labelled. All the slot's columns are then
    /// due to be rebuilt, and the old drive is read until they have been.
    pub fn replace_member(
        &mut self,
        old_path: PathBuf,
        slot: MemberSlot,
        (prober, drive): (Arc<Prober>, Arc<Drive>),
        table: &mut Table,
    ) {
        let mut old = self.members.remove(&slot).expect("the caller has just found this member");
        let mut new = new_member(slot, &prober, drive);
        new.record.draining = old.record.draining;
        self.outgoing_voters.extend(old.attachment.clone());

        let columns = table.all().filter_map(|segment| Some((segment, segment.column_on(slot)?)));
        let columns: Vec<_> = columns.collect();
        match (old.detach(), old.record.replaces.take()) {
            // The old drive was itself a replacement, and has gone. The first drive stays the source.
            (None, Some(first)) => {
                (new.record.replaces, new.replaced) = (Some(first), old.replaced.take());
                self.dismissed.push(Dismissed { path: old_path, drive: None });
            }
            (old_drive, first) => {
                let whole = columns.iter().filter(|(s, column)| s.columns[*column].synced == s.len);
                let holds = whole.map(|(segment, _)| segment.id).collect();
                new.replaced = old_drive.map(|drive| ReplacedDrive { drive, holds });
                new.record.replaces = Some(DriveName { id: old.id(), path: old_path });
                self.dismissed
                    .extend(first.map(|first| Dismissed { path: first.path, drive: None }));
            }
        }

        let files: Vec<_> = columns.iter().map(|(segment, column)| segment.file(*column)).collect();
        files.into_iter().for_each(|file| table.lose_column(file.segment, file.column));
        self.members.insert(slot, new);
        self.configure(prober);
    }

    /// Ends a member's replacement, if it has one. The old drive is then dismissed.
    pub fn end_replacement(&mut self, slot: MemberSlot) {
        let member = self.member_mut(slot);
        if let Some(old) = member.record.replaces.take() {
            let drive = member.replaced.take().map(|replaced| replaced.drive);
            self.dismissed.push(Dismissed { path: old.path, drive });
        }
    }

    /// Ends the removal of a member that has been emptied. Its drive is then dismissed.
    pub fn end_removal(&mut self, slot: MemberSlot, path: PathBuf, table: &Table) {
        let is_empty = table.all().all(|segment| segment.column_on(slot).is_none());
        assert!(is_empty, "{} left the pool with columns still on it", path.display());

        self.end_replacement(slot);
        let mut member = self.members.remove(&slot).expect("the caller has just found this member");
        self.outgoing_voters.extend(member.attachment.clone());
        self.dismissed.push(Dismissed { path, drive: member.detach() });
        self.generation += 1;
    }

    pub fn dismissed(&self) -> &[Dismissed] {
        &self.dismissed
    }

    /// Notes that the first `count` dismissed drives have been wiped, or given up on.
    pub fn forget_dismissed(&mut self, count: usize) {
        let wiped: Vec<_> = self.dismissed.drain(..count).collect();
        wiped.into_iter().for_each(|wiped| self.retire(wiped.path));
    }

    /// Takes a path out of the configured ones, unless a member is there.
    pub fn retire(&mut self, path: PathBuf) {
        if self.members().all(|member| member.record.path != path) {
            self.paths.retain(|configured| configured.path() != path);
            self.retired.push(path);
        }
    }

    pub fn take_retired(&mut self) -> Vec<PathBuf> {
        std::mem::take(&mut self.retired)
    }

    /// Makes a new member's path a configured one, and forgets whatever was found there before.
    fn configure(&mut self, prober: Arc<Prober>) {
        let new = ConfiguredPath::new(prober, ProbeResult::Nothing);
        match self.configured_path_mut(new.path()) {
            Some(configured) => *configured = new,
            None => self.paths.push(new),
        }
        self.generation += 1;
    }
}

fn new_member(slot: MemberSlot, prober: &Prober, drive: Arc<Drive>) -> Member {
    let record = MemberRecord::new(slot, drive.label().drive, prober.path().to_owned());
    Member::new(record, Some(Attachment::new(drive, RecordFiles::default())))
}
