//! Drives coming and going: whether a probed drive may join, attaching it, and detaching it.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::Roster;
use crate::drive::{Condition, Drive, Prober};
use crate::store::format::{DriveName, Folder, MemberSlot};
use crate::store::members::member::{Attachment, Member, ReplacedDrive};
use crate::store::members::paths::ProbeResult;
use crate::store::members::probe::ProbedDrive;
use crate::store::members::survey::{Comparison, Files, Listing};
use crate::store::segments::Table;

fn foreign<T>(why: &str) -> Result<T, ProbeResult> {
    Err(ProbeResult::Foreign(why.to_owned()))
}

fn enter(found: Comparison, attachment: &mut Attachment, table: &mut Table) {
    attachment.garbage.extend(found.garbage);
    attachment.drive.count(|counters| counters.read_errors += found.short.len() as u64);
    found.short.into_iter().for_each(|file| table.lose_column(file.segment, file.column));
}

impl Roster {
    /// The slot that a probed drive holds or is being replaced in, or why it may not join. A drive
    /// with a newer record than ours shows that another mount is writing, and so fences this one.
    pub fn screen(&mut self, probed: &ProbedDrive) -> Result<MemberSlot, ProbeResult> {
        let slot = self.slot_for(probed)?;
        match probed.record().map(|record| record.history.compare(&self.history)) {
            None | Some(Some(Ordering::Less | Ordering::Equal)) => Ok(slot),
            Some(None) => foreign(
                "it holds another history of this pool, which is never merged; to give that up, \
                 delete `peelfs.label` and `peelfs/` in it and run `peelfs drive replace DIR DIR`",
            ),
            Some(Some(Ordering::Greater)) => {
                if !self.is_read_only() {
                    self.fence(probed.id());
                }
                foreign("it holds a newer state of this pool than is mounted; mount again")
            }
        }
    }

    /// The slot that a probed drive's label gives it, if no other copy of it is in use there.
    fn slot_for(&self, probed: &ProbedDrive) -> Result<MemberSlot, ProbeResult> {
        let id = probed.id();
        let names_it = |m: &&Member| m.id() == id || m.replaces().is_some_and(|old| old.id == id);
        let Some(member) = self.members().find(names_it) else {
            return foreign("it has this pool's label but is not one of its drives any more");
        };
        if let Some(why) = &probed.records.unsupported {
            return foreign(why);
        }

        let in_use_at = match member.replaces() {
            Some(old) if old.id == id => member.replaced_drive().map(|_| &old.path),
            _ => {
                let in_use = member.drive().filter(|drive| drive.is_writable() || drive.is_busy());
                in_use.map(|_| &member.record.path)
            }
        };
        match in_use_at {
            Some(path) if *path == probed.path => {
                Err(ProbeResult::Faulty("it is stuck".to_owned()))
            }
            Some(path) => foreign(&format!("it is a second copy of {}", path.display())),
            None if self.is_closed || (member.is_offline() && member.id() == id) => {
                Err(ProbeResult::Nothing)
            }
            None => Ok(member.slot()),
        }
    }

    /// Attaches a drive that has passed [`Roster::screen`]. Returns the failing attachment that it
    /// takes over from, if any, for the caller to release.
    pub fn attach(&mut self, slot: MemberSlot, probed: &ProbedDrive) -> Option<Arc<Drive>> {
        let history = probed.record().map(|record| &record.history);
        assert!(
            history.is_none_or(|history| self.history.may_overwrite(history)),
            "a drive was attached whose records must not be overwritten"
        );
        let is_current = history == Some(&self.history);
        let (drive, record_files) = (probed.drive.clone(), probed.records.files);
        self.generation += 1;

        let member = self.member_mut(slot);
        if member.id() != probed.id() {
            member.record.replaces = Some(DriveName { id: probed.id(), path: probed.path.clone() });
            member.replaced = Some(ReplacedDrive { drive, holds: BTreeSet::new() });
            return None;
        }
        let earlier = member.detach().inspect(|_| member.note_departure());

        // A power cut may tear one record, and a new drive has none yet. Neither is the drive's
        // fault. Ballast is made only after a record, so a drive with ballast is not new.
        let has_lost_both = record_files.whole_records() == 0 && drive.space().ballast > 0;
        let is_faulty = probed.records.unreadable || has_lost_both;
        drive.count(|counters| counters.checksum_errors += u64::from(is_faulty));

        member.record.path.clone_from(&probed.path);
        member.attach(Attachment { is_current, ..Attachment::new(drive, record_files) });
        earlier
    }

