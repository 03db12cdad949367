//! The user's decisions about drives and codes, from their beginning to their end.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::checks::{self, has_caught_up, is_drained, refuse};
use super::enlist::Enlister;
use crate::drive::Volume;
use crate::store::commit::Committer;
use crate::store::error::{Result, size};
use crate::store::format::{Class, Compression, Feature, FileLayout, Policy, Restripe, SegmentId};
use crate::store::members::{Discovery, Dismissed, Member, Membership, wipe};
use crate::store::repair::to_restripe;
use crate::store::segments::{DueSegment, SegmentTable};
use crate::store::space::Allocator;
use crate::store::status::describe_member;
use crate::store::tuning::Tuning;
use crate::store::write::LogWriter;

/// Invariant: a drive is wiped only once no mount could need it, for its columns or for its vote.
///
/// The caller adds, replaces or removes one drive at a time, and none while a segment is being
/// repaired. Taking a drive offline and calling off a removal are safe at any time.
pub struct Reshaper {
    tuning: Arc<Tuning>,
    members: Arc<Membership>,
    segments: Arc<SegmentTable>,
    discovery: Arc<Discovery>,
    allocator: Arc<Allocator>,
    log: Arc<LogWriter>,
    committer: Arc<Committer>,
    enlister: Enlister,
}

impl Reshaper {
    #[expect(clippy::too_many_arguments, reason = "a change of drives concerns every other part")]
    pub fn new(
        tuning: Arc<Tuning>,
        members: Arc<Membership>,
        segments: Arc<SegmentTable>,
        discovery: Arc<Discovery>,
        allocator: Arc<Allocator>,
        log: Arc<LogWriter>,
        committer: Arc<Committer>,
        enlister: Enlister,
    ) -> Self {
        Self { tuning, members, segments, discovery, allocator, log, committer, enlister }
    }

    /// Lets go of a drive at once, or takes it back.
    pub fn set_offline(&self, name: &Path, offline: bool) -> Result<()> {
        let mut roster = self.members.edit();
        let (slot, path) = roster.find(name).map(|(member, path)| (member.slot(), path))?;
        let detached = roster.set_offline(slot, offline);
        drop(roster);
        if offline {
            // The path is vacant now, and the next probe opens what is there. That has to be over
            // before the user is told to unmount the drive, unless the drive hangs.
            if detached.inspect(|drive| drive.release()).is_some_and(|drive| !drive.is_busy()) {
                self.discovery.probe_for_drives();
            }
            return Ok(());
        }

        self.discovery.probe_all();
        let roster = self.members.view();
        if roster.writable(slot).is_some() {
            return Ok(());
        }
        let named = roster.named_members().into_iter().find(|(member, _)| member.slot() == slot);
        let note =
            named.and_then(|(member, path)| describe_member(&roster, member, &path, false).1);
        let why = note.unwrap_or_else(|| "it is not there".to_owned());
        refuse(format!("{} will be used once it can be, but now {why}", path.display()))
    }

    /// Sets a member's error counts to zero. What is known of damage, and the drive's condition, stay.
    pub fn clear_errors(&self, name: &Path) -> Result<()> {
        self.discovery.ensure_writable()?;
        let mut roster = self.members.edit();
        let slot = roster.find(name)?.0.slot();
        roster.clear_errors(slot);
        self.segments.edit().require_commit();
        Ok(())
    }

    pub fn add_drive(&self, volume: Arc<dyn Volume>) -> Result<()> {
        self.discovery.ensure_writable()?;
        let _paused = self.discovery.pause();
        checks::check_addition(&self.members.view(), volume.path())?;

        let (prober, drive) = self.enlister.enlist(volume, &self.members, &self.committer)?;
        self.members.edit().add_member(prober, drive);
        Ok(())
    }

    /// Gives the slot of `old` to a blank drive. `old` is still read until that one has caught up.
    pub fn replace_drive(&self, old: &Path, new: Arc<dyn Volume>) -> Result<()> {
        self.discovery.probe_all();
        self.discovery.ensure_writable()?;
        // The slot's columns are about to count as empty, so no unsynced stripe may rely on them.
        let _quiet = self.log.quiesce()?;
        let _paused = self.discovery.pause();
        let checked = checks::check_replacement(&self.members.view(), old, new.path())?;
        let Some((slot, old_path)) = checked else {
            return Ok(());
        };

        let needed = self.segments.view().usage(slot).total() + self.tuning.slack;
        let (prober, drive) = self.enlister.enlist(new, &self.members, &self.committer)?;
        let free = drive.space().free;
        if needed > free {
            drop(wipe(&drive));
            drive.release();
            return refuse(format!(
                "{} has {} free, but must take {}; use a larger drive, or `peelfs drive add` it \
                 and `peelfs drive remove` the old one",
                prober.path().display(),
                size(free),
                size(needed)
            ));
        }

        let (mut roster, mut table) = (self.members.edit(), self.segments.edit());
        roster.replace_member(old_path, slot, (prober, drive), &mut table);
        Ok(())
    }

