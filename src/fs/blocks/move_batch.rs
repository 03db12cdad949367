//! Writing live blocks to a new address.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use rangemap::RangeSet;

use super::manifests;
use super::parcel::{Cargo, Parcel};
use super::table::BlockTableMut;
use crate::fs::error::Result;
use crate::fs::format::{Block, Place};
use crate::store::{Address, MemberSlot, Store, Stream, Waiting};

/// A stripe is written early once its frames hold this many times its size. That bounds the entries that
/// one transaction changes.
const MOST_RATIO: u64 = 256;

/// Parcels that are waiting to be written.
///
/// They were read without the lock, so their blocks may have been freed, split, shared or moved since.
/// [`MoveBatch::write_stripe`] checks each against the block table again.
#[derive(Default)]
pub struct MoveBatch {
    parcels: Vec<Parcel>,
    bytes: usize,
    source_bytes: u64,
    content_bytes: u64,
}

/// A parcel, and the entries of the block table that it still stands for. There is at least one.
struct Load {
    parcel: Parcel,
    blocks: Vec<Block>,
}

impl Extend<Parcel> for MoveBatch {
    fn extend<T: IntoIterator<Item = Parcel>>(&mut self, parcels: T) {
        parcels.into_iter().for_each(|parcel| self.push(parcel));
    }
}

impl MoveBatch {
    pub fn push(&mut self, parcel: Parcel) {
        self.bytes += parcel.len();
        self.source_bytes += parcel.source_bytes();
        self.content_bytes += parcel.source.len();
        self.parcels.push(parcel);
    }

    /// Whether it has `bytes` to write, or stands for so much more that it should not wait for those.
    pub fn has_at_least(&self, bytes: usize) -> bool {
        self.bytes >= bytes || self.content_bytes / MOST_RATIO >= bytes as u64
    }

    /// The bytes that were read for it.
    pub fn source_bytes(&self) -> u64 {
        self.source_bytes
    }

    /// Writes one stripe from the front of the batch, and points the block table at it. Returns the
    /// parcels that are still to be moved.
    pub fn write_stripe(&self, store: &Store, table: &mut BlockTableMut) -> Result<Self> {
        let mut loads = self.still_live(table, &mut RangeSet::new())?;
        let Some(least) = loads.front().map(Load::least) else {
            return Ok(Self::default());
        };
        table.require_storable()?;

        let wanted = bytes_that_fit(&loads, store.stripe_capacity(Stream::Moved) as u64).max(least);
        let mut moves = Vec::new();
        store.append(Stream::Moved, (least as usize, wanted as usize), |allocation| {
            fill(allocation, &mut loads, &mut moves, table)
        })?;

        enter_all(&moves, table);
        Ok(Self::of(loads))
    }

    /// The same for one grouped stripe, with each drive's lane filled from its own batch. Beside each
    /// batch are the bytes that are yet to come for that drive.
    pub fn write_lanes(
        batches: &BTreeMap<MemberSlot, (&Self, u64)>,
        store: &Store,
        table: &mut BlockTableMut,
    ) -> Result<BTreeMap<MemberSlot, Self>> {
        let (mut claimed, mut loads, mut queues) =
            (RangeSet::new(), BTreeMap::new(), BTreeMap::new());
        for (&home, (batch, later)) in batches {
            let live = batch.still_live(table, &mut claimed)?;
            let ready: u64 = live.iter().map(Load::len).sum();
            queues.extend(live.front().map(|first| {
                let (least, backlog) = (first.least() as usize, ready + later);
                (home, Waiting { least, ready: ready as usize, backlog })
            }));
            loads.insert(home, live);
        }

        if !queues.is_empty() {
            table.require_storable()?;
            let mut moves = Vec::new();
            store.append_grouped(&queues, |lanes| {
                let filled = lanes.iter().map(|lane| {
                    fill(lane.allocation, loads.entry(lane.home).or_default(), &mut moves, table)
                });
                filled.collect()
            })?;
            enter_all(&moves, table);
        }
        Ok(loads.into_iter().map(|(home, loads)| (home, Self::of(loads))).collect())
    }

    fn of(loads: VecDeque<Load>) -> Self {
        let mut batch = Self::default();
        loads.into_iter().for_each(|load| batch.push(load.parcel));
        batch
    }

