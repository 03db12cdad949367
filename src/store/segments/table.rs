//! The table's entries, and what can be asked of them. The submodules change them.

mod life_cycle;
mod losses;
mod stored;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use super::damage::KnownDamage;
use super::index::{Index, Standing};
use super::totals::{SlotUsage, Totals};
use crate::store::format::{
    Address, Author, Folder, MemberSlot, ScrubHistory, ScrubPosition, Segment, SegmentId,
};
use crate::sync::{Rank, ReadGuard, RwLock, WriteGuard};

/// The [`Table`] under its lock, which the drives' threads take too, to enter the damage they meet.
pub struct SegmentTable(RwLock<Table>);

impl SegmentTable {
    pub fn new(table: Table) -> Self {
        Self(RwLock::new(Rank::Segments, table))
    }

    pub fn view(&self) -> ReadGuard<'_, Table> {
        self.0.read()
    }

    pub fn edit(&self) -> WriteGuard<'_, Table> {
        self.0.write()
    }
}

/// A segment's life is: begun, appended to, closed, emptied of live blocks, marked dead, deleted.
///
/// Invariants, which are asserted in release builds too:
/// - An address is handed out once: ids are never reused, and stripes go only at an open end.
/// - No member has two columns of one segment.
/// - No more bytes are freed than are live, and only a segment without live bytes is deleted.
/// - A column's synced length covers only stripes that exist, and none that was skipped.
/// - A stripe counts as durable only once enough columns are synced to decode it.
pub struct Table {
    segments: BTreeMap<SegmentId, Segment>,
    /// The segments that have no live bytes.
    empty: BTreeSet<SegmentId>,
    totals: Totals,
    index: Index,
    damage: KnownDamage,
    scrub_position: Option<ScrubPosition>,
    scrub_history: ScrubHistory,

    /// This mount, whose epoch and salt new segments get.
    author: Author,
    next_sequence: u32,

    /// The blocks that hold the table as it was when it was last written out whole.
    base: Vec<Address>,
    /// The segments whose entries differ from the base's, or that have gone since.
    changed: BTreeSet<SegmentId>,
    /// How many entries records have carried since the base was written, each as often as it was.
    carried: usize,
    /// The base lies in a segment that is being emptied.
    base_must_move: bool,

    version: u64,
    /// The part of [`Table::revision`] that is not the known damage's.
    own_revision: u64,
    committed_revision: u64,
}

/// Segments that are alike in their class, code and members, in which of their columns are behind,
/// and in being narrow, grouped, damaged, in use or dead. What depends only on those need be asked only of one.
pub struct Group<'a> {
    table: &'a Table,
    ids: &'a BTreeSet<SegmentId>,
}

impl<'a> Group<'a> {
    /// Its segment with the lowest id.
    pub fn first(&self) -> &'a Segment {
        self.segments().next().expect("a group is never empty")
    }

    /// Its segments in the order of their ids.
    pub fn segments(&self) -> impl Iterator<Item = &'a Segment> + use<'a> {
        self.table.entries(self.ids.iter().copied())
    }
}

fn count_visit(_: &&Segment) {
    #[cfg(test)]
    crate::counted::Step::VisitSegment.add(1);
}

impl Table {
    pub fn get(&self, id: SegmentId) -> Option<&Segment> {
        self.segments.get(&id)
    }

    /// Every segment in the order of the ids. Dead ones are included, since their files still exist.
    pub fn all(&self) -> impl Iterator<Item = &Segment> {
        self.segments.values().inspect(count_visit)
    }

    /// The segments that have not been marked dead.
    pub fn alive(&self) -> impl Iterator<Item = &Segment> {
        self.all().filter(|segment| !segment.dead)
    }

    /// Whether any segment that a mount with this epoch began is left.
    pub fn has_epoch(&self, epoch: u32) -> bool {
        let first = self.segments.range(SegmentId { epoch, sequence: 0 }..).next();
        first.is_some_and(|(id, _)| id.epoch == epoch)
    }

    /// The segments that hold live blocks.
    pub fn in_use(&self) -> impl Iterator<Item = &Segment> {
        self.all().filter(|segment| segment.live > 0)
    }

    /// The segments that hold no live block. The next commit deletes them.
    pub fn empty(&self) -> impl Iterator<Item = &Segment> {
        self.entries(self.empty.iter().copied())
    }

