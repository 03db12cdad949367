//! What upkeep and the daemon ask of the store: its health, its drives, repairs and reshaping.

use super::Store;
use crate::store::crypto::KeySlots;
use crate::store::error::{Error, Result};
use crate::store::format::{Compression, Features, Policy, SegmentId};
use crate::store::repair::Repairer;
use crate::store::reshape::Reshaper;
use crate::store::status::Health;

impl Store {
    pub fn repairer(&self) -> &Repairer {
        &self.repairer
    }

    pub fn reshaper(&self) -> &Reshaper {
        &self.reshaper
    }

    pub fn health(&self) -> Health {
        self.reporter.health()
    }

    pub fn policy(&self) -> Policy {
        self.members.view().policy().clone()
    }

    pub fn compression(&self) -> Compression {
        self.members.view().settings().compression
    }

    /// The compression that an unfinished recode wants for a segment's data, if there is one.
    pub fn conversion_of(&self, id: SegmentId) -> Option<Compression> {
        let roster = self.members.view();
        let goal = roster.settings().restripe;
        goal.filter(|goal| goal.converts && id < goal.before).map(|_| roster.settings().compression)
    }

    pub fn features(&self) -> Features {
        self.members.view().settings().features
    }

    /// Turns on every feature. That is durable with the next commit, which is thus the first that
    /// can hold anything new.
    pub fn upgrade(&self) -> Result<()> {
        self.ensure_writable()?;
        self.members.edit().set_features(Features::all());
        Ok(())
    }

    pub fn is_encrypted(&self) -> bool {
        self.sealing.is_encrypted()
    }

    /// Whether the pool is encrypted, and was opened without its key.
    pub fn is_locked(&self) -> bool {
        self.sealing.is_locked()
    }

    pub fn key_slots(&self) -> Option<KeySlots> {
        self.members.view().settings().key_slots.clone()
    }

    /// Replaces the key slots, if they are still those that the new ones were made `from`. That is
    /// durable with the next commit.
    pub fn change_key_slots(&self, from: &KeySlots, to: KeySlots) -> Result<()> {
        self.ensure_writable()?;
        let mut roster = self.members.edit();
        if roster.settings().key_slots.as_ref() != Some(from) {
            let why =
                "the pool's keys were changed meanwhile; check `peelfs key list`, and try again";
            return Err(Error::Refused(why.to_owned()));
        }
        roster.set_key_slots(to.checked()?);
        Ok(())
    }

    pub fn membership_generation(&self) -> u64 {
        self.members.view().generation()
    }

    pub fn is_read_only(&self) -> bool {
        self.members.view().is_read_only()
    }

    /// Whether a commit is possible, as far as is known without probing for drives.
    pub fn can_commit(&self) -> bool {
        self.members.view().check_writable().is_ok()
    }

    pub fn ensure_writable(&self) -> Result<()> {
        self.discovery.ensure_writable()
    }

    pub fn probe_for_drives(&self) {
        self.discovery.probe_for_drives();
    }

    pub fn check_drives(&self) {
        self.discovery.check_drives();
    }

    pub fn probe_all(&self) {
        self.discovery.probe_all();
    }

    pub fn is_surveyed(&self) -> bool {
        self.members.view().is_surveyed()
    }

    pub fn survey_some(&self) -> bool {
        self.discovery.survey_some()
    }

    /// Surveys all that is left to survey, as far as the drives answer.
    pub fn survey(&self) {
        while self.survey_some() {}
    }

    pub fn await_slow_drives(&self, goes_on: impl Fn() -> bool) {
        self.discovery.await_slow_drives(goes_on);
    }

    /// Has even the pages that were slow to fail asked for again.
    pub fn retry_slow_pages(&self) {
        self.peers.retry_slow_pages();
    }

    /// Has the segments from now on lie in a new folder.
    #[cfg(test)]
    pub fn skip_to_next_folder(&self) {
        self.log.close_segments(|_| true);
        self.segments.edit().skip_to_next_folder();
    }

    /// The names and lengths of the column files that hold live blocks on a drive.
    #[cfg(test)]
    pub fn live_columns(&self, drive: crate::drive::DriveId) -> Vec<(String, u64)> {
        let (roster, table) = (self.members.view(), self.segments.view());
        let slot = roster.members().find(|member| member.id() == drive).map(|member| member.slot());
        let columns = table.in_use().filter_map(|segment| {
            let column = segment.column_on(slot?)?;
            Some((segment.file(column).name(), segment.layout.file_len(column, segment.durable)))
        });
        columns.collect()
    }
}