    /// Has a member emptied and then let go. A configured path without a member is just forgotten.
    pub fn remove_drive(&self, name: &Path) -> Result<()> {
        self.discovery.ensure_writable()?;
        let mut roster = self.members.edit();
        let is_unused = roster.members_at(name).is_empty() && !roster.is_being_replaced(name);
        if is_unused && roster.configured_path(name).is_some() {
            roster.retire(name.to_owned());
            return Ok(());
        }
        let (member, path) = roster.find(name)?;
        if member.is_draining() {
            return Ok(());
        }

        let (slot, table) = (member.slot(), self.segments.view());
        let policy = checks::policy_after_removal(&roster, &path)?;
        let settings = (&policy, roster.settings().file_layout);
        checks::check_fit(&self.allocator.map(&roster, &table), &table, settings, Some(slot))?;
        roster.set_draining(slot, true);
        roster.set_policy(policy);
        Ok(())
    }

    pub fn is_being_removed(&self, name: &Path) -> bool {
        self.members.view().find(name).is_ok_and(|(member, _)| member.is_draining())
    }

    /// Calls off the removal of a drive. Returns false if it is not being removed.
    pub fn keep_drive(&self, name: &Path) -> bool {
        let mut roster = self.members.edit();
        let draining = roster.find(name).ok().filter(|(member, _)| member.is_draining());
        let slot = draining.map(|(member, _)| member.slot());
        slot.inspect(|&slot| roster.set_draining(slot, false)).is_some()
    }

    /// Calls off every removal, and returns the paths of the drives that now stay.
    pub fn keep_all_drives(&self) -> Vec<PathBuf> {
        let mut roster = self.members.edit();
        let draining =
            roster.named_members().into_iter().filter(|(member, _)| member.is_draining());
        let draining: Vec<_> = draining.map(|(member, path)| (member.slot(), path)).collect();
        draining.iter().for_each(|&(slot, _)| roster.set_draining(slot, false));
        draining.into_iter().map(|(_, path)| path).collect()
    }

    /// Ends a recode or rebalance where it is, and returns whether it did. One goes on while any
    /// segment survives fewer losses than the pool's policy promises, since nothing else would mend that.
    pub fn give_up_restripe(&self) -> bool {
        let (mut roster, table) = (self.members.edit(), self.segments.view());
        let tolerate = roster.policy().tolerate();
        let of_tree = (tolerate + 1).min(roster.staying().count().saturating_sub(1));
        let is_safe = table.groups_in_use().map(|group| group.first()).all(|segment| {
            let promised = if segment.class == Class::Tree { of_tree } else { tolerate };
            segment.layout.code.tolerate() >= promised
        });

        let ends = is_safe && roster.settings().restripe.is_some();
        if ends {
            roster.end_restripe();
        }
        ends
    }

    /// New data takes the policy at once, and old data becomes due to be moved to that and the layout.
    ///
    /// With a `compression`, the same goes for that. `has_frames` is asked, while nothing is being
    /// appended, whether any data is compressed. If none is, `none` has nothing to convert.
    pub fn recode(
        &self,
        (policy, file_layout): (Policy, FileLayout),
        compression: Option<Compression>,
        has_frames: impl FnOnce() -> bool,
    ) -> Result<()> {
        self.discovery.ensure_writable()?;
        let wants_zstd = compression.is_some_and(|wanted| wanted != Compression::None);
        let is_whole = file_layout == FileLayout::Whole;
        for (is_wanted, feature, what) in [
            (wants_zstd, Feature::Compression, "hold compressed data"),
            (is_whole, Feature::Layouts, "have the layout `whole`"),
        ] {
            if is_wanted && !self.members.view().settings().features.has(feature) {
                return refuse(format!(
                    "this pool was made by an older release, and cannot {what} until you run \
                     `peelfs upgrade`"
                ));
            }
        }
        let staying = self.members.view().staying().count();
        policy
            .verify(staying)
            .and_then(|()| file_layout.check(&policy, staying))
            .or_else(refuse)?;

        // A stripe that is being compressed in the old way has to be in the log before the goal is set.
        let _turn = self.log.take_turn()?;
        let converts = wants_zstd || (compression.is_some() && has_frames());
        let (mut roster, table) = (self.members.edit(), self.segments.view());
        if let absent @ 1.. = roster.absent().count() {
            return Err(roster.too_few(absent, |_| true));
        }
        let map = self.allocator.map(&roster, &table);
        checks::check_fit(&map, &table, (&policy, file_layout), None)?;
        if is_whole {
            checks::check_tree_room(&map)?;
        }

        // Nothing shows which segments have been converted, except that they are newer than the goal.
        // So asking again keeps the goal.
        let now = roster.settings();
        let is_same = (&now.policy, now.file_layout) == (&policy, file_layout)
            && compression.is_none_or(|it| it == now.compression);
        if is_same && now.restripe.is_some_and(|goal| goal.converts) {
            return Ok(());
        }
        roster.set_policy(policy);
        roster.set_file_layout(file_layout);
        compression.inspect(|&compression| roster.set_compression(compression));
        roster.begin_restripe(Restripe { before: table.next_id(), level: false, converts });
        Ok(())
    }

