//! Finding the files that may have to move, and where their blocks are now.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use rangemap::{RangeMap, RangeSet};

use super::blocks::{Extents, Family, FileBlocks};
use crate::fs::blocks::manifests;
use crate::fs::error::Result;
use crate::fs::format::{Block, Ino, Prefix};
use crate::fs::scan::BATCH;
use crate::fs::txn::Transactions;
use crate::store::{DueSegment, MemberSlot, SegmentId, Store};

/// A survey covers at most this many files. That bounds the memory for it.
const MOST_FILES: usize = 1 << 15;
/// Likewise, the most ranges of block numbers that it keeps in a set.
const MOST_RANGES: usize = 1 << 18;
/// The fractions of dead space from which a grouped segment is sparse, and has holes.
const SPARSE: f64 = 0.5;
const HOLED: f64 = 0.05;

/// How much reason there is to empty a segment, from the most to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    /// It is striped, or has to move anyway.
    Loose,
    Sparse,
    Holed,
    Dense,
}

/// The data segments as they were when a survey began.
#[derive(Default)]
pub struct Tiers(BTreeMap<SegmentId, (Tier, DueSegment)>);

impl Tiers {
    fn of_pool(store: &Store) -> Self {
        let must_move: BTreeSet<_> =
            store.reshaper().to_restripe().iter().map(|it| it.id).collect();
        let tiers = store.data_segments().into_iter().map(|segment| {
            let tier = match segment.bytes as f64 / (segment.bytes + segment.live) as f64 {
                _ if !segment.is_grouped || must_move.contains(&segment.id) => Tier::Loose,
                SPARSE.. => Tier::Sparse,
                HOLED.. => Tier::Holed,
                _ => Tier::Dense,
            };
            (segment.id, (tier, segment))
        });
        Self(tiers.collect())
    }

    /// A segment that has been written since is taken to be loose.
    pub fn of(&self, id: SegmentId) -> Tier {
        self.0.get(&id).map_or(Tier::Loose, |&(tier, _)| tier)
    }

    /// Has a segment count as dense and without dead space, unless it is loose.
    fn pin(&mut self, id: SegmentId) {
        if let Some((tier, segment)) = self.0.get_mut(&id).filter(|(tier, _)| *tier != Tier::Loose)
        {
            (*tier, segment.bytes) = (Tier::Dense, 0);
        }
    }

    /// The part of a segment's dead space that is owed to some of its live bytes.
    fn dead_share(&self, id: SegmentId, bytes: u64) -> u64 {
        let share = |(_, it): &(_, DueSegment)| bytes as f64 * it.bytes as f64 / it.live as f64;
        self.0.get(&id).map_or(0.0, share) as u64
    }
}

/// Files that get the same home, because they share blocks. Most are one file alone.
#[derive(Clone, Debug, Default)]
pub struct Unit {
    pub files: Vec<Ino>,
    /// The stored bytes, by their tier and by the drive in whose lanes they are.
    pub bytes: BTreeMap<(Tier, Option<MemberSlot>), u64>,
    /// For each tier, the dead space that would go if the bytes in it moved.
    pub dead: [u64; 4],
    /// The oldest segment that it is in.
    pub oldest: Option<SegmentId>,
    /// Files that the survey has passed over may have some of its blocks too.
    pub is_shared: bool,
}

/// What is known of the files in a range of inode numbers.
#[derive(Default)]
pub struct Survey {
    pub(super) tiers: Arc<Tiers>,
    pub(super) units: Vec<Unit>,
    /// The bytes that the units have in each segment.
    pub(super) in_segments: BTreeMap<SegmentId, u64>,
    /// The files that were passed over because they are in use.
    pub busy: Vec<Ino>,
    /// The inode number from which another survey has to go on, if this one was cut short.
    pub rest: Option<Ino>,
}

/// Makes one survey. `check` is called between its steps, and ends it by failing.
pub(super) struct Surveyor<'a> {
    pub store: &'a Store,
    pub transactions: &'a Transactions,
    pub check: &'a dyn Fn() -> Result<()>,
}

