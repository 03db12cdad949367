//! The repairs that upkeep can ask for, and what is due of each.

use std::sync::Arc;

use super::due::DueWork;
use super::rebuild::Rebuild;
use super::scan::{Pace, SegmentScan};
use super::shortfall::{Shortfall, check_space_to_heal, shortfalls};
use super::verify::{Skipped, Verification};
use super::version::{PoolVersion, RepairBacklog};
use crate::drive::PoolId;
use crate::store::commit::Committer;
use crate::store::error::Result;
use crate::store::format::{EndedScrub, ScrubHistory, ScrubPosition, SegmentId};
use crate::store::members::{Membership, RECORD_FILES, read_records, repair_label};
use crate::store::read::{ColumnReader, OnDamage, StripeReader};
use crate::store::segments::SegmentTable;
use crate::store::tuning::Tuning;

/// How much of a segment to verify.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Whole,
    /// Only where reads have met damage.
    Suspected,
}

/// It keeps no state of its own, and holds no lock while it reads and writes. That is safe because
/// it only ever writes to a page the one content that the page can have.
///
/// The caller sees to it that no two threads repair one segment at once.
pub struct Repairer {
    pool: PoolId,
    tuning: Arc<Tuning>,
    members: Arc<Membership>,
    segments: Arc<SegmentTable>,
    reader: Arc<StripeReader>,
    committer: Arc<Committer>,
}

impl Repairer {
    pub fn new(
        pool: PoolId,
        tuning: Arc<Tuning>,
        members: Arc<Membership>,
        segments: Arc<SegmentTable>,
        reader: Arc<StripeReader>,
        committer: Arc<Committer>,
    ) -> Self {
        Self { pool, tuning, members, segments, reader, committer }
    }

    /// Asks what is due, as in `repairer.due(|due| due.to_scrub())`.
    pub fn due<T>(&self, ask: impl FnOnce(&DueWork) -> T) -> T {
        ask(&DueWork::new(&self.members.view(), &self.segments.view(), &self.tuning))
    }

    pub fn version(&self) -> PoolVersion {
        PoolVersion::of(&self.members.view(), &self.segments.view())
    }

    pub fn backlog(&self) -> Option<RepairBacklog> {
        RepairBacklog::of(&self.members.view(), &self.segments.view())
    }

    pub fn shortfalls(&self) -> Vec<Shortfall> {
        shortfalls(&self.members.view(), &self.segments.view())
    }

    /// Fails if a present drive, as last measured, has no space for the columns that it lacks.
    pub fn check_space(&self) -> Result<()> {
        check_space_to_heal(&self.members.view(), &self.segments.view(), &self.tuning)
    }

    /// Whether a segment has to be closed, and a commit made, before it can be repaired.
    pub fn needs_commit(&self, id: SegmentId) -> bool {
        let table = self.segments.view();
        table.get(id).is_some_and(|segment| !table.may_rebuild(segment))
    }

    pub fn scrub_position(&self) -> Option<ScrubPosition> {
        self.segments.view().scrub_position().cloned()
    }

    /// The next commit records it.
    pub fn set_scrub_position(&self, position: Option<ScrubPosition>) {
        self.segments.edit().set_scrub_position(position);
    }

    pub fn scrub_history(&self) -> ScrubHistory {
        self.segments.view().scrub_history()
    }

    /// The next commit records it.
    pub fn note_ended_scrub(&self, scrub: EndedScrub) {
        self.segments.edit().note_ended_scrub(scrub);
    }

    /// Schedules the repairs that have failed again.
    pub fn retry_repairs(&self) {
        let roster = self.members.view();
        self.segments.edit().retry_repairs(|slot| roster.writable(slot).is_some());
    }

    /// Completes a segment's columns on the drives that are present. It does nothing while the
    /// segment [needs a commit](Repairer::needs_commit).
    pub fn rebuild(&self, id: SegmentId, pace: Pace) -> Result<()> {
        let Some(reader) = self.reader.columns(id, OnDamage::ScheduleRepair) else {
            return Ok(());
        };
        if !self.segments.view().may_rebuild(reader.segment()) {
            return Ok(());
        }

        let columns = self.due(|due| due.columns_to_rebuild(reader.segment()));
        let stride = self.tuning.stripe_pages;
        let rebuild = Rebuild::new(&self.members, &self.segments, reader, &columns, stride);
        rebuild.map_or(Ok(()), |rebuild| rebuild.run(pace))
    }

