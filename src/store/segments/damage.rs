//! The damage that reads have met and that has not been repaired yet.
//!
//! A *bad page* is one that a column should have and does not give. It is counted against its drive
//! once, and it lowers the margin until it has been read again and found right.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::store::format::{NotedDamage, SegmentId};

/// The most runs of bad pages that are kept for one column. Beyond that the closest runs are
/// joined, so that the sound pages between them count as bad.
const MOST_RUNS: usize = 16;

/// Invariants: a segment with nothing wrong has no entry, and a column's runs are sorted, apart
/// from each other, and not empty.
#[derive(Default)]
pub struct KnownDamage {
    segments: BTreeMap<SegmentId, SegmentDamage>,
    version: u64,
    revision: u64,
    scheduled: u64,
    /// How many segments have a repair due.
    due: usize,
}

/// What is known to be wrong with one segment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SegmentDamage {
    /// The part that commit records keep.
    pub noted: NotedDamage,
    /// A page was still bad after it had been written again, so the data has to move elsewhere.
    pub must_move: bool,
    pub repair: Option<DueRepair>,
}

/// A part of a segment that is waiting to be verified and repaired.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DueRepair {
    pub positions: Range<u32>,
    /// Tells this request from a later one for the same positions.
    number: u64,
}

impl SegmentDamage {
    /// The columns with bad pages, one bit for each.
    pub fn columns(&self) -> u64 {
        self.noted.pages.keys().fold(0, |bits, column| bits | 1 << column)
    }
}

impl KnownDamage {
    /// A number that rises with every change.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// A number that rises with every change that a commit record should keep.
    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    /// How many times a repair has been scheduled.
    pub fn scheduled(&self) -> u64 {
        self.scheduled
    }

    pub fn is_any_repair_due(&self) -> bool {
        self.due > 0
    }

    pub fn of(&self, id: SegmentId) -> Option<&SegmentDamage> {
        self.segments.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (SegmentId, &SegmentDamage)> {
        self.segments.iter().map(|(&id, damage)| (id, damage))
    }

    /// Returns whether any of the pages was not known to be bad.
    pub fn add(&mut self, id: SegmentId, column: usize, pages: &[Range<u32>]) -> bool {
        self.change(id, |damage| {
            let runs = damage.noted.pages.entry(column).or_default();
            runs.extend(pages.iter().filter(|run| !run.is_empty()).cloned());
            merge(runs);
        })
    }

    /// Notes that some pages have been read and found right.
    pub fn clear(&mut self, id: SegmentId, column: usize, pages: &Range<u32>) {
        if !self.segments.contains_key(&id) {
            return;
        }
        self.change(id, |damage| {
            let runs = damage.noted.pages.entry(column).or_default();
            let outside = |run: &Range<u32>| {
                [run.start..run.end.min(pages.start), run.start.max(pages.end)..run.end]
            };
            *runs = runs.iter().flat_map(outside).filter(|run| !run.is_empty()).collect();
            merge(runs);
        });
    }

    /// Has upkeep verify these positions, with any that are due already. For an empty range it
    /// checks only that the segment's files are there.
    pub fn schedule_repair(&mut self, id: SegmentId, positions: Range<u32>) {
        self.scheduled += 1;
        let number = self.scheduled;
        self.change(id, |damage| {
            let earlier = damage.repair.take().map_or(positions.clone(), |due| due.positions);
            let positions = earlier.start.min(positions.start)..earlier.end.max(positions.end);
            damage.repair = Some(DueRepair { positions, number });
        });
    }

    /// Notes that a repair has been tried. It stays due if more was scheduled since it began.
    pub fn finish_repair(&mut self, id: SegmentId, tried: &DueRepair) {
        self.change(id, |damage| _ = damage.repair.take_if(|now| now == tried));
    }

    /// Notes that writing a bad page again did not help.
    pub fn set_must_move(&mut self, id: SegmentId) {
        self.change(id, |damage| damage.must_move = true);
    }

    pub(super) fn set_unproven(&mut self, id: SegmentId, unproven: bool) {
        self.change(id, |damage| damage.noted.unproven = unproven);
    }

    /// Drops the entry of a deleted segment. That takes no commit, since what the notes say of a
    /// segment that is gone is ignored.
    pub(super) fn forget(&mut self, id: SegmentId) {
        if let Some(damage) = self.segments.remove(&id) {
            self.due -= usize::from(damage.repair.is_some());
            self.version += 1;
        }
    }

    /// Returns whether the change made any difference.
    fn change(&mut self, id: SegmentId, change: impl FnOnce(&mut SegmentDamage)) -> bool {
        let before = self.segments.remove(&id).unwrap_or_default();
        let mut after = before.clone();
        change(&mut after);
        after.noted.pages.retain(|_, runs| !runs.is_empty());
        after.must_move &= !after.noted.pages.is_empty();

        let is_changed = after != before;
        self.version += u64::from(is_changed);
        self.revision += u64::from(after.noted != before.noted);
        self.due += usize::from(after.repair.is_some());
        self.due -= usize::from(before.repair.is_some());
        if after != SegmentDamage::default() {
            self.segments.insert(id, after);
        }
        is_changed
    }
}

/// Groups rising page numbers into runs of consecutive ones.
pub fn runs(pages: impl IntoIterator<Item = u32>) -> Vec<Range<u32>> {
    let mut runs: Vec<Range<u32>> = Vec::new();
    for page in pages {
        match runs.last_mut().filter(|run| run.end == page) {
            Some(run) => run.end += 1,
            None => runs.push(page..page + 1),
        }
    }
    runs
}

/// Sorts runs and joins those that touch, and then the closest ones until there are few enough.
fn merge(runs: &mut Vec<Range<u32>>) {
    runs.sort_unstable_by_key(|run| run.start);
    runs.dedup_by(|next, run| {
        let touches = next.start <= run.end;
        if touches {
            run.end = run.end.max(next.end);
        }
        touches
    });

    while runs.len() > MOST_RUNS
        && let Some(later) = (1..runs.len()).min_by_key(|&i| runs[i].start - runs[i - 1].end)
    {
        runs[later - 1].end = runs.remove(later).end;
    }
}

#[test]
fn a_bad_page_is_new_once_and_stays_known_until_it_is_cleared() {
    let (mut damage, id) = (KnownDamage::default(), SegmentId::default());
    let scattered = runs((2..100).map(|n| n * n));
    assert!(damage.add(id, 3, &scattered));
    assert!(!damage.add(id, 3, &scattered[40..50]));
    assert_eq!(damage.of(id).unwrap().noted.pages[&3].len(), MOST_RUNS);

    damage.clear(id, 3, &(0..99 * 99));
    assert_eq!(damage.of(id).unwrap().columns(), 1 << 3);
    damage.clear(id, 3, &scattered[97]);
    assert_eq!(damage.of(id), None);
}
