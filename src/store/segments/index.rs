//! Finding the few segments that matter to a question, without a pass over all of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::store::format::{Class, MemberSlot, Segment, SegmentId};

/// A closed segment of fewer positions than this is *short*.
const SHORT_LEN: u32 = 128;

/// Invariant: each segment of the table is entered under its present [`Standing`], and no group is
/// empty.
#[derive(Default)]
pub(super) struct Index {
    groups: BTreeMap<GroupKey, BTreeSet<SegmentId>>,
    groups_version: u64,
    /// The segments in use, by the percentage of them that is dead.
    by_dead_percent: BTreeSet<(u8, SegmentId)>,
    /// The short segments that are not dead, by their length.
    short: BTreeSet<(u32, SegmentId)>,
}

/// What the segments of a group have in common. However large a pool is, it has few groups, unless
/// it has many more drives than a stripe has columns.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct GroupKey {
    condition: Condition,
    /// The address of the layout, which stays in memory as long as any segment has it.
    layout: usize,
    is_tree: bool,
    narrow: bool,
    grouped: bool,
    slots: Vec<MemberSlot>,
}

/// The part of a [`GroupKey`] that changes during a segment's life.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Condition {
    /// The columns that are behind, one bit for each.
    behind: u64,
    damaged: bool,
    in_use: bool,
    dead: bool,
}

/// All that decides where in the index a segment is entered, as far as that can change.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    condition: Condition,
    dead_percent: Option<u8>,
    short_len: Option<u32>,
}

impl Standing {
    pub fn of(segment: &Segment) -> Self {
        let behind = (0..segment.columns.len()).filter(|&column| segment.is_behind(column));
        let in_use = segment.live > 0;
        let is_short = !segment.open && !segment.dead && segment.len < SHORT_LEN;
        Self {
            condition: Condition {
                behind: behind.fold(0, |bits, column| bits | 1 << column),
                damaged: segment.damaged,
                in_use,
                dead: segment.dead,
            },
            dead_percent: in_use.then(|| percent(segment.dead_fraction())),
            short_len: is_short.then_some(segment.len),
        }
    }
}

impl GroupKey {
    fn new(segment: &Segment, condition: Condition) -> Self {
        Self {
            condition,
            layout: Arc::as_ptr(&segment.layout).addr(),
            is_tree: segment.class == Class::Tree,
            narrow: segment.narrow,
            grouped: segment.grouped,
            slots: segment.columns.iter().map(|column| column.slot).collect(),
        }
    }
}

fn percent(fraction: f64) -> u8 {
    (fraction * 100.0) as u8
}

impl Index {
    /// The ids in each group. The groups come in no particular order.
    pub fn groups(&self) -> impl Iterator<Item = &BTreeSet<SegmentId>> {
        self.groups.values()
    }

    /// A number that rises whenever a segment joins or leaves a group.
    pub fn groups_version(&self) -> u64 {
        self.groups_version
    }

    /// The segments in use of which about this fraction is dead, or more.
    pub fn sparse(&self, fraction: f64) -> impl Iterator<Item = SegmentId> {
        self.by_dead_percent.range((percent(fraction), SegmentId::default())..).map(|&(_, id)| id)
    }

    pub fn shorter_than(&self, len: u32) -> impl Iterator<Item = SegmentId> {
        self.short.range(..(len, SegmentId::default())).map(|&(_, id)| id)
    }

    /// Moves a segment from where it stood to where it stands. `None` is outside the table.
    pub fn refile(&mut self, segment: &Segment, from: Option<Standing>, to: Option<Standing>) {
        let (id, standings) = (segment.id, [from, to]);

        let [from, to] = standings.map(|standing| Some(standing?.condition));
        if from != to {
            self.groups_version += 1;
            from.inspect(|&from| self.leave_group(GroupKey::new(segment, from), id));
            if let Some(to) = to {
                self.groups.entry(GroupKey::new(segment, to)).or_default().insert(id);
            }
        }

        let [from, to] = standings.map(|standing| Some((standing?.dead_percent?, id)));
        replace(&mut self.by_dead_percent, from, to);
        let [from, to] = standings.map(|standing| Some((standing?.short_len?, id)));
        replace(&mut self.short, from, to);
    }

    fn leave_group(&mut self, key: GroupKey, id: SegmentId) {
        let ids = self.groups.get_mut(&key).expect("a segment is missing from its group");
        ids.remove(&id);
        if ids.is_empty() {
            self.groups.remove(&key);
        }
    }

    /// Whether two indexes have the same entries.
    #[cfg(test)]
    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.groups == other.groups && self.short == other.short)
            && self.by_dead_percent == other.by_dead_percent
    }
}

fn replace<T: Ord>(set: &mut BTreeSet<T>, old: Option<T>, new: Option<T>) {
    if old != new {
        old.map(|old| set.remove(&old));
        set.extend(new);
    }
}
