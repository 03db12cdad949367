//! Choosing which files move, and onto which drives. All of it is pure.
//!
//! Every lane of a stripe takes its space, so the queues should be equally long. Files that have to move
//! whole can go anywhere, and even them out. The more segments a plan empties, the more files are free in
//! that way, but the more bytes it moves. So one plan is made for each depth, and the best is taken.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::survey::{Survey, Tier, Unit};
use crate::store::{Backlogs, Homes, MemberSlot};

/// A unit keeps its home if at least one part in this many of it can stay there.
const PARTS_TO_STAY: u64 = 8;
/// Padding of one part in this many of the bytes that move is always allowed.
const PARTS_OF_PADDING: u64 = 16;
/// How many of the largest units a plan may leave out to get its padding down.
const MOST_LEFT_OUT: usize = 64;
/// Getting a byte onto its file's drive is worth more than any padding that it could take.
const WORTH_OF_GROUPING: f64 = 100.0;

/// How far regrouping goes.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    /// The dead space that moving a byte must free, if the byte is on its file's drive already. With
    /// `None`, no such byte is moved.
    pub worth: Option<f64>,
    /// Whether every file is looked at, and not only those in striped or sparse segments.
    pub is_thorough: bool,
    /// How many bytes of padding it may add, beyond what is always allowed.
    pub padding: u64,
}

impl Effort {
    /// The deepest tier whose files are looked at. Even a plan that empties none of it has to, since a
    /// move that was cut short leaves a file in two lanes.
    pub(super) fn looks_at(&self) -> Tier {
        if self.is_thorough { Tier::Dense } else { Tier::Holed }
    }

    /// The deepest tier that may be emptied.
    fn deepest(&self) -> Tier {
        self.worth.map_or(Tier::Loose, |_| self.looks_at())
    }
}

pub struct Plan {
    /// The segments of the tiers up to this one are emptied.
    pub depth: Tier,
    /// For each drive, the indexes of its units.
    pub queues: BTreeMap<MemberSlot, Vec<usize>>,
    pub backlogs: Backlogs,
    /// The units that should move, but for which no drive has the space.
    pub too_large: Vec<usize>,
    /// Those that wait for others to fill their stripes.
    pub waiting: Vec<usize>,
    /// How much dead space it is expected to free, less its padding.
    pub gain: f64,
}

impl Plan {
    /// `homes` gives the drives as they will be once the tiers up to a depth have been emptied.
    pub fn best(
        units: &[Unit],
        effort: &Effort,
        homes: impl Fn(Tier) -> Option<Homes>,
    ) -> Option<Self> {
        let depths = [Tier::Loose, Tier::Sparse, Tier::Holed, Tier::Dense];
        let plans =
            depths.into_iter().filter(|&depth| depth <= effort.deepest()).filter_map(|depth| {
                let homes = homes(depth)?;
                let plan =
                    Self::at(depth, units, effort.padding, (&homes.room, &|it| homes.padding(it)));
                // A gain within the estimate's error is no reason to move files that are whole.
                let error = if depth == Tier::Loose { 0 } else { homes.stripe };
                Some(Self { gain: plan.gain - error as f64, ..plan })
            });
        plans.min_by(|a, b| a.cost(units, effort).total_cmp(&b.cost(units, effort)))
    }

    fn cost(&self, units: &[Unit], effort: &Effort) -> f64 {
        let left = self
            .too_large
            .iter()
            .chain(&self.waiting)
            .map(|&index| units[index].to_move(self.depth));
        let moved: u64 = self.backlogs.values().sum();
        WORTH_OF_GROUPING * left.sum::<u64>() as f64 + effort.worth.unwrap_or(0.0) * moved as f64
            - self.gain
    }

    /// The plan for one depth. It leaves out the largest units until its padding is allowed.
    fn at(depth: Tier, units: &[Unit], allowed: u64, (room, padding): Drives) -> Self {
        let mut due: Vec<_> =
            (0..units.len()).filter(|&index| units[index].to_move(depth) > 0).collect();
        due.sort_by_key(|&index| Reverse(units[index].to_move(depth)));

        let attempts = (0..due.len().min(MOST_LEFT_OUT)).chain([due.len()]).map(|left_out| {
            let mut plan = Self::assign(depth, units, &due[left_out..], room);
            let queued = plan.queues.values().flatten().map(|&index| &units[index]);
            let freed: u64 = queued.flat_map(|unit| &unit.dead[1..=depth as usize]).sum();
            plan.gain = freed as f64 - padding(&plan.backlogs) as f64;

            let fits =
                |&index: &usize| room.values().any(|&bytes| bytes >= units[index].to_move(depth));
            let (waiting, too_large): (_, Vec<_>) = due[..left_out].iter().copied().partition(fits);
            plan.too_large.extend(too_large);
            Self { waiting, ..plan }
        });
        let is_allowed = |plan: &Self| {
            -plan.gain <= (allowed + plan.backlogs.values().sum::<u64>() / PARTS_OF_PADDING) as f64
        };
        attempts.into_iter().find(is_allowed).expect("a plan that moves nothing has no padding")
    }

