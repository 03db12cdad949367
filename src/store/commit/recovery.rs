//! Bringing a pool up at its chosen record: attaching the drives, loading the segment table, and
//! deciding whether it is safe to write.
//!
//! There is no log to replay. Whatever came after the record is garbage, and goes with the first
//! commit.

use std::cmp::Reverse;
use std::sync::Arc;

use super::committer::Committer;
use crate::drive::{Drive, DriveId};
use crate::store::error::{self, Result};
use crate::store::format::{Entries, MemberRecord, MemberSlot, Record};
use crate::store::history::{Fork, FoundRecord, is_proven};
use crate::store::members::{Attachment, Membership, ProbedDrive, ReadOnly, repair_label};
use crate::store::read::StripeReader;
use crate::store::segments::{SegmentTable, Table};
use crate::store::write::LogWriter;
use crate::wire::Reader;

/// How a pool is to be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For writing, but read-only if the drives cannot prove that they have the newest record.
    ReadWrite,
    /// For writing, on a new branch if they cannot.
    Force,
    ReadOnly,
    /// Read-only, with however few drives.
    Salvage,
}

/// The parts of a store that has just been made from a record, and has no drive attached yet.
pub struct Recovery<'a> {
    pub members: &'a Membership,
    pub segments: &'a SegmentTable,
    pub log: &'a LogWriter,
    pub reader: &'a StripeReader,
    pub committer: &'a Committer,
}

/// What became of the drives that were found.
#[derive(Default)]
struct Attendance {
    attached: Vec<(MemberSlot, ProbedDrive)>,
    /// The drives that can vouch that they hold nothing newer than the chosen record.
    witnesses: Vec<DriveId>,
    unused: Vec<Arc<Drive>>,
}