    /// All segments in their groups, which come in no particular order.
    pub fn groups(&self) -> impl Iterator<Item = Group<'_>> {
        self.index.groups().map(|ids| Group { table: self, ids })
    }

    /// The groups of the segments that hold live blocks.
    pub fn groups_in_use(&self) -> impl Iterator<Item = Group<'_>> {
        self.groups().filter(|group| group.first().live > 0)
    }

    /// The segments of every group whose first is `wanted`, in the order of the ids.
    pub fn in_groups(&self, wanted: impl Fn(&Segment) -> bool) -> Vec<&Segment> {
        let groups = self.groups().filter(|group| wanted(group.first()));
        let mut segments: Vec<_> = groups.flat_map(|group| group.segments()).collect();
        segments.sort_by_key(|segment| segment.id);
        segments
    }

    /// A number that rises whenever a segment joins or leaves a group.
    pub fn groups_version(&self) -> u64 {
        self.index.groups_version()
    }

    /// The segments in use of which at least this fraction is dead, in no particular order.
    pub fn sparse(&self, fraction: f64) -> impl Iterator<Item = &Segment> {
        let about = self.entries(self.index.sparse(fraction));
        about.filter(move |segment| segment.dead_fraction() >= fraction)
    }

    /// The closed segments that are not dead, and shorter than both `len` and 128 positions.
    pub fn shorter_than(&self, len: u32) -> impl Iterator<Item = &Segment> {
        self.entries(self.index.shorter_than(len))
    }

    /// The segments whose files lie in a folder.
    pub fn in_folder(&self, folder: Folder) -> impl Iterator<Item = &Segment> {
        let first_from = |epoch| {
            let mut later = self.segments.range(SegmentId { epoch, sequence: 0 }..);
            later.next().map(|(id, _)| id.epoch)
        };
        let epochs = std::iter::successors(first_from(0), move |e| first_from(e.checked_add(1)?));
        let entries = epochs.flat_map(move |epoch| self.segments.range(folder.ids(epoch)));
        entries.map(|(_, segment)| segment).inspect(count_visit)
    }

    fn entries(&self, ids: impl Iterator<Item = SegmentId>) -> impl Iterator<Item = &Segment> {
        ids.filter_map(|id| self.get(id)).inspect(count_visit)
    }

    /// Whether a segment has been deleted or marked dead.
    pub fn is_gone(&self, id: SegmentId) -> bool {
        self.get(id).is_none_or(|segment| segment.dead)
    }

    /// The id of the next segment to be begun. Every segment so far has a lower one.
    pub fn next_id(&self) -> SegmentId {
        SegmentId { epoch: self.author.epoch, sequence: self.next_sequence }
    }

    /// The blocks that hold the table as it was when it was last written out whole.
    pub fn base(&self) -> &[Address] {
        &self.base
    }

    pub fn usage(&self, slot: MemberSlot) -> SlotUsage {
        self.totals.of(slot)
    }

    /// See [`Totals::file_data`].
    pub fn file_data(&self) -> u64 {
        self.totals.file_data()
    }

    /// The most live bytes that any segment has held since the pool was opened.
    pub fn largest(&self) -> u64 {
        self.totals.largest()
    }

    pub fn damage(&self) -> &KnownDamage {
        &self.damage
    }

    pub fn damage_mut(&mut self) -> &mut KnownDamage {
        &mut self.damage
    }

    /// A number that rises with every change of an entry.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// A number that rises with each change that needs a commit although no file has changed: what
    /// is learnt of damage and repairs, a scrub's progress, and a request to move the base.
    fn revision(&self) -> u64 {
        self.own_revision + self.damage.revision()
    }

    /// Whether the table has something to commit, other than blocks appended and freed.
    pub fn needs_commit(&self) -> bool {
        self.revision() > self.committed_revision || !self.empty.is_empty()
    }

    /// Whether a segment's columns may be rebuilt now.
    ///
    /// A lowered synced length must be committed first. Otherwise a crash could leave a file that
    /// is half rebuilt, under a record that calls all of it synced.
    pub fn may_rebuild(&self, segment: &Segment) -> bool {
        segment.is_at_rest() && segment.last_lowered <= self.committed_revision
    }

    fn insert(&mut self, segment: Segment) {
        self.changed.insert(segment.id);
        self.insert_unchanged(segment);
    }

    /// Adds an entry that the next record need not carry.
    fn insert_unchanged(&mut self, segment: Segment) {
        let id = segment.id;
        self.remove(id);
        self.totals.add(&segment);
        self.index.refile(&segment, None, Some(Standing::of(&segment)));
        self.empty.extend((segment.live == 0).then_some(id));
        self.segments.insert(id, segment);
    }

    /// Changes an entry, if it is there. Every change goes through here, to keep the totals and the
    /// index right.
    fn update(&mut self, id: SegmentId, change: impl FnOnce(&mut Segment)) {
        let Some(segment) = self.segments.get_mut(&id) else {
            return;
        };
        let before = Standing::of(segment);
        self.totals.subtract(segment);
        change(segment);
        self.totals.add(segment);
        self.index.refile(segment, Some(before), Some(Standing::of(segment)));

        self.version += 1;
        self.changed.insert(id);
        if segment.live == 0 {
            self.empty.insert(id);
        } else {
            self.empty.remove(&id);
        }
    }

    fn remove(&mut self, id: SegmentId) -> Option<Segment> {
        self.version += 1;
        self.empty.remove(&id);
        self.segments.remove(&id).inspect(|segment| {
            self.totals.subtract(segment);
            self.index.refile(segment, Some(Standing::of(segment)), None);
        })
    }
}

/// Panics unless `blocks` are exactly what the table counts as live, and its totals and index
/// are right.
#[cfg(test)]
pub fn audit(table: &Table, mut blocks: Vec<Address>) {
    blocks.extend(&table.base);
    blocks.sort();
    for pair in blocks.windows(2) {
        let together = (pair[0].segment, pair[0].stripe) == (pair[1].segment, pair[1].stripe);
        assert!(!together || pair[0].offset + pair[0].len <= pair[1].offset, "{pair:?} overlap");
    }

    let mut totals = Totals::default();
    table.all().for_each(|segment| totals.add(segment));
    let mut slots = (0..=crate::store::format::MOST_DRIVES as u32).map(MemberSlot);
    assert!(slots.all(|slot| totals.of(slot) == table.usage(slot)));
    assert_eq!(totals.file_data(), table.file_data());

    let mut index = Index::default();
    table.all().for_each(|segment| index.refile(segment, None, Some(Standing::of(segment))));
    assert!(index.is_same_as(&table.index));

    let mut live = BTreeMap::new();
    for block in blocks {
        *live.entry(block.segment).or_insert(0) += u64::from(block.len);
    }
    assert_eq!(live, table.in_use().map(|segment| (segment.id, segment.live)).collect());
}
