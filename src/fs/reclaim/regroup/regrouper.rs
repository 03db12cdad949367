//! Carrying out a plan: keeping each drive's queue read ahead, and writing stripes from the queues.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::blocks::FileBlocks;
use super::plan::{Effort, Plan};
use super::survey::{Survey, Surveyor, Tier, Tiers, Unit};
use crate::drive::PAGE;
use crate::fs::blocks::{MoveBatch, Parcel};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Block, Ino};
use crate::fs::reclaim::mover::Mover;
use crate::fs::reclaim::reclaimer::Reclaimer;
use crate::fs::reclaim::victim_nodes::VictimNodes;
use crate::fs::txn::{Demand, Transactions};
use crate::store::{self, MemberSlot, SegmentId, Store};

/// How many full columns of a stripe the queues read at a time, between them. The longer each reads,
/// the less the disks seek.
const COLUMNS_READ: usize = 64;
/// A queue reads no more than this many blocks at a time, however short they are.
const MOST_BLOCKS: usize = 4096;
/// How many segments are moved off full drives for one stripe before the plan is given up.
const MOST_VICTIMS: usize = 16;

/// Regrouping gains no safety within the tolerance, so it takes no risk.
///
/// Invariants:
/// - A stripe is begun only while the drives are those that the plan was made for, and all are present.
/// - It takes its space as a write does, and never uses the reserve.
/// - No block that it has written is moved again under the same plan, so none moves within its segment.
pub struct Regrouper {
    store: Arc<Store>,
    transactions: Arc<Transactions>,
    reclaimer: Arc<Reclaimer>,
    mover: Mover,
}

/// A plan that is being carried out. It can be dropped at any point.
pub struct Regrouping<'a> {
    regrouper: &'a Regrouper,
    generation: u64,
    stays: Stays,
    queues: BTreeMap<MemberSlot, Queue>,
    /// How many more segments may be moved off full drives before the next stripe.
    victims_left: usize,
    /// The bytes that the plan moves.
    pub bytes: u64,
    /// See [`Plan::gain`].
    pub gain: f64,
    /// The files that it does not make whole, since no drive has the space for them.
    pub too_large: usize,
    /// Those that it leaves, since they would need too much padding.
    pub waiting: usize,
}

/// Tells which blocks stay where they are.
struct Stays {
    tiers: Arc<Tiers>,
    depth: Tier,
    /// The segments from this one on were begun after the plan was made.
    first_new: SegmentId,
}

/// The files of one drive, on their way into its lanes.
struct Queue {
    units: Vec<Vec<Ino>>,
    /// How many of those have been begun.
    begun: usize,
    /// The units in which the last two reads began. What is not written yet is from those, or later ones.
    read_from: [usize; 2],
    current: FileBlocks,
    /// From first to last: what goes into the next lane, what has been read, and what has been found.
    batch: MoveBatch,
    parcels: VecDeque<Parcel>,
    blocks: VecDeque<Block>,
    /// About how many bytes are still to join the batch.
    later: u64,
}

impl Regrouper {
    /// The transactions must not wait for the reclaimer.
    pub fn new(
        store: Arc<Store>,
        transactions: Arc<Transactions>,
        reclaimer: Arc<Reclaimer>,
    ) -> Self {
        let mover = Mover::new(store.clone(), transactions.clone());
        Self { store, transactions, reclaimer, mover }
    }

    /// Looks at the files from `first` on, but for those that are busy. `check` is called between its
    /// steps, and ends it by failing.
    pub fn survey(
        &self,
        (first, effort): (Ino, &Effort),
        is_busy: impl Fn(Ino) -> bool,
        check: &dyn Fn() -> Result<()>,
    ) -> Result<Survey> {
        let surveyor = Surveyor { store: &self.store, transactions: &self.transactions, check };
        surveyor.survey(first, effort.looks_at(), is_busy)
    }

