//! Commits: drafting the store's state, making it durable, and knowing when that is needed.

use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::acknowledged::Acknowledged;
use super::garbage::collect_garbage;
use super::publish::Publisher;
use crate::drive::{DriveId, Pending, PoolId};
use crate::store::crypto::KeySlots;
use crate::store::error::{Error, Result};
use crate::store::format::{Author, DamageList, Notes, Record};
use crate::store::history::{Fork, History, Stamp};
use crate::store::members::{Availability, Discovery, Member, Membership};
use crate::store::segments::{SegmentTable, Table, TableDraft};
use crate::store::tuning::Tuning;
use crate::store::write::LogWriter;
use crate::sync::{Mutex, Rank};

/// A record can carry this many entries of the widest code.
const MOST_CARRIED: usize = 50_000;

/// Invariants:
/// - Only the latest draft is committed, so the pool never goes back to an older state.
/// - A record names only durable stripes.
/// - A file is deleted only after a record that does not name it has been acknowledged.
pub struct Committer {
    author: Author,
    tuning: Arc<Tuning>,
    members: Arc<Membership>,
    segments: Arc<SegmentTable>,
    log: Arc<LogWriter>,
    /// It is held for the whole of a commit.
    state: Mutex<CommitState>,
    /// What can be asked at any time, without waiting for a commit.
    status: Mutex<Status>,
    /// Whoever holds this has taken the pending deletions, so others have to wait for that thread.
    deletion_wait: Mutex<()>,
}

struct CommitState {
    publisher: Publisher,
    /// The hash of the last acknowledged root, its key slots, and the commit that last changed either.
    root_hash: u64,
    key_slots: Option<KeySlots>,
    root_changed: Stamp,
    /// The known damage as the notes hold it, and the version of it that this is.
    listed_damage: Option<(u64, DamageList)>,
    /// Each of these ends when a drive has worked through the deletions queued before it.
    deletions: Vec<Pending<()>>,
}

struct Status {
    acknowledged: Acknowledged,
    /// Why the last commit failed, if it did.
    failure: Option<Error>,
    /// How many drafts have been made.
    drafts: u64,
}

/// The store's state at the moment when the layer above had its root ready.
pub struct Draft {
    number: u64,
    table: TableDraft,
    has_new_stripes: bool,
}

impl Committer {
    /// `record` is the one that the pool is opened at, and `author` is this mount.
    pub fn new(
        (pool, record, author): (PoolId, &Record, Author),
        tuning: Arc<Tuning>,
        members: Arc<Membership>,
        segments: Arc<SegmentTable>,
        discovery: Arc<Discovery>,
        log: Arc<LogWriter>,
    ) -> Self {
        let state = CommitState {
            publisher: Publisher::new(pool, tuning.clone(), members.clone(), discovery),
            root_hash: XxHash3_64::oneshot(&record.root),
            key_slots: record.settings.key_slots.clone(),
            root_changed: record.history.changed,
            listed_damage: None,
            deletions: Vec::new(),
        };
        let status = Status { acknowledged: Acknowledged::of(record), failure: None, drafts: 0 };
        let (state, status) = (Mutex::new(Rank::Commit, state), Mutex::leaf(status));
        let deletion_wait = Mutex::new(Rank::DeletionWait, ());
        Self { author, tuning, members, segments, log, state, status, deletion_wait }
    }

    /// Whether the store has reasons of its own for a commit, whatever the layer above has changed.
    ///
    /// A drive's leaving is no such reason. The other drives would then be busy just when the user
    /// wants to unmount the next one.
    pub fn wants_commit(&self) -> bool {
        let (roster, table, status) =
            (self.members.view(), self.segments.view(), self.status.lock());
        // Rot in the newest record looks like a torn write, and would bring back the state before.
        // With every drive present there are enough copies. Otherwise it is written a second time.
        let history = roster.history();
        let has_few_copies =
            history.has_own_changes() && history.participants.len() < roster.members().len();

        !roster.is_read_only()
            && (status.failure.is_some()
                || status.acknowledged.has_earlier_rules()
                || !status.acknowledged.has_decisions_of(&roster)
                || table.needs_commit()
                || has_few_copies
                || roster.members().any(Member::needs_commit))
    }