impl Recovery<'_> {
    /// `branch` names the branch that [`Access::Force`] starts, if it has to start one.
    pub fn run(
        &self,
        record: Record,
        found: Vec<ProbedDrive>,
        access: Access,
        branch: u64,
    ) -> Result<()> {
        let records = found.iter().filter_map(ProbedDrive::record);
        let older = records.filter(|own| record.history.may_overwrite(&own.history));
        let older =
            older.map(|own| FoundRecord { quorum: own.quorum(), written_in: own.author.epoch });
        let older: Vec<_> = older.collect();

        let witnesses = self.load(&record, found, access)?;
        let proven = is_proven(&record.quorum(), record.history.stamp.epoch, &older, &witnesses);
        if !proven && access != Access::Force {
            self.refuse_writes(&witnesses);
            return Ok(());
        }
        if matches!(access, Access::ReadOnly | Access::Salvage) {
            return Ok(());
        }

        self.members.edit().set_read_only(None);
        let drives = self.members.view().writable_drives();
        drives.iter().for_each(|drive| repair_label(drive));
        let fork = (!proven).then_some(Fork { branch, from: record.history.stamp, witnesses });
        self.committer.take_over(record, fork)?;
        // No write may be accepted before the ballast that backs it has been made.
        self.log.measure();
        Ok(())
    }

    /// Attaches the drives and loads the table. Returns the witnesses.
    fn load(
        &self,
        record: &Record,
        found: Vec<ProbedDrive>,
        access: Access,
    ) -> Result<Vec<DriveId>> {
        let mut drives = self.attach(record, found);
        if access != Access::Salvage {
            self.members.view().check_enough_drives()?;
        }
        let base = self.read_base(record)?;

        let (mut roster, mut table) = (self.members.edit(), self.segments.edit());
        table.load_base(base);
        record.notes.iter().for_each(|notes| table.restore_notes(notes));
        for (slot, probed) in &drives.attached {
            roster.reconcile(*slot, probed, &mut table);
            // A drive whose own records cannot be read may have had a newer one. It is a witness
            // only if its column files show no sign of that.
            if probed.gives_records() || !has_later_files(probed, record, &table) {
                drives.witnesses.push(probed.id());
            }
        }

        // A drive that was taken offline stays so, unless the pool cannot do without it.
        for slot in offline_slots(record) {
            let detached = roster.members().filter(|member| member.drive().is_none()).count();
            let is_away = roster.get(slot).is_some_and(|member| member.drive().is_none());
            if is_away || detached < roster.policy().tolerate() {
                drives.unused.extend(roster.set_offline(slot, true));
            }
        }
        drop((table, roster));

        drives.unused.iter().for_each(|drive| drive.release());
        Ok(drives.witnesses)
    }

    /// Attaches every drive that may join, for now even those that were taken offline.
    fn attach(&self, record: &Record, mut found: Vec<ProbedDrive>) -> Attendance {
        // Of two copies of a drive the newer one is taken, and else the one that has not moved.
        found.sort_by_key(|probed| {
            let is_at_home = |m: &MemberRecord| m.id == probed.id() && m.path == probed.path;
            let stamp = probed.record().map(|record| record.history.stamp);
            Reverse((stamp, record.members.iter().any(is_at_home)))
        });

        let (mut roster, mut drives) = (self.members.edit(), Attendance::default());
        offline_slots(record).for_each(|slot| drop(roster.set_offline(slot, false)));
        for probed in found {
            let still_votes =
                !drives.witnesses.contains(&probed.id()) && is_outgoing(&probed, record);
            if still_votes {
                drives.witnesses.push(probed.id());
                roster.add_outgoing_voter(Attachment::new(
                    probed.drive.clone(),
                    probed.records.files,
                ));
            }

            match roster.screen(&probed) {
                Ok(slot) => {
                    roster.attach(slot, &probed);
                    drives.attached.push((slot, probed));
                }
                Err(result) => {
                    if let Some(configured) = roster.configured_path_mut(&probed.path) {
                        configured.set_result(result);
                    }
                    drives.unused.extend((!still_votes).then_some(probed.drive));
                }
            }
        }
        drives
    }

    fn read_base(&self, record: &Record) -> Result<Entries> {
        let mut bytes = Vec::new();
        for &block in &record.base {
            bytes.extend_from_slice(&self.reader.read_base(block)?);
        }
        if bytes.is_empty() {
            return Ok(Entries::default());
        }
        Ok(Entries::get(&mut Reader::new(&bytes, "segment table"))?)
    }

    fn refuse_writes(&self, witnesses: &[DriveId]) {
        let mut roster = self.members.edit();
        let unheard =
            roster.named_members().into_iter().filter(|(m, _)| !witnesses.contains(&m.id()));
        let unheard: Vec<_> = unheard.map(|(_, path)| path).collect();
        roster.set_read_only(Some(ReadOnly::Unsafe(format!(
            "the connected drives cannot prove that they are the newest, since the pool may have gone \
             on without them, on {}. Connect more of those and mount again; or use `mount --force` to \
             write here and start a history that can never be merged with the other",
            error::names(&unheard)
        ))));
    }
}

fn offline_slots(record: &Record) -> impl Iterator<Item = MemberSlot> {
    record.members.iter().filter(|member| member.offline).map(|member| member.slot)
}

/// Whether this very record took the drive out of the pool. The record may never have been
/// acknowledged, so the drive's vote still counts.
fn is_outgoing(probed: &ProbedDrive, record: &Record) -> bool {
    record.earlier_rules.iter().any(|rule| rule.members.contains(&probed.id()))
        && !record.has_member(probed.id())
        && probed.record().is_some_and(|own| record.history.may_overwrite(&own.history))
}

/// Whether a drive has column files that were written after `record` was made.
fn has_later_files(probed: &ProbedDrive, record: &Record, table: &Table) -> bool {
    let epoch = record.history.stamp.epoch;
    assert!(probed.listing.unlisted.is_empty(), "a drive would be a witness by half of its files");
    probed.listing.files.iter().any(|(file, &len)| match table.get(file.segment) {
        // A later mount never continues a segment, so only one of the record's own can have grown.
        Some(segment) if segment.salt == file.salt && file.column < segment.columns.len() => {
            file.segment.epoch == epoch && len > segment.full_bytes(file.column)
        }
        _ => file.segment.epoch > epoch || file.segment.sequence >= record.next_sequence,
    })
}