    /// The parts of the batch that are still live, and still at the address that they were read from.
    /// No block is in two of them or was `claimed` before, even if it was read twice.
    fn still_live(
        &self,
        table: &mut BlockTableMut,
        claimed: &mut RangeSet<u64>,
    ) -> Result<VecDeque<Load>> {
        let mut loads = VecDeque::new();
        for parcel in &self.parcels {
            #[cfg(test)]
            if crate::planted::Bug::MoveStaleBlocks.is_planted() && parcel.is_divisible() {
                loads.push_back(Load::of_one(parcel.source, parcel));
                continue;
            }

            let blocks = table.isolate(&parcel.source, claimed)?;
            claimed.extend(blocks.iter().map(Block::numbers));

            if parcel.is_divisible() {
                loads.extend(blocks.into_iter().map(|block| Load::of_one(block, parcel)));
            } else if !blocks.is_empty() {
                loads.push_back(Load { parcel: parcel.clone(), blocks });
            }
        }
        Ok(loads)
    }
}

/// Takes loads from the front for as long as they fit an allocation, and adds each to `moves` with
/// its new address. Returns their bytes.
fn fill(
    allocation: Address,
    loads: &mut VecDeque<Load>,
    moves: &mut Vec<(Load, Address)>,
    table: &mut BlockTableMut,
) -> Vec<Bytes> {
    let (mut parts, mut used, capacity) = (Vec::new(), 0, u64::from(allocation.len));
    while let Some(load) = pop_up_to(loads, capacity - used, table) {
        let to = allocation.part(used, load.len());
        used += load.len();
        parts.extend(load.parcel.parts(&load.blocks));
        moves.push((load, to));
    }
    parts
}

/// Points the block table at a stripe that has been appended, and stores its manifest.
fn enter_all(moves: &[(Load, Address)], table: &mut BlockTableMut) {
    let runs = moves.iter().flat_map(|(load, to)| load.enter(*to, table)).collect();
    manifests::put(table.tree(), moves[0].1, runs);
}

/// How much of a stripe the loads would fill. Asking for no more leaves no gap before the next stripe.
fn bytes_that_fit(loads: &VecDeque<Load>, capacity: u64) -> u64 {
    let mut used = 0;
    for load in loads {
        if used + load.len() > capacity {
            return if load.parcel.is_divisible() { capacity } else { used };
        }
        used += load.len();
    }
    used
}

/// Takes the first load if it has at most `max` bytes, or that many of them if it can be divided.
fn pop_up_to(loads: &mut VecDeque<Load>, max: u64, table: &mut BlockTableMut) -> Option<Load> {
    if loads.front()?.len() <= max {
        return loads.pop_front();
    }

    let Load { parcel, blocks } = &loads[0];
    let block = *blocks.first().filter(|_| parcel.is_divisible() && max > 0)?;
    let back = block.clip(&(block.start + max..u64::MAX))?;
    let front = table.split(&block, &(block.start..back.start))?;

    let [front, back] = [front, back].map(|part| Load::of_one(part, parcel));
    loads[0] = back;
    Some(front)
}

impl Load {
    /// One block out of a divisible parcel.
    fn of_one(block: Block, parcel: &Parcel) -> Self {
        Self { parcel: parcel.only(block), blocks: vec![block] }
    }

    /// The fewest bytes that it can be cut down to.
    fn least(&self) -> u64 {
        if self.parcel.is_divisible() { 1 } else { self.len() }
    }

    /// How many bytes it writes.
    fn len(&self) -> u64 {
        match &self.parcel.cargo {
            Cargo::Plain(_) => self.blocks.iter().map(Block::len).sum(),
            Cargo::Frame { bytes, .. } => bytes.len() as u64,
        }
    }

    /// Points its blocks at the address that its parts were written to, and returns the runs of
    /// numbers that are there.
    fn enter(&self, to: Address, table: &mut BlockTableMut) -> Vec<Range<u64>> {
        let source = &self.parcel.source;
        match self.parcel.cargo {
            Cargo::Plain(_) => {
                let mut skip = 0;
                table.relocate(&self.blocks, |block| {
                    skip += block.len();
                    Place::plain(to.part(skip - block.len(), block.len()))
                });
                self.blocks.iter().map(Block::numbers).collect()
            }
            Cargo::Frame { used, .. } => {
                let frame = Place::of_frame(to, source.len(), used);
                table.relocate(&self.blocks, |it| frame.part(it.start - source.start, it.len()));
                vec![source.numbers()]
            }
        }
    }
}