    /// Whether the last record is out of date in ways that can wait until the pool is closed: it has
    /// not been written twice, or drives have come, gone or had errors since.
    pub fn is_record_stale(&self) -> bool {
        let roster = self.members.view();
        let voters = roster.voters().into_iter().map(|voter| voter.drive.label().drive);
        roster.check_writable().is_ok()
            && (roster.history().has_own_changes()
                || !self.status.lock().acknowledged.has_error_counts_of(&roster)
                || !voters.eq(roster.history().participants.iter().copied()))
    }

    /// Why the last commit failed, if it did.
    pub fn failure(&self) -> Option<Error> {
        self.status.lock().failure.clone()
    }

    /// Whether a mount at the last acknowledged record might still need a drive.
    pub fn may_need(&self, drive: DriveId) -> bool {
        self.status.lock().acknowledged.may_need(drive)
    }

    /// Begins a commit. No block may be appended or freed during this call, and each draft must be
    /// committed or dropped before the next is made.
    pub fn prepare(&self) -> Result<Draft> {
        if self.is_new_base_due() {
            // Records can go on carrying the changes, so even a full pool can commit.
            match self.write_base() {
                Ok(()) | Err(Error::NoSpace) => {}
                Err(error) => return Err(error),
            }
        }
        self.log.mark_dead();
        self.log.start_syncs();

        let (has_new_stripes, table) = (self.log.has_unsynced(), self.segments.view().draft());
        let mut status = self.status.lock();
        status.drafts += 1;
        Ok(Draft { number: status.drafts, table, has_new_stripes })
    }

    /// Returns once `root`, and every block appended before the draft was made, would survive a
    /// power cut.
    pub fn commit(&self, draft: Draft, root: Vec<u8>) -> Result<()> {
        let mut state = self.state.lock();
        assert_eq!(draft.number, self.status.lock().drafts, "an outdated draft was committed");

        let result = self.try_commit(&mut state, draft, root);
        self.status.lock().failure = result.as_ref().err().cloned();
        result
    }

    /// Waits until the files that commits have freed are deleted, and the drives measured again.
    pub fn wait_for_deletions(&self) {
        let _waiting = self.deletion_wait.lock();
        let deletions = std::mem::take(&mut self.state.lock().deletions);
        // A drive that fails here keeps its garbage until it is next attached.
        deletions.into_iter().for_each(|deletion| drop(deletion.wait()));
    }

