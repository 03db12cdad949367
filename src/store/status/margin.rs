//! The margin: how many more drives can go with nothing lost, counted from what is really on them.

use crate::store::format::Segment;
use crate::store::members::{Availability, Member, Roster};
use crate::store::repair::PoolVersion;
use crate::store::segments::Table;
use crate::sync::Mutex;

#[derive(Default)]
pub(super) struct Margin {
    of_columns: Mutex<Option<Counted>>,
}

/// What the incomplete columns left of the margin when they were last counted. While a drive is being
/// replaced, that takes a pass over the segments that the new one lacks.
struct Counted {
    version: PoolVersion,
    groups_version: u64,
    margin: i32,
}

impl Margin {
    /// It is negative once some data cannot be read.
    pub fn count(&self, roster: &Roster, table: &Table) -> i32 {
        let (version, drives) = (PoolVersion::of(roster, table), Availability::new(roster));
        let spare = |segment: &Segment, with_bad_pages: u64| {
            let lacking = drives.incomplete_columns(segment) | with_bad_pages;
            segment.layout.code.tolerate() as i32 - lacking.count_ones() as i32
        };

        let groups_version = table.groups_version();
        let still_holds = |then: &&Counted| {
            then.groups_version == groups_version && then.version.has_same_drives(&version)
        };
        let known = self.of_columns.lock().as_ref().filter(still_holds).map(|then| then.margin);
        let of_columns = known.unwrap_or_else(|| {
            // Even an empty pool needs enough drives to be opened.
            let to_open = roster.policy().tolerate() as i32 - drives.absent_count() as i32;
            let unlike = table.groups_in_use().flat_map(|group| {
                let may_differ = drives.may_have_stand_in(group.first());
                group.segments().take(if may_differ { usize::MAX } else { 1 })
            });
            let margins = unlike.map(|s| if s.damaged { -1 } else { spare(s, 0) });
            margins.fold(to_open, i32::min)
        });
        *self.of_columns.lock() = Some(Counted { version, groups_version, margin: of_columns });

        // Bad pages in different columns seldom share a stripe. So they use up the margin, but do
        // not show that anything is lost.
        let of_bad_pages = table.damage().iter().filter_map(|(id, damage)| {
            let segment = table.get(id).filter(|segment| segment.live > 0)?;
            Some(spare(segment, damage.columns()).max(0))
        });
        #[cfg(test)]
        let of_bad_pages =
            of_bad_pages.filter(|_| !crate::planted::Bug::IgnoreKnownDamage.is_planted());

        // The last record may carry data of its own, so one of the drives that have it must stay.
        let copies = roster.members().filter(|m| m.is_current() && m.writable().is_some()).count();
        of_bad_pages.fold(of_columns, i32::min).min(copies.saturating_sub(1) as i32)
    }
}

/// Whether every drive is there, and `margin` is all that the codes of the segments can give.
pub(super) fn is_intact(roster: &Roster, table: &Table, margin: i32) -> bool {
    let tolerances = table.groups_in_use().map(|group| group.first().layout.code.tolerate());
    let weakest = tolerances.fold(roster.policy().tolerate(), usize::min);
    let lacks_nothing = |member: &Member| {
        member.writable().is_some()
            && (table.usage(member.slot()).behind == 0
                || member.replaced_drive().is_some_and(|old| old.is_writable()))
    };
    let has_bad_pages = table.damage().iter().any(|(id, damage)| {
        damage.columns() != 0 && table.get(id).is_some_and(|segment| segment.live > 0)
    });
    margin >= weakest as i32 && roster.members().all(lacks_nothing) && !has_bad_pages
}