    /// Makes a plan for the files of a survey. `None` if too few drives have space for any.
    pub fn plan(&self, survey: &Survey, effort: &Effort) -> Option<Regrouping<'_>> {
        let generation = self.store.membership_generation();
        let Survey { tiers, units, in_segments, .. } = survey;
        let plan = Plan::best(units, effort, |depth| {
            let leaving = in_segments.iter().filter(|(id, _)| tiers.of(**id) <= depth);
            self.store.homes(&leaving.map(|(&id, &bytes)| (id, bytes)).collect())
        })?;

        let queues = plan.queues.iter().map(|(&home, indexes)| {
            // In this order the old segments become empty one after another.
            let mut queued: Vec<&Unit> = indexes.iter().map(|&index| &units[index]).collect();
            queued.sort_by_key(|unit| (unit.oldest, unit.files[0]));
            (home, Queue::new(queued.iter().map(|unit| unit.files.clone()), plan.backlogs[&home]))
        });
        let files = |indexes: &[usize]| {
            let left = indexes.iter().map(|&index| &units[index]).filter(|unit| unit.astray() > 0);
            left.map(|unit| unit.files.len()).sum()
        };

        let first_new = self.store.next_segment();
        if !plan.queues.is_empty() {
            self.store.close_segments(|open| open < first_new);
        }
        Some(Regrouping {
            regrouper: self,
            generation,
            stays: Stays { tiers: tiers.clone(), depth: plan.depth, first_new },
            queues: queues.collect(),
            victims_left: MOST_VICTIMS,
            bytes: plan.backlogs.values().sum(),
            gain: plan.gain,
            too_large: files(&plan.too_large),
            waiting: files(&plan.waiting),
        })
    }
}

impl Regrouping<'_> {
    /// Writes one stripe, or makes room for it, and returns how many bytes it has moved. `None` once all are.
    ///
    /// It fails with [`store::Error::Interrupted`] if a drive is away or the drives change, with
    /// `NoSpace`, and with the error of a block that cannot be read. What has moved by then stays moved.
    pub fn step(&mut self) -> Result<Option<u64>> {
        let Regrouper { store, transactions, reclaimer, .. } = self.regrouper;
        self.top_up()?;
        if self.queues.is_empty() {
            store.close_segments(|open| open >= self.stays.first_new);
            return Ok(None);
        }

        if reclaimer.make_room_for_stripe()? {
            self.queues.values_mut().for_each(Queue::rewind);
            self.top_up()?;
        }
        store.wake();
        if store.whole_width().is_none() || store.membership_generation() != self.generation {
            return Err(store::Error::Interrupted.into());
        }
        if let Some(&full) = self.queues.keys().find(|&&home| !store.has_space_on(home)) {
            return self.make_room_on(full).map(Some);
        }
        self.victims_left = MOST_VICTIMS;
        store.throttle()?;

        let batches = self.queues.iter().map(|(&home, queue)| (home, (&queue.batch, queue.later)));
        let batches = batches.collect();
        let mut rest = transactions.run(Demand::Upkeep, |txn| txn.move_into_lanes(&batches))?;

        let moved = self.queues.iter_mut().map(|(home, queue)| {
            let before = std::mem::replace(&mut queue.batch, rest.remove(home).unwrap_or_default());
            before.source_bytes().saturating_sub(queue.batch.source_bytes())
        });
        Ok(Some(moved.sum()))
    }

    /// Gives each queue a lane's worth, and drops those that have nothing left.
    fn top_up(&mut self) -> Result<()> {
        let store = &self.regrouper.store;
        let column = store.tuning().stripe_pages as usize * PAGE;
        let read_bytes = column * (COLUMNS_READ / self.queues.len().max(1)).max(2);
        for (&home, queue) in &mut self.queues {
            let must_move = |block: &Block| !self.stays.holds(store, block, home);
            queue.top_up(self.regrouper, (column, read_bytes), &must_move)?;
        }
        self.queues.retain(|_, queue| queue.batch.has_at_least(1));
        Ok(())
    }

    /// A drive may be full of the very segments that wait for its queue. One of those is then moved as
    /// compaction would, onto the other drives, and its files come home in a later pass. Returns the
    /// bytes that have moved.
    fn make_room_on(&mut self, home: MemberSlot) -> Result<u64> {
        let Regrouper { store, reclaimer, .. } = self.regrouper;
        self.victims_left = self.victims_left.checked_sub(1).ok_or(Error::NoSpace)?;
        // Deleting those that are empty already may be enough.
        reclaimer.delete_emptied()?;
        if store.has_space_on(home) {
            return Ok(0);
        }

        let mut victims = store.data_segments_on(home);
        victims.retain(|it| {
            it.id < self.stays.first_new && self.stays.tiers.of(it.id) <= self.stays.depth
        });
        let victim = victims.into_iter().min_by_key(|victim| victim.live).ok_or(Error::NoSpace)?;
        let (free, mut moved) = (store.free_on(home), 0);
        reclaimer.relocate(&victim, &mut VictimNodes::of(&[]), &mut |bytes| {
            moved += bytes;
            true
        })?;
        reclaimer.delete_emptied()?;
        self.queues.values_mut().for_each(Queue::rewind);

        // Some filesystems report freed space late. More files would then be striped for nothing.
        if store.free_on(home) <= free {
            self.victims_left = 0;
        }
        Ok(moved)
    }
}

