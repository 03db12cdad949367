//! The damage that reads have met and that has not been mended yet.
//!
//! A flaw is a run of pages that a column should have and does not. It lowers the margin, and is
//! charged to its drive once, until the pages have been seen to be right again.

use std::collections::BTreeMap;
use std::ops::Range;

use super::address::SegmentId;

/// A column's flaws are merged, with the sound pages between them, rather than exceed this many.
const MOST_RUNS: usize = 16;

#[derive(Default)]
pub struct Flaws {
    segments: BTreeMap<SegmentId, Known>,
    /// Rises with every change.
    version: u64,
    /// Rises whenever a repair becomes due.
    scheduled: u64,
    /// How many segments have a repair due.
    due: usize,
}

/// What is known to be wrong with one segment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Known {
    /// By column, its bad pages in rising order.
    pub pages: BTreeMap<usize, Vec<Range<u32>>>,
    /// It has a stripe that could not be repaired, but only while some drive went unheard.
    pub unproven: bool,
    /// A page was still bad after it had been written again, so the data has to move.
    pub unfit: bool,
    pub due: Option<Due>,
}

/// A part of a segment that is waiting to be verified and repaired.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Due {
    pub positions: Range<u32>,
    /// Tells it from a later request for the same positions.
    number: u64,
}

impl Known {
    /// The columns with bad pages, as bits.
    pub fn columns(&self) -> u64 {
        self.pages.keys().fold(0, |bits, column| bits | 1 << column)
    }
}

impl Flaws {
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn scheduled(&self) -> u64 {
        self.scheduled
    }

    pub fn is_any_due(&self) -> bool {
        self.due > 0
    }

    pub fn of(&self, id: SegmentId) -> Option<&Known> {
        self.segments.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (SegmentId, &Known)> {
        self.segments.iter().map(|(&id, known)| (id, known))
    }

    /// Changes what is known of a segment. Returns whether that made any difference.
    pub fn change(&mut self, id: SegmentId, change: impl FnOnce(&mut Known)) -> bool {
        let before = self.segments.remove(&id).unwrap_or_default();
        let mut known = before.clone();
        change(&mut known);
        known.pages.retain(|_, runs| !runs.is_empty());
        known.unfit &= !known.pages.is_empty();

        let is_changed = known != before;
        self.due = self.due + usize::from(known.due.is_some()) - usize::from(before.due.is_some());
        self.version += u64::from(is_changed);
        if known != Known::default() {
            self.segments.insert(id, known);
        }
        is_changed
    }

    /// Returns whether any of the pages was not known to be bad.
    pub fn add(&mut self, id: SegmentId, column: usize, pages: &[Range<u32>]) -> bool {
        self.change(id, |known| {
            let runs = known.pages.entry(column).or_default();
            runs.extend(pages.iter().filter(|run| !run.is_empty()).cloned());
            merge(runs);
        })
    }

    /// Notes that pages are right again.
    pub fn clear(&mut self, id: SegmentId, column: usize, pages: &Range<u32>) -> bool {
        self.segments.contains_key(&id)
            && self.change(id, |known| {
                let runs = known.pages.entry(column).or_default();
                let outside = |run: &Range<u32>| {
                    [run.start..run.end.min(pages.start), run.start.max(pages.end)..run.end]
                };
                *runs = runs.iter().flat_map(outside).filter(|run| !run.is_empty()).collect();
                merge(runs);
            })
    }

    pub fn schedule(&mut self, id: SegmentId, positions: Range<u32>) {
        self.scheduled += 1;
        let number = self.scheduled;
        self.change(id, |known| {
            let earlier = known.due.take().map_or(positions.clone(), |due| due.positions);
            let positions = earlier.start.min(positions.start)..earlier.end.max(positions.end);
            known.due = Some(Due { positions, number });
        });
    }

    /// Notes that a repair has been tried, unless more has become due since it began.
    pub fn tried(&mut self, id: SegmentId, due: &Due) {
        self.change(id, |known| _ = known.due.take_if(|now| now == due));
    }

    pub fn forget(&mut self, id: SegmentId) {
        self.change(id, |known| *known = Known::default());
    }
}

/// The runs that some rising page numbers form.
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
fn a_flaw_is_new_once_and_stays_known_until_all_of_it_is_cleared() {
    let (mut flaws, id) = (Flaws::default(), SegmentId::default());
    let scattered = runs((2..100).map(|n| n * n));
    assert!(flaws.add(id, 3, &scattered));
    assert!(!flaws.add(id, 3, &scattered[40..50]));
    assert_eq!(flaws.of(id).unwrap().pages[&3].len(), MOST_RUNS);

    flaws.clear(id, 3, &(0..99 * 99));
    assert_eq!(flaws.of(id).unwrap().columns(), 1 << 3);
    flaws.clear(id, 3, &scattered[97]);
    assert_eq!(flaws.of(id), None);
}
