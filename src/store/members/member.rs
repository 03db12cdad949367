//! One member of the pool, and the drive that is attached for it.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::record_files::RecordFiles;
use crate::clock;
use crate::drive::{Drive, DriveCounters, DriveId, Space};
use crate::store::format::{ColumnFile, DriveName, Folder, MemberRecord, MemberSlot, SegmentId};

/// A drive that has left or failed this often within a short time is *flapping*.
const FLAPS: usize = 6;

/// Invariant: an attached drive has the member's id in its label.
pub struct Member {
    /// Its counters and space leave out those of the present attachment.
    pub(super) record: MemberRecord,
    pub(super) attachment: Option<Attachment>,
    pub(super) replaced: Option<ReplacedDrive>,
    /// When it last left or failed.
    departures: Vec<Instant>,
}

/// A drive, from when it is attached until it leaves or is attached anew.
#[derive(Clone)]
pub struct Attachment {
    pub(super) drive: Arc<Drive>,
    pub(super) record_files: RecordFiles,
    /// It came with the pool's last record, or has taken a record since.
    pub(super) is_current: bool,
    /// What was found on it that the table does not name. That is deleted after the drive's next
    /// commit, since an older record on the drive may still need it.
    pub(super) garbage: Vec<Garbage>,
    /// Its folders that have yet to be compared with the table. None of their files is written to,
    /// but for those of the segments from `first_new` on, which were begun since it was attached.
    pub(super) unsurveyed: BTreeSet<Folder>,
    pub(super) first_new: SegmentId,
}

/// A column file, or the end of one, that the segment table does not name.
#[derive(Clone, Copy)]
pub struct Garbage {
    pub file: ColumnFile,
    /// How many of the file's bytes are not garbage. With none, the file is deleted.
    pub keep: u64,
}

/// The drive that a member replaces. It is read until the member has all of its columns.
pub(super) struct ReplacedDrive {
    pub drive: Arc<Drive>,
    /// The segments of which it has a whole column.
    pub holds: BTreeSet<SegmentId>,
}

impl Attachment {
    /// For a drive that has yet to be given the pool's last record.
    pub fn new(drive: Arc<Drive>, record_files: RecordFiles) -> Self {
        Self {
            drive,
            record_files,
            is_current: false,
            garbage: Vec::new(),
            unsurveyed: BTreeSet::new(),
            first_new: SegmentId::default(),
        }
    }

    pub(super) fn is_of(&self, drive: &Arc<Drive>) -> bool {
        Arc::ptr_eq(&self.drive, drive)
    }
}

impl Member {
    pub(super) fn new(record: MemberRecord, attachment: Option<Attachment>) -> Self {
        Self { record, attachment, replaced: None, departures: Vec::new() }
    }

    pub fn slot(&self) -> MemberSlot {
        self.record.slot
    }

    pub fn id(&self) -> DriveId {
        self.record.id
    }

    pub fn is_offline(&self) -> bool {
        self.record.offline
    }

    pub fn is_draining(&self) -> bool {
        self.record.draining
    }

    /// The drive that had this slot before, while the replacement is unfinished.
    pub fn replaces(&self) -> Option<&DriveName> {
        self.record.replaces.as_ref()
    }

    pub(super) fn replaces_path(&self, path: &Path) -> bool {
        self.replaces().is_some_and(|old| old.path == path)
    }

    /// Its drive, if that is attached. The drive may be failing.
    pub fn drive(&self) -> Option<&Arc<Drive>> {
        self.attachment.as_ref().map(|attachment| &attachment.drive)
    }

    /// Its drive, if that is attached and takes writes. Only then does a member count as present.
    pub fn writable(&self) -> Option<&Arc<Drive>> {
        self.drive().filter(|drive| drive.is_writable())
    }

    /// The drive that it replaces, if that is attached.
    pub fn replaced_drive(&self) -> Option<&Arc<Drive>> {
        self.replaced.as_ref().map(|replaced| &replaced.drive)
    }

    /// The drive that it replaces, if that is attached and has a whole column of this segment.
    pub fn replaced_drive_with(&self, segment: SegmentId) -> Option<&Arc<Drive>> {
        let replaced = self.replaced.as_ref()?;
        replaced.holds.contains(&segment).then_some(&replaced.drive)
    }

    /// Whether its drive is attached and has the pool's last record.
    pub fn is_current(&self) -> bool {
        self.attachment.as_ref().is_some_and(|attachment| attachment.is_current)
    }

    /// The newest folder that has yet to be surveyed, if the drive can be read.
    pub(super) fn next_to_survey(&self) -> Option<(Arc<Drive>, Folder)> {
        let Attachment { drive, unsurveyed, .. } = self.attachment.as_ref()?;
        let folder = unsurveyed.last().filter(|_| drive.is_readable())?;
        Some((drive.clone(), *folder))
    }

    /// If not, its drive may lack files that the table counts on.
    pub fn is_surveyed(&self) -> bool {
        self.next_to_survey().is_none()
    }

    /// Whether a commit would give its drive a record that it lacks, or delete garbage from it.
    pub fn needs_commit(&self) -> bool {
        self.attachment.as_ref().is_some_and(|attachment| {
            let is_tidy = attachment.is_current
                && attachment.record_files.whole_records() == 2
                && attachment.garbage.is_empty();
            !is_tidy && attachment.drive.is_writable()
        })
    }

    pub fn counters(&self) -> DriveCounters {
        self.record.counters + self.drive().map(|drive| drive.counters()).unwrap_or_default()
    }

    pub(super) fn clear_errors(&mut self) {
        self.record.counters.clear_errors();
        self.drive().inspect(|drive| drive.count(DriveCounters::clear_errors));
    }

    /// The drive's space, or what was last known of it.
    pub fn space(&self) -> Space {
        self.drive().map_or(self.record.space, |drive| drive.space())
    }

    /// Whether a record of this member has all that the user has decided for it.
    pub fn has_role_of(&self, recorded: &MemberRecord) -> bool {
        self.record.has_same_role(recorded)
    }

    /// The member as a commit record would hold it now.
    pub fn to_record(&self) -> MemberRecord {
        MemberRecord { counters: self.counters(), space: self.space(), ..self.record.clone() }
    }

    pub(super) fn attach(&mut self, attachment: Attachment) {
        assert_eq!(attachment.drive.label().drive, self.id(), "a drive took another's member slot");
        self.attachment = Some(attachment);
    }

    /// Returns the drive, which the caller releases once it holds no lock.
    pub(super) fn detach(&mut self) -> Option<Arc<Drive>> {
        self.record = self.to_record();
        self.attachment.take().map(|attachment| attachment.drive)
    }

    pub(super) fn note_departure(&mut self) {
        self.departures.drain(..self.departures.len().saturating_sub(FLAPS));
        self.departures.push(clock::now());
    }

    pub(super) fn forget_departures(&mut self) {
        self.departures.clear();
    }

    pub(super) fn is_flapping(&self, window: Duration) -> bool {
        self.departures.iter().filter(|&&at| clock::since(at) < window).count() >= FLAPS
    }
}
