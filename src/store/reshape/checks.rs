//! Whether a change of drives or code may begin, and whether it has ended. All of it is pure.

use std::path::{Path, PathBuf};

use crate::store::error::{Error, Result, names, size};
use crate::store::format::{DriveName, FileLayout, MOST_DRIVES, MemberSlot, Policy, Segment};
use crate::store::members::{Member, Roster};
use crate::store::segments::Table;
use crate::store::space::SpaceMap;

pub(super) fn refuse<T>(why: String) -> Result<T> {
    Err(Error::Refused(why))
}

pub(super) fn check_addition(roster: &Roster, path: &Path) -> Result<()> {
    if !roster.members_at(path).is_empty() {
        return refuse(format!(
            "{0} is already a drive of this pool; if it is blank now, run `peelfs drive replace {0} {0}`",
            path.display()
        ));
    }
    if roster.members().len() >= MOST_DRIVES {
        return refuse(format!("a pool has at most {MOST_DRIVES} drives"));
    }
    roster
        .settings()
        .file_layout
        .check(roster.policy(), roster.staying().count() + 1)
        .or_else(refuse)
}

/// The slot that replacing `old` by a drive at `new` is about, and the path that its member goes by.
/// Returns `None` if that very replacement is under way already.
pub(super) fn check_replacement(
    roster: &Roster,
    old: &Path,
    new: &Path,
) -> Result<Option<(MemberSlot, PathBuf)>> {
    let at_new = roster.members_at(new);
    let is_old = |replaced: &DriveName| replaced.path == old || *old == *replaced.id.to_string();
    let (member, path) = match at_new.iter().find(|member| member.replaces().is_some_and(is_old)) {
        Some(member) if member.drive().is_some() => return Ok(None),
        // The first replacement has gone, and the same command is given again for a second one.
        Some(&member) => (member, new.to_owned()),
        None => roster.find(old)?,
    };

    // A drive that hangs may have been swapped for a blank one without our being able to tell.
    let is_in_use = at_new.iter().filter_map(|m| m.drive()).any(|drive| drive.is_readable());
    let is_anothers = !at_new.is_empty() && at_new.iter().all(|m| m.slot() != member.slot());
    if is_in_use || is_anothers {
        let new = new.display();
        return refuse(format!("{new} is a drive of this pool; a replacement must be blank"));
    }
    if member.replaced_drive().is_some() && member.drive().is_some() {
        return refuse(format!(
            "{} is itself replacing a drive, and each has data that the other lacks; let that end \
             first, with `peelfs heal`",
            path.display()
        ));
    }
    Ok(Some((member.slot(), path)))
}

/// The policy that the pool has once the member at `path` is removed. A fixed code that would be too
/// wide then gives way to `auto`.
pub(super) fn policy_after_removal(roster: &Roster, path: &Path) -> Result<Policy> {
    let (rest, mut policy) = (roster.staying().count() - 1, roster.policy().clone());
    if policy.fewest_drives() > rest {
        policy = Policy::Auto { tolerate: policy.tolerate() };
    }
    match policy.check_drive_count(rest) {
        Ok(()) => Ok(policy),
        Err(why) => refuse(format!(
            "cannot remove {}: {why}; lower the tolerance with `peelfs recode` first",
            path.display()
        )),
    }
}

/// Refuses unless `policy` could hold the pool's data on the staying members, `without` one more.
pub(super) fn check_fit(
    map: &SpaceMap,
    table: &Table,
    (policy, file_layout): (&Policy, FileLayout),
    without: Option<MemberSlot>,
) -> Result<()> {
    let for_tree = if file_layout == FileLayout::Whole { map.cost_of_tree_room() } else { 0 };
    let kept_back = map.free_space().reserve + for_tree;
    let space = map.capacity_if_empty(policy, without).saturating_sub(kept_back);
    let tree_cost = map.tree_cost_in(file_layout, policy);
    let needed = table.in_use().map(|segment| segment.live_cost(tree_cost)).sum();
    if needed > space {
        return refuse(format!(
            "the pool holds {}, but would have space for only {}; delete files or add a drive first",
            size(needed),
            size(space)
        ));
    }
    Ok(())
}

/// Refuses unless the pool can begin to keep space for the tree on each drive, and still have its reserve.
pub(super) fn check_tree_room(map: &SpaceMap) -> Result<()> {
    let (space, needed) = (map.free_space(), map.cost_of_tree_room());
    let spare = space.free.saturating_sub(space.reserve);
    if needed > spare {
        return refuse(format!(
            "the layout `whole` keeps {} free for names, but the pool has only {}; delete files, \
             run `peelfs compact` or add a drive first",
            size(needed),
            size(spare)
        ));
    }
    Ok(())
}

/// Whether a member is being removed, and has no column left.
pub(super) fn is_drained(member: &Member, table: &Table) -> bool {
    member.is_draining()
        && table.groups().all(|group| group.first().column_on(member.slot()).is_none())
}

/// Whether a member is a replacement that has all its columns. While one of its segments is damaged
/// it has not, since the old drive may hold the only copy of some pages. Nor is that known until
/// its files have been surveyed.
pub(super) fn has_caught_up(member: &Member, table: &Table) -> bool {
    let is_complete = |segment: &Segment| {
        let column = segment.column_on(member.slot());
        segment.dead || column.is_none_or(|column| !segment.is_behind(column) && !segment.damaged)
    };
    // A drive that has stopped answering counts as surveyed, so that is asked first.
    member.replaces().is_some()
        && member.is_surveyed()
        && member.writable().is_some()
        && table.groups().all(|group| is_complete(group.first()))
}

/// Why a replacement, removal, recode or rebalance has not ended, if one has not.
pub(super) fn why_unfinished(roster: &Roster) -> Option<String> {
    let is_changing = |member: &Member| member.is_draining() || member.replaces().is_some();
    if roster.settings().restripe.is_none() && !roster.members().any(is_changing) {
        return None;
    }

    let absent =
        roster.named_members().into_iter().filter(|(member, _)| member.writable().is_none());
    let absent: Vec<_> = absent.map(|(_, path)| path).collect();
    Some(match &absent[..] {
        [] => {
            "the work is not finished for lack of space; it goes on once there is some".to_owned()
        }
        absent => format!(
            "the work is not finished; it goes on once these drives are back or replaced: {}",
            names(absent)
        ),
    })
}