    /// Reads what each column has synced, and rewrites the pages that are bad. A file that is missing
    /// or short is left for [`Repairer::rebuild`]. Returns what was not read of the whole segment.
    pub fn verify(&self, id: SegmentId, scope: Scope, pace: Pace) -> Skipped {
        let Some(reader) = self.columns_of_known_length(id) else {
            return Skipped::new();
        };
        let (len, is_at_rest) = (reader.segment().len, reader.segment().is_at_rest());
        let due = self.segments.view().damage().of(id).and_then(|damage| damage.repair.clone());
        let positions = match (scope, &due) {
            (Scope::Whole, _) => 0..len,
            (Scope::Suspected, Some(due)) => {
                due.positions.start.min(len)..due.positions.end.min(len)
            }
            (Scope::Suspected, None) => return Skipped::new(),
        };

        let scan = SegmentScan::new(reader, positions.clone(), self.tuning.stripe_pages);
        let mut verification = Verification::new(&self.segments, scan);
        if is_at_rest {
            let verified = verification.run(&positions, pace);
            let mut table = self.segments.edit();
            if verified.completed == Some(0..len) {
                table.set_loss(id, verified.loss);
            } else {
                table.raise_loss(id, verified.loss);
            }

            let damage = table.damage_mut();
            match (verified.completed, due) {
                (Some(_), Some(due)) => damage.finish_repair(id, &due),
                (None, _) if damage.of(id).is_some() => damage.schedule_repair(id, positions),
                _ => {}
            }
        }
        verification.skipped(&self.members.view())
    }

    /// A repair near the end of a short file would give it its full length, and hide the hole. So the
    /// lengths are checked first, and again if a drive has been attached meanwhile.
    fn columns_of_known_length(&self, id: SegmentId) -> Option<ColumnReader> {
        loop {
            let generation = self.members.view().generation();
            self.check_lengths(id);
            let reader = self.reader.columns(id, OnDamage::OnlyRecord);
            if self.members.view().generation() == generation {
                return reader;
            }
        }
    }

    /// Verifies every drive's label and commit records. The next two commits repair the records.
    pub fn verify_records(&self) {
        let _paused = self.committer.pause();
        let (pool, drives) = (self.pool, self.members.view().writable_drives());
        let reads = drives.iter().map(|drive| {
            drive.read(0, move |medium| {
                medium.reread_label()?;
                // Asking for a file's length closes any handle on one that has been deleted.
                RECORD_FILES.iter().try_for_each(|name| medium.length(name).map(drop))?;
                read_records(medium, pool)
            })
        });

        for (drive, read) in drives.iter().zip(reads.collect::<Vec<_>>()) {
            match read.wait() {
                Ok(found) => {
                    repair_label(drive);
                    self.members.edit().note_records_verified(drive, &found.files);
                }
                Err(error) => drive.fail(&error),
            }
        }
    }

    /// Has the columns rebuilt whose files are gone, or shorter than what was synced.
    fn check_lengths(&self, id: SegmentId) {
        let Some(reader) = self.reader.columns(id, OnDamage::OnlyRecord) else { return };
        let segment = reader.segment();
        let lengths = (0..segment.columns.len()).filter_map(|column| {
            let (drive, file) = (reader.column(column).drive()?, segment.file(column));
            Some((column, drive, drive.read(0, move |medium| medium.length(&file.name()))))
        });

        for (column, drive, length) in lengths.collect::<Vec<_>>() {
            if length.wait().is_ok_and(|length| length < segment.synced_bytes(column)) {
                let mut table = self.segments.edit();
                if !table.is_gone(id) {
                    drive.count(|counters| counters.read_errors += 1);
                    table.lose_column(id, column);
                }
            }
        }
    }
}
