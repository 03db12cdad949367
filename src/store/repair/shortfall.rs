//! What each drive should have and does not. Jobs report from this, so that what they say rests on
//! the segment table and not on what they meant to do.

use std::path::PathBuf;

use crate::drive::{DriveId, PAGE};
use crate::store::error::{Error, Result, size};
use crate::store::format::MemberSlot;
use crate::store::members::{Member, Roster};
use crate::store::segments::{SegmentDamage, Table};
use crate::store::tuning::Tuning;

#[derive(Clone, Debug)]
pub struct Shortfall {
    pub id: DriveId,
    pub path: PathBuf,
    pub is_attached: bool,
    pub is_writable: bool,
    /// The bytes of columns that it has yet to be given.
    pub behind: u64,
    /// The bytes of its bad pages that could be repaired from the other drives.
    pub bad: u64,
}

/// The members that lack anything.
pub fn shortfalls(roster: &Roster, table: &Table) -> Vec<Shortfall> {
    let all = roster.named_members().into_iter().map(|(member, path)| Shortfall {
        id: member.id(),
        path,
        is_attached: member.drive().is_some(),
        is_writable: member.writable().is_some(),
        behind: table.usage(member.slot()).behind,
        bad: bad_bytes(table, member.slot(), |_| true),
    });
    all.filter(|shortfall| shortfall.behind + shortfall.bad > 0).collect()
}

/// A warning for each member with bad pages that are not about to be repaired.
pub fn unrepaired_warnings(roster: &Roster, table: &Table) -> Vec<String> {
    let warning = |(member, path): (&Member, PathBuf)| {
        let can_be_repaired = !roster.is_read_only() && member.writable().is_some();
        let is_stuck = |damage: &SegmentDamage| !(can_be_repaired && damage.repair.is_some());
        let (bytes, path) = (bad_bytes(table, member.slot(), is_stuck), path.display());
        (bytes > 0)
            .then(|| format!("{path} has up to {} of damage that is not repaired yet", size(bytes)))
    };
    roster.named_members().into_iter().filter_map(warning).collect()
}

/// Fails if a present drive lacks columns that it has no space for.
pub fn check_space_to_heal(roster: &Roster, table: &Table, tuning: &Tuning) -> Result<()> {
    for (member, path) in roster.named_members() {
        let behind = table.usage(member.slot()).behind;
        let free = member.writable().map(|drive| drive.space().with_ballast());
        if behind > 0 && free.is_some_and(|free| free < behind + tuning.slack) {
            return Err(Error::Refused(format!(
                "{} has no space for the {} that it lacks; free some, or replace it",
                path.display(),
                size(behind)
            )));
        }
    }
    Ok(())
}

/// The bytes of a member's bad pages, in the segments that can be repaired and that `counts` accepts.
fn bad_bytes(table: &Table, slot: MemberSlot, counts: impl Fn(&SegmentDamage) -> bool) -> u64 {
    let counted = table.damage().iter().filter(|(_, damage)| counts(damage));
    let pages = counted.filter_map(|(id, damage)| {
        let segment = table.get(id).filter(|segment| segment.live > 0 && !segment.damaged)?;
        let column = segment.column_on(slot)?;
        let (runs, synced) = (damage.noted.pages.get(&column)?, segment.synced_pages(column));
        Some(runs.iter().map(|run| run.end.min(synced).saturating_sub(run.start)).sum::<u32>())
    });
    pages.map(u64::from).sum::<u64>() * PAGE as u64
}
