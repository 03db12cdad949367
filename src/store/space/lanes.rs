//! Giving lanes to drives, when a stripe is filled from one queue for each.
//!
//! Every column of a stripe takes its space, whether or not its lane has data. So a queue that runs dry
//! before the others leaves *padding*, which is dead space from the start.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::map::{Candidate, Placement, SpaceMap};
use super::share::SEGMENTS_IN_RESERVE;
use crate::drive::PAGE;
use crate::store::format::{Class, Layout, MemberSlot, Policy, SegmentId};
use crate::store::segments::NewSegment;

/// How many bytes are still to go into each drive's lanes.
pub type Backlogs = BTreeMap<MemberSlot, u64>;

pub struct LanePlacer<'a> {
    map: &'a SpaceMap<'a>,
}

/// The drives that files can be moved onto, as they will be once the old copies have gone.
pub struct Homes {
    /// The bytes of files that each drive's lanes can take.
    pub room: BTreeMap<MemberSlot, u64>,
    /// What a full stripe holds. [`Homes::padding`] may be too low by about this much.
    pub stripe: u64,
    /// The bytes of columns that each can take.
    free: Vec<u64>,
    policy: Policy,
    /// The code that a segment on all of them gets.
    layout: Arc<Layout>,
}

impl<'a> LanePlacer<'a> {
    pub fn new(map: &'a SpaceMap<'a>) -> Self {
        Self { map }
    }

    /// Places a grouped segment on present drives. The longest backlog gets the widest lane, and
    /// columns without a lane go to the emptiest of the other drives.
    pub fn place(&self, backlogs: &Backlogs) -> Option<Placement> {
        let mut drives = self.map.placeable(Class::Data);
        drives.retain(Candidate::takes_writes);
        let layout = self.layout_for(drives.len())?;
        let mut columns: Vec<_> = (0..layout.width()).collect();
        columns.sort_by_key(|&column| Reverse(layout.lanes[column].len()));

        let mut chosen = BTreeMap::new();
        for column in columns {
            let has_lane = !layout.lanes[column].is_empty();
            let backlog = |drive: &Candidate| backlogs.get(&drive.share.slot).filter(|_| has_lane);
            drives.sort_by_key(|drive| (backlog(drive).copied().unwrap_or(0), drive.usable));
            chosen.insert(column, drives.pop()?.share);
        }

        let slots = chosen.values().map(|share| share.slot).collect();
        Some(Placement {
            column_bytes: chosen.values().map(|share| share.column).min()?,
            segment: NewSegment { class: Class::Data, layout, slots, narrow: false, grouped: true },
            absent_columns: 0,
        })
    }

    /// Whether another stripe with this code and these drives would leave more padding in the end
    /// than a stripe of a new segment would. That is how the drives come to take turns at parity.
    pub fn is_turn_due(&self, layout: &Layout, slots: &[MemberSlot], backlogs: &Backlogs) -> bool {
        let Some(Placement { segment: best, .. }) = self.place(backlogs) else { return false };
        let stripe = f64::from(self.map.tuning.stripe_pages) * PAGE as f64;
        let height_after = |layout: &Layout, slots: &[MemberSlot]| {
            let taken = |slot| slots.iter().position(|it| it == slot).map(|c| layout.lane_share(c));
            let left = backlogs.iter().map(|(slot, &bytes)| {
                (bytes as f64 - stripe * taken(slot).unwrap_or(0.0)).max(0.0)
            });
            height_for(&best.layout, left.collect())
        };
        height_after(layout, slots) > height_after(&best.layout, &best.slots) + 1.0
    }

    /// `leaving` has the bytes that are to be moved out of each segment. `None` if too few drives are there.
    pub fn homes(&self, leaving: &BTreeMap<SegmentId, u64>) -> Option<Homes> {
        let mut freed = BTreeMap::<MemberSlot, u64>::new();
        for (segment, &bytes) in
            leaving.iter().filter_map(|(&id, n)| Some((self.map.table.get(id)?, n)))
        {
            let part = (bytes as f64 / segment.live.max(1) as f64).min(1.0);
            for (index, column) in segment.columns.iter().enumerate() {
                *freed.entry(column.slot).or_default() +=
                    (segment.full_bytes(index) as f64 * part) as u64;
            }
        }

        let drives = self.map.candidates(|share| freed.get(&share.slot).copied().unwrap_or(0));
        let free = drives.iter().filter(|drive| drive.share.is_present).map(
            |Candidate { share, usable }| {
                let reserve = share.full_ballast.max(SEGMENTS_IN_RESERVE * share.column);
                (usable.saturating_sub(reserve), share.slot)
            },
        );
        let mut free: Vec<_> = free.filter(|&(bytes, _)| bytes > 0).collect();
        free.sort_unstable();

        // Each band of free space is coded across the drives that reach it, which share its lanes evenly.
        let (mut room, mut level, mut lane_bytes) = (BTreeMap::new(), 0, 0.0);
        for (index, &(bytes, slot)) in free.iter().enumerate() {
            let layout = self.layout_for(free.len() - index);
            let share = layout.map_or(0.0, |it| it.columns_of_data() / it.width() as f64);
            lane_bytes += (bytes - std::mem::replace(&mut level, bytes)) as f64 * share;
            room.insert(slot, lane_bytes as u64);
        }
        let layout = self.layout_for(free.len())?;
        Some(Homes {
            room,
            stripe: layout.full_capacity(self.map.tuning.stripe_pages) as u64,
            layout,
            free: free.into_iter().map(|(bytes, _)| bytes).collect(),
            policy: self.map.roster.policy().clone(),
        })
    }