    /// Keeps records from being written for as long as the result lives.
    pub fn pause(&self) -> impl Sized + '_ {
        self.state.lock()
    }

    /// Makes this mount the pool's writer, at the record that it was opened at.
    ///
    /// That record is first copied to every present drive under this mount's epoch, which is rule 4
    /// of [`crate::store::history`]. With a `fork`, the commit after that starts a branch.
    pub(super) fn take_over(&self, mut record: Record, fork: Option<Fork>) -> Result<()> {
        // A branch need not follow the chosen record, but anything else must. That holds for the
        // commit after the copy too, since the copy still names the record's old participants.
        let to_follow = fork.is_none().then(|| record.quorum());
        let mut state = self.state.lock();
        to_follow.iter().for_each(|quorum| state.publisher.follow(quorum.clone()));
        record.author = self.author;
        state.publisher.publish(&mut record, |_, _, _| {})?;
        to_follow.into_iter().for_each(|quorum| state.publisher.follow(quorum));
        drop(state);

        if let Some(fork) = fork {
            self.members.edit().begin_branch(fork);
        }
        self.commit(self.prepare()?, record.root)
    }

    fn try_commit(&self, state: &mut CommitState, draft: Draft, root: Vec<u8>) -> Result<()> {
        self.log.wait_for_syncs()?;

        let TableDraft { base, changes, dead, revision } = draft.table;
        let root_hash = XxHash3_64::oneshot(&root);
        let (changed_before, is_root_new) = (state.root_changed, state.root_hash != root_hash);
        let mut record = self.members.view().draft_record(self.author, base, changes, root);
        state.publisher.publish(&mut record, |record, roster, quorum| {
            let last = roster.history();
            let stamp = Stamp { epoch: self.author.epoch, commit: last.stamp.commit + 1 };
            // A new key is a promise like a file's contents, which no other branch may overwrite.
            let is_changed = is_root_new || roster.settings().key_slots != state.key_slots;
            roster.set_history(History {
                stamp,
                changed: if is_changed { stamp } else { changed_before },
                changed_before,
                forks: last.forks.clone(),
                participants: quorum.participants.clone(),
            });
            record.earlier_rules.clone_from(&quorum.earlier_rules);
            roster.refresh(record);
            refresh_from_table(record, &self.segments.view(), &mut state.listed_damage);
        })?;

        (state.root_hash, state.root_changed) = (root_hash, record.history.changed);
        state.key_slots.clone_from(&record.settings.key_slots);
        self.status.lock().acknowledged = Acknowledged::of(&record);
        self.segments.edit().set_committed(revision);
        self.members.edit().note_acknowledged(&record);

        let has_deleted = collect_garbage(&self.members, &self.segments, &dead);
        let drives = self.members.view().writable_drives();
        let lacks_ballast = drives.iter().any(|drive| drive.space().full_ballast == 0);
        if has_deleted || draft.has_new_stripes || lacks_ballast {
            state.deletions.retain(|deletion| !deletion.is_ready());
            state.deletions.extend(self.log.start_measuring(|_| true));
        }
        Ok(())
    }

    /// While data cannot be decoded, the drives may be old copies. A base on those would be lost with
    /// them when the right ones are put back. So it waits, unless files are being changed anyway.
    fn is_new_base_due(&self) -> bool {
        let (roster, table) = (self.members.view(), self.segments.view());
        if !table.is_new_base_due(self.tuning.table_changes) {
            return false;
        }

        let drives = Availability::new(&roster);
        let mut groups = table.groups_in_use().map(|group| group.first());
        let is_suspect =
            !roster.is_surveyed() || groups.any(|s| s.damaged || drives.lacks_too_many(s));
        #[cfg(test)]
        let is_suspect = is_suspect && !crate::planted::Bug::WriteBaseAnywhere.is_planted();
        !is_suspect || roster.history().has_own_changes() || table.is_new_base_due(MOST_CARRIED)
    }

    /// Appends the whole segment table to the log, as its new base.
    fn write_base(&self) -> Result<()> {
        let new_base = self.segments.edit().begin_new_base();
        let (mut rest, mut blocks, mut written) = (new_base.encoded.clone(), Vec::new(), Ok(()));
        while !rest.is_empty() && written.is_ok() {
            written = self.log.append_base(rest.len(), |allocation| {
                blocks.push(allocation);
                vec![rest.split_to(allocation.len as usize)]
            });
        }

        match written {
            Ok(()) => self.segments.edit().finish_new_base(blocks),
            Err(_) => self.segments.edit().abandon_new_base(new_base, blocks),
        }
        written
    }
}

/// Brings in all that the table has learnt since the draft, but for blocks appended and freed.
fn refresh_from_table(record: &mut Record, table: &Table, listed: &mut Option<(u64, DamageList)>) {
    record.next_sequence = table.next_id().sequence;
    table.refresh(&mut record.changes);

    let version = table.damage().version();
    listed.take_if(|(listed_version, _)| *listed_version != version);
    let (_, damage) = listed.get_or_insert_with(|| (version, table.list_damage()));
    record.notes = Some(Notes {
        damage: damage.clone(),
        scrub: table.scrub_position().cloned(),
        scrub_history: Some(table.scrub_history()),
    });
}