impl Surveyor<'_> {
    /// Looks at the files from `first` on that have blocks in tiers up to `deepest`.
    pub fn survey(
        &self,
        first: Ino,
        deepest: Tier,
        is_busy: impl Fn(Ino) -> bool,
    ) -> Result<Survey> {
        let (mut survey, mut tiers) = (Survey::default(), Tiers::of_pool(self.store));
        let numbers = self.numbers_up_to(deepest, &tiers)?;
        let mut files = BTreeSet::new();
        for family in Family::BOTH.into_iter().filter(|_| !numbers.is_empty()) {
            self.find_files(family, (first, &mut survey.rest), &numbers, &mut files)?;
        }

        // Nothing is gained by moving the neighbours of a file that stays.
        survey.busy = files.extract_if(.., |&ino| is_busy(ino)).collect();
        let mut staying = FileBlocks::new(&survey.busy);
        while let Some(blocks) = staying.next(self.transactions)? {
            (self.check)()?;
            blocks.iter().for_each(|block| tiers.pin(block.place.address.segment));
        }

        survey.tiers = Arc::new(tiers);
        let mut shared = Shared::default();
        files.into_iter().try_for_each(|ino| self.measure(ino, &mut survey, &mut shared))?;
        Ok(survey)
    }

    /// A set that has the numbers of all blocks in those tiers. It spares looking up the others.
    fn numbers_up_to(&self, deepest: Tier, tiers: &Tiers) -> Result<RangeSet<u64>> {
        let all = || RangeSet::from_iter(std::iter::once(0..u64::MAX));
        if deepest == Tier::Dense {
            return Ok(all());
        }

        let mut numbers = RangeSet::new();
        for (&id, _) in tiers.0.iter().filter(|(_, (tier, _))| *tier <= deepest) {
            let mut manifests = manifests::Cursor::new(id);
            while let Some(blocks) =
                self.transactions.read(|it| manifests.next_live_blocks(it.tree()))?
            {
                (self.check)()?;
                numbers.extend(blocks.iter().map(Block::numbers));
                if numbers.len() > MOST_RANGES {
                    return Ok(all());
                }
            }
        }
        Ok(numbers)
    }

    /// Adds the files from `first` up to `end` that have any of the numbers. If they come to too many,
    /// it lowers `end`.
    fn find_files(
        &self,
        family: Family,
        (first, end): (Ino, &mut Option<Ino>),
        numbers: &RangeSet<u64>,
        files: &mut BTreeSet<Ino>,
    ) -> Result<()> {
        let mut next = Some(family.keys(Prefix::whole_file(first).key()..Prefix::files().end()));
        while let Some(keys) = next {
            (self.check)()?;
            let Extents { found, rest } =
                self.transactions.read(|it| family.read(it, &keys, BATCH))?;
            for (ino, extent) in found {
                if end.is_some_and(|end| ino >= end) {
                    return Ok(());
                }
                files.extend(numbers.overlaps(&extent.numbers()).then_some(ino));
                if files.len() > MOST_FILES {
                    *end = files.pop_last();
                }
            }
            next = rest;
        }
        Ok(())
    }

    /// Adds a file to the survey, in one unit with all earlier files that share a block with it.
    fn measure(&self, ino: Ino, survey: &mut Survey, shared: &mut Shared) -> Result<()> {
        let (mut own, mut blocks) =
            (Unit { files: vec![ino], ..Unit::default() }, FileBlocks::new(&[ino]));
        let (mut sharers, mut may_share) = (BTreeSet::new(), RangeSet::new());
        while let Some(some) = blocks.next(self.transactions)? {
            (self.check)()?;
            for block in some {
                let (address, numbers) = (block.place.address, block.whole().numbers());
                if let Some(unit) = shared.unit_with(&numbers) {
                    sharers.insert(unit);
                    continue;
                }
                let has_room = shared.units.len() + may_share.len() < MOST_RANGES;
                if has_room && (block.refs > 1 || !block.place.is_alone()) {
                    may_share.insert(numbers);
                }

                let (id, bytes) = (address.segment, u64::from(address.len));
                let tier = survey.tiers.of(id);
                *own.bytes.entry((tier, self.store.home_of(&address))).or_default() += bytes;
                own.dead[tier as usize] += survey.tiers.dead_share(id, bytes);
                own.oldest = Some(own.oldest.map_or(id, |oldest| oldest.min(id)));
                own.is_shared |= block.live_refs() > 1;
                *survey.in_segments.entry(id).or_default() += bytes;
            }
        }

        let index = sharers.pop_first().unwrap_or(survey.units.len());
        survey.units.resize_with(survey.units.len().max(index + 1), Unit::default);
        for other in sharers {
            let merged = std::mem::take(&mut survey.units[other]);
            survey.units[index].merge(merged);
            shared.merged_into.insert(other, index);
        }
        survey.units[index].merge(own);
        shared.units.extend(may_share.into_iter().map(|numbers| (numbers, index)));
        Ok(())
    }
}

/// The blocks that a later file may have too.
#[derive(Default)]
struct Shared {
    /// For their numbers, the index of the unit that they were counted in.
    units: RangeMap<u64, usize>,
    /// The units that have since become part of an earlier one.
    merged_into: BTreeMap<usize, usize>,
}

impl Shared {
    fn unit_with(&self, numbers: &Range<u64>) -> Option<usize> {
        let first = self.units.overlapping(numbers).next().map(|(_, unit)| unit);
        std::iter::successors(first, |unit| self.merged_into.get(unit)).last().copied()
    }
}

impl Survey {
    pub fn is_empty(&self) -> bool {
        self.units.is_empty()
    }
}

impl Unit {
    fn merge(&mut self, other: Self) {
        self.files.extend(other.files);
        other
            .bytes
            .into_iter()
            .for_each(|(key, bytes)| *self.bytes.entry(key).or_default() += bytes);
        self.dead.iter_mut().zip(other.dead).for_each(|(sum, dead)| *sum += dead);
        self.oldest = self.oldest.or(other.oldest);
        self.is_shared |= other.is_shared;
    }

    pub fn total(&self) -> u64 {
        self.bytes.values().sum()
    }

    /// The bytes that need not move if `home` is its home, and the tiers up to `depth` are emptied.
    pub fn staying(&self, home: MemberSlot, depth: Tier) -> u64 {
        let stays = |&(&(tier, lane), _): &(_, _)| tier > depth && lane == Some(home);
        self.bytes.iter().filter(stays).map(|(_, bytes)| bytes).sum()
    }
}