    /// Units that can keep their homes do. Then each other, from the largest down, joins the shortest
    /// queue that has room for it.
    fn assign(
        depth: Tier,
        units: &[Unit],
        due: &[usize],
        room: &BTreeMap<MemberSlot, u64>,
    ) -> Self {
        let (queues, backlogs, too_large, waiting) = Default::default();
        let mut plan = Self { depth, queues, backlogs, too_large, waiting, gain: 0.0 };
        let mut join = |index: usize, homes: &mut dyn Iterator<Item = MemberSlot>| {
            let backlog = |home| plan.backlogs.get(&home).copied().unwrap_or(0);
            let after =
                |home| backlog(home) + units[index].total() - units[index].staying(home, depth);
            let with_room =
                homes.filter(|home| room.get(home).is_some_and(|&bytes| after(*home) <= bytes));
            let home = with_room.min_by_key(|&home| (after(home), Reverse(room[&home])))?;

            plan.backlogs.insert(home, after(home));
            plan.queues.entry(home).or_default().push(index);
            Some(())
        };

        let mut free = due.to_vec();
        free.retain(|&index| join(index, &mut units[index].home(depth).into_iter()).is_none());
        free.retain(|&index| join(index, &mut room.keys().copied()).is_none());
        Self { too_large: free, ..plan }
    }
}

/// The room in each drive's lanes, and the padding that some backlogs would take.
type Drives<'a> = (&'a BTreeMap<MemberSlot, u64>, &'a dyn Fn(&Backlogs) -> u64);

impl Survey {
    /// Whether any of its files is not whole, or is in a segment that has to be emptied.
    pub fn has_files_astray(&self) -> bool {
        self.units.iter().any(|unit| unit.astray() > 0)
    }

    /// Whether any of its files is in a segment with holes to fill.
    pub fn has_holes(&self) -> bool {
        let tiers = Tier::Sparse as usize..=Tier::Holed as usize;
        self.units.iter().flat_map(|unit| &unit.dead[tiers.clone()]).any(|&dead| dead > 0)
    }
}

impl Unit {
    /// The drive on which most of it can stay, if that is enough to count.
    fn home(&self, depth: Tier) -> Option<MemberSlot> {
        let home = self
            .bytes
            .keys()
            .filter_map(|&(_, lane)| lane)
            .max_by_key(|&it| self.staying(it, depth));
        // Taking shared blocks to another drive could split a file that is whole.
        let least = if self.is_shared { 1 } else { self.total().div_ceil(PARTS_TO_STAY) };
        home.filter(|&home| self.staying(home, depth) >= least)
    }

    fn to_move(&self, depth: Tier) -> u64 {
        self.total() - self.home(depth).map_or(0, |home| self.staying(home, depth))
    }

    /// The bytes that keep it from being whole.
    pub(super) fn astray(&self) -> u64 {
        self.to_move(Tier::Loose)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unit(tier: Tier, lane: Option<u32>, bytes: u64) -> Unit {
        Unit { bytes: [((tier, lane.map(MemberSlot)), bytes)].into(), ..Unit::default() }
    }

    /// The plan on drives with this much room, each of which has a lane in every stripe.
    fn plan(depth: Tier, units: &[Unit], room: &[u64], allowed: u64) -> Plan {
        let padding = |backlogs: &Backlogs| {
            backlogs.values().max().unwrap_or(&0) * room.len() as u64
                - backlogs.values().sum::<u64>()
        };
        Plan::at(
            depth,
            units,
            allowed,
            (&(0..).map(MemberSlot).zip(room.iter().copied()).collect(), &padding),
        )
    }

    fn loose(sizes: &[u64]) -> Vec<Unit> {
        sizes.iter().map(|&bytes| unit(Tier::Loose, None, bytes)).collect()
    }

    #[test]
    fn the_queues_come_out_even() {
        let plan = plan(Tier::Loose, &loose(&[20, 50, 30, 40, 10, 60]), &[1000; 3], 0);
        assert!(plan.backlogs.values().eq(&[70; 3]) && plan.waiting.is_empty());
    }

    #[test]
    fn a_file_waits_for_others_unless_its_padding_is_allowed() {
        let units = loose(&[500, 10, 10, 10]);
        assert_eq!(plan(Tier::Loose, &units, &[1000; 3], 900).waiting, [0]);
        assert_eq!(plan(Tier::Loose, &units, &[1000; 3], 1000).waiting, [0; 0]);
    }

    #[test]
    fn a_file_goes_only_to_a_drive_with_room_for_it() {
        let plan = plan(Tier::Loose, &loose(&[500, 200, 200]), &[100, 450], u64::MAX / 2);
        assert_eq!((plan.too_large, plan.backlogs), (vec![0], [(MemberSlot(1), 400)].into()));
    }

    #[test]
    fn what_is_added_to_a_file_joins_the_rest_of_it() {
        let mut grown = unit(Tier::Dense, Some(2), 300);
        grown.bytes.insert((Tier::Loose, None), 40);
        let units = [grown, unit(Tier::Holed, Some(0), 100)];
        assert_eq!(
            plan(Tier::Loose, &units, &[1000; 3], 100).backlogs,
            [(MemberSlot(2), 40)].into()
        );
    }
}
