//! Which segments have to move, because they are not on the drives or in the code that they should be.

use std::sync::Arc;

use crate::store::format::{Class, FileLayout, Layout, MemberSlot, Policy, PoolSettings, Segment};
use crate::store::members::{Member, Roster};
use crate::store::segments::{DueSegment, Table};
use crate::store::space::{Allocator, Codes};

/// The segments on members that are draining, those that were written narrow and can be wider now,
/// and those that an unfinished recode or rebalance is to move.
pub fn to_restripe(roster: &Roster, table: &Table, allocator: &Allocator) -> Vec<DueSegment> {
    let map = allocator.map(roster, table);
    let width = |layout: Option<Arc<Layout>>| layout.map_or(0, |layout| layout.width());
    let goal = Goal {
        settings: roster.settings(),
        codes: allocator.codes(),
        draining: roster
            .members()
            .filter(|member| member.is_draining())
            .map(Member::slot)
            .collect(),
        next_widths: [Class::Data, Class::Tree].map(|class| width(map.next_layout(class))),
        widest: width(map.widest_layout()),
        takers_of_tree: (map.slots_with_space(Class::Tree).into_iter())
            .filter(|&slot| roster.writable(slot).is_some())
            .collect(),
        all_present: roster.absent().next().is_none(),
    };

    // Within a group, only a segment's being newer than a recode or rebalance can excuse it.
    let misplaced = table
        .groups_in_use()
        .flat_map(|group| group.segments().take_while(|segment| goal.is_missed_by(segment)));
    let mut due: Vec<_> = misplaced.map(|segment| DueSegment::new(segment, segment.live)).collect();
    due.sort_by_key(|segment| segment.id);
    due
}

/// What segments should be like, worked out once for a pass over the table.
struct Goal<'a> {
    settings: &'a PoolSettings,
    codes: &'a Codes,
    draining: Vec<MemberSlot>,
    /// By class, the width of a segment begun now.
    next_widths: [usize; 2],
    /// The width of a data segment if every drive were present and had space.
    widest: usize,
    /// The staying members that are present, and have space for the tree.
    takers_of_tree: Vec<MemberSlot>,
    all_present: bool,
}

impl Goal<'_> {
    fn is_missed_by(&self, segment: &Segment) -> bool {
        let code = &segment.layout.code;
        let could_be_wider = code.width() < self.next_widths[segment.class as usize];
        let is_on_draining =
            segment.columns.iter().any(|column| self.draining.contains(&column.slot));
        let is_whole = self.settings.file_layout == FileLayout::Whole;
        // In the layout `whole`, each drive that can take a copy of the tree needs one.
        let lacks_copy = is_whole
            && segment.class == Class::Tree
            && self.takers_of_tree.iter().any(|&slot| segment.column_on(slot).is_none());
        if is_on_draining || lacks_copy || (segment.narrow && could_be_wider && self.all_present) {
            return true;
        }

        let Some(restripe) = self.settings.restripe.filter(|goal| segment.id < goal.before) else {
            return false;
        };
        match &self.settings.policy {
            _ if segment.class == Class::Tree || restripe.converts => true,
            _ if segment.grouped && !is_whole => true,
            Policy::Fixed(wanted) => restripe.level || wanted != code,
            // It moves even if it cannot be wider yet, since that frees space on the full drives.
            Policy::Auto { .. } if restripe.level && code.width() < self.widest => true,
            &Policy::Auto { tolerate } => {
                let proper =
                    (code.width() > tolerate).then(|| self.codes.auto(code.width(), tolerate));
                could_be_wider || proper.flatten().is_none_or(|proper| proper.code != *code)
            }
        }
    }
}