    /// The code for so many drives, if they are enough for one.
    fn layout_for(&self, drives: usize) -> Option<Arc<Layout>> {
        let layout = self.map.codes.choose(self.map.roster.settings(), Class::Data, drives);
        layout.filter(|layout| layout.width() <= drives)
    }
}

impl Homes {
    /// About how many bytes of padding it takes to write these backlogs.
    pub fn padding(&self, backlogs: &Backlogs) -> u64 {
        let height = height_for(&self.layout, backlogs.values().map(|&it| it as f64).collect());
        // A drive that fills up on the way takes no part in the later segments.
        let in_bands = self.free.iter().map(|&free| free.min(height as u64)).collect();
        let in_bands = super::capacity::capacity(&self.policy, in_bands);
        let held = in_bands.min((height * self.layout.columns_of_data()) as u64);
        held.saturating_sub(backlogs.values().sum())
    }
}

/// How many bytes of its tallest column a code needs for some backlogs, if the drives can change
/// columns at will. No group of the longest can go faster than as many of the widest lanes take it.
fn height_for(layout: &Layout, mut backlogs: Vec<f64>) -> f64 {
    let mut shares: Vec<_> = (0..layout.width()).map(|column| layout.lane_share(column)).collect();
    shares.sort_unstable_by(|a, b| b.total_cmp(a));
    backlogs.sort_unstable_by(|a, b| b.total_cmp(a));

    let (mut bytes, mut share, mut height) = (0.0, 0.0, 0.0f64);
    for (index, backlog) in backlogs.iter().enumerate() {
        (bytes, share) = (bytes + backlog, share + shares.get(index).unwrap_or(&0.0));
        height = height.max(bytes / share);
    }
    height
}

#[cfg(test)]
mod tests {
    use peelfs::code::Code;

    use super::*;
    use crate::store::format::{FileLayout, WIDEST_CODE};

    fn layout(spec: &str) -> Arc<Layout> {
        Layout::new(Arc::new(Code::from_spec(spec, None).unwrap()))
    }

    #[test]
    fn the_longest_backlog_or_the_sum_of_all_decides_the_height() {
        let height = |spec, backlogs: &[f64]| {
            let in_pages = height_for(&layout(spec), backlogs.to_vec());
            (in_pages * 4080.0 / 4096.0).round()
        };
        assert_eq!(height("bcode:n=6", &[200.0; 6]), 300.0);
        assert_eq!(height("bcode:n=6", &[10.0, 200.0]), 300.0);
        assert_eq!(height("parity:n=3", &[200.0; 3]), 300.0);
        assert_eq!(height("parity:n=3", &[10.0, 200.0, 10.0]), 200.0);
        assert_eq!(height("mirror:n=2", &[10.0, 200.0]), 210.0);
    }

    #[test]
    fn every_automatic_code_has_all_of_its_data_in_lanes() {
        for width in 2..=WIDEST_CODE {
            for tolerate in [1, 2, 3, 4, width - 2, width - 1] {
                let is_quick = tolerate <= 2 || width - tolerate.min(width) <= 16;
                let Some(Ok(code)) = is_quick.then(|| Code::auto(width, tolerate)) else {
                    continue;
                };
                assert_eq!(FileLayout::Whole.check(&Policy::Fixed(Arc::new(code)), width), Ok(()));
            }
        }
    }

    #[test]
    fn a_code_with_fragments_that_no_drive_has_plain_is_refused() {
        let policy = Policy::Fixed(layout("glued:nodes=9").code.clone());
        assert!(FileLayout::Whole.check(&policy, 4).unwrap_err().contains("of its 8 fragments"));
        assert_eq!(FileLayout::Striped.check(&policy, 4), Ok(()));
    }
}