    pub fn rebalance(&self) -> Result<()> {
        self.discovery.ensure_writable()?;
        let mut roster = self.members.edit();
        // If every segment has to span all the drives anyway, moving it cannot level them.
        let level = roster.policy().fewest_drives() < roster.staying().count();
        let before = self.segments.view().next_id();
        roster.begin_restripe(Restripe { before, level, converts: false });
        Ok(())
    }

    /// The segments that have to move. See [`to_restripe`].
    pub fn to_restripe(&self) -> Vec<DueSegment> {
        to_restripe(&self.members.view(), &self.segments.view(), &self.allocator)
    }

    /// Whether the pool is no less safe, and no drive is kept from leaving, while a segment stays.
    pub fn can_wait(&self, id: SegmentId) -> bool {
        let (roster, table) = (self.members.view(), self.segments.view());
        table.get(id).is_none_or(|segment| {
            let mut members = segment.columns.iter().filter_map(|column| roster.get(column.slot));
            segment.layout.code.tolerate() >= roster.policy().tolerate()
                && !members.any(Member::is_draining)
        })
    }

    /// Ends a recode or rebalance that has no segment left to move.
    pub fn end_restripe_if_done(&self) {
        let mut roster = self.members.edit();
        let Some(goal) = roster.settings().restripe.filter(|_| !roster.is_read_only()) else {
            return;
        };
        let left = to_restripe(&roster, &self.segments.view(), &self.allocator);
        if left.iter().all(|segment| segment.id >= goal.before) {
            roster.end_restripe();
        }
    }

    /// Whether a removal, a recode or a rebalance is unfinished.
    pub fn is_reshaping(&self) -> bool {
        let roster = self.members.view();
        roster.settings().restripe.is_some() || roster.members().any(Member::is_draining)
    }

    /// Why a replacement, removal, recode or rebalance has not ended, if one has not.
    pub fn unfinished(&self) -> Option<String> {
        checks::why_unfinished(&self.members.view())
    }

    /// Whether [`Reshaper::end_drive_changes`] would return true.
    pub fn has_drives_to_dismiss(&self) -> bool {
        let (roster, table) = (self.members.view(), self.segments.view());
        let has_ended = |member| is_drained(member, &table) || has_caught_up(member, &table);
        !roster.dismissed().is_empty() || roster.members().any(has_ended)
    }

    /// Ends the replacements and removals whose data has all moved. Returns whether any drive is now
    /// waiting for two commits, and then for [`Reshaper::wipe_dismissed`].
    pub fn end_drive_changes(&self) -> bool {
        let (mut roster, table) = (self.members.edit(), self.segments.view());
        let states = roster.named_members().into_iter().map(|(member, path)| {
            (member.slot(), path, is_drained(member, &table), has_caught_up(member, &table))
        });
        for (slot, path, is_drained, has_caught_up) in states.collect::<Vec<_>>() {
            if is_drained {
                roster.end_removal(slot, path, &table);
            } else if has_caught_up {
                roster.end_replacement(slot);
            }
        }
        !roster.dismissed().is_empty()
    }

    /// Wipes the drives that have left the pool. Fails, and wipes none, if the last acknowledged
    /// record still counts on one of them.
    pub fn wipe_dismissed(&self) -> Result<()> {
        let dismissed = self.members.view().dismissed().to_vec();
        let there =
            dismissed.iter().filter_map(|Dismissed { path, drive }| Some((path, drive.as_ref()?)));
        if let Some((path, _)) =
            there.clone().find(|(_, d)| self.committer.may_need(d.label().drive))
        {
            self.members.view().check_writable()?;
            let path = path.display();
            return refuse(format!("{path} stays in the pool until its removal is committed"));
        }

        for (path, drive) in there {
            if let Err(error) = wipe(drive) {
                let path = path.display();
                tracing::warn!("cannot delete `peelfs.label` and `peelfs/` in {path}: {error}");
            }
            drive.release();
        }
        self.members.edit().forget_dismissed(dismissed.len());
        Ok(())
    }

    /// The paths that have left the pool for good since the last call.
    pub fn take_retired(&self) -> Vec<PathBuf> {
        self.members.edit().take_retired()
    }
}