impl Stays {
    fn holds(&self, store: &Store, block: &Block, home: MemberSlot) -> bool {
        let id = block.place.address.segment;
        #[cfg(test)]
        if crate::planted::Bug::LeaveBlocksAstray.is_planted() && block.start.is_multiple_of(2) {
            return true;
        }
        store.home_of(&block.place.address).is_some_and(|lane| {
            id >= self.first_new || (lane == home && self.tiers.of(id) > self.depth)
        })
    }
}

impl Queue {
    fn new(units: impl Iterator<Item = Vec<Ino>>, bytes: u64) -> Self {
        Self {
            units: units.collect(),
            begun: 0,
            read_from: [0; 2],
            current: FileBlocks::new(&[]),
            batch: MoveBatch::default(),
            parcels: VecDeque::new(),
            blocks: VecDeque::new(),
            later: bytes,
        }
    }

    /// Forgets what it has found and read, since compaction may have moved that. A block that has moved
    /// is not written, and would leave padding in its lane.
    fn rewind(&mut self) {
        let read = self.parcels.drain(..).map(|parcel| parcel.source_bytes());
        self.later += read.sum::<u64>() + std::mem::take(&mut self.batch).source_bytes();
        self.blocks.clear();
        (self.begun, self.current) = (self.read_from[0], FileBlocks::new(&[]));
        self.read_from[1] = self.begun;
    }

    /// Has the batch hold `lane` bytes, or all that is left. It reads `read_bytes` at a time.
    fn top_up(
        &mut self,
        regrouper: &Regrouper,
        (lane, read_bytes): (usize, usize),
        must_move: &dyn Fn(&Block) -> bool,
    ) -> Result<()> {
        while !self.batch.has_at_least(lane) {
            if let Some(parcel) = self.parcels.pop_front() {
                self.later = self.later.saturating_sub(parcel.source_bytes());
                self.batch.push(parcel);
                continue;
            }

            let (mut blocks, mut bytes, from) = (Vec::new(), 0, self.begun.saturating_sub(1));
            while bytes < read_bytes
                && blocks.len() < MOST_BLOCKS
                && let Some(block) = self.next_block(&regrouper.transactions)?
            {
                if must_move(&block) {
                    bytes += block.place.address.len as usize;
                    blocks.push(block);
                }
            }
            if blocks.is_empty() {
                self.later = 0;
                break;
            }
            self.read_from = [self.read_from[1], from];
            self.parcels = regrouper.mover.load(&blocks)?.into();
        }
        Ok(())
    }

    fn next_block(&mut self, transactions: &Transactions) -> Result<Option<Block>> {
        while self.blocks.is_empty() {
            if let Some(blocks) = self.current.next(transactions)? {
                self.blocks = blocks.into();
            } else if let Some(files) = self.units.get(self.begun) {
                self.current = FileBlocks::new(files);
                self.begun += 1;
            } else {
                break;
            }
        }
        Ok(self.blocks.pop_front())
    }
}