    /// Compares the table with the listed files of a drive that has just been attached. Files that
    /// are too short will be rebuilt, and what the table does not name is garbage.
    pub fn reconcile(&mut self, slot: MemberSlot, probed: &ProbedDrive, table: &mut Table) {
        let (Listing { files, unlisted }, first_new) = (&probed.listing, table.next_id());
        let listed = table.all().filter(|segment| !unlisted.contains(&Folder::of(segment.id)));
        let found = Comparison::new(slot, files.clone(), listed, first_new);

        match self.member_mut(slot) {
            Member { record, attachment: Some(attachment), .. } if record.id == probed.id() => {
                (attachment.unsurveyed, attachment.first_new) = (unlisted.clone(), first_new);
                enter(found, attachment, table);
            }
            Member { replaced: Some(replaced), .. } => replaced.holds = found.whole,
            _ => {}
        }

        // What could not be repaired before may be, now that there is another drive.
        table.retry_repairs(|slot| self.writable(slot).is_some());
    }

    /// Does the same for a folder that was listed later. It does nothing if that has been done
    /// meanwhile, or the drive has been detached.
    pub fn reconcile_folder(
        &mut self,
        drive: &Arc<Drive>,
        (folder, files): (Folder, Files),
        table: &mut Table,
    ) {
        for (&slot, member) in &mut self.members {
            if let Some(attachment) = member.attachment.as_mut().filter(|a| a.is_of(drive))
                && attachment.unsurveyed.remove(&folder)
            {
                let segments = table.in_folder(folder);
                let found = Comparison::new(slot, files, segments, attachment.first_new);
                return enter(found, attachment, table);
            }
        }
    }

    /// Gives up the survey of a drive that has failed.
    pub fn end_survey(&mut self, drive: &Arc<Drive>) {
        let attachments = self.members.values_mut().filter_map(|member| member.attachment.as_mut());
        attachments.filter(|a| a.is_of(drive)).for_each(|attachment| attachment.unsurveyed.clear());
    }

    /// Whether all the files of the drives that can be read have been compared with the table.
    pub fn is_surveyed(&self) -> bool {
        self.members().all(Member::is_surveyed)
    }

    /// Detaches whichever drive was attached at a path, and returns it for the caller to release.
    pub fn detach_at(&mut self, path: &Path) -> Vec<Arc<Drive>> {
        let there = self.members.values_mut().filter(|member| member.record.path == path);
        there.filter_map(Member::detach).collect()
    }

    /// Detaches the drives that have left, and has the paths of those that fail probed after `retry`.
    pub fn note_departures(&mut self, retry: Duration) {
        let (mut left, mut failing) = (Vec::new(), Vec::new());
        for member in self.members.values_mut() {
            match member.drive().map(|drive| (drive.condition(), drive.is_busy())) {
                Some((Condition::Gone, _)) => {
                    member.detach();
                    member.note_departure();
                    left.push(member.record.path.clone());
                }
                Some((Condition::Failing(_) | Condition::Full, false)) => {
                    failing.push(member.record.path.clone());
                }
                _ => {}
            }
            if member.replaced.take_if(|replaced| !replaced.drive.is_readable()).is_some() {
                left.extend(member.replaces().map(|old| old.path.clone()));
            }
        }

        for configured in &mut self.paths {
            let is_among = |paths: &[PathBuf]| paths.iter().any(|path| path == configured.path());
            if is_among(&left) {
                configured.forget_fingerprints();
            } else if is_among(&failing) {
                configured.schedule_first_retry(retry);
            }
        }
    }

    /// The probers of the paths without a drive in use, and of failing drives that are not stuck in
    /// a call.
    pub fn vacant_probers(&self) -> Vec<Arc<Prober>> {
        let mut taken: Vec<_> = self.dismissed.iter().map(|dismissed| &dismissed.path).collect();
        for member in self.members() {
            let may_recover = |drive: &Arc<Drive>| {
                matches!(drive.condition(), Condition::Failing(_) | Condition::Full)
                    && !drive.is_busy()
            };
            if member.drive().is_some_and(|drive| !may_recover(drive)) {
                taken.push(&member.record.path);
            }
            taken.extend(member.replaced_drive().and(member.replaces()).map(|old| &old.path));
        }

        let vacant = self.paths.iter().filter(|configured| {
            !self.is_closed && !taken.iter().any(|path| *path == configured.path())
        });
        vacant.map(|configured| configured.prober().clone()).collect()
    }

    /// The drive of the member that was last seen at a path, if it is attached.
    pub fn drive_at(&self, path: &Path) -> Option<&Arc<Drive>> {
        self.members().find(|member| member.record.path == path)?.drive()
    }

    /// Takes no more drives, and returns the attached ones for the caller to release.
    pub fn close(&mut self) -> Vec<Arc<Drive>> {
        self.is_closed = true;
        self.drives()
    }
}
