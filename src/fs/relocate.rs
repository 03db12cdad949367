//! Moving the live blocks out of a segment: the one mechanism behind compacting, recoding,
//! rebalancing and draining. The old copies stay until a commit names the new ones.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use super::blocks::Block;
use super::space::Demand;
use super::state::State;
use super::{Error, Fs, Result};
use crate::store::{self, Class, DueSegment, SegmentId, Store, Stream};

/// Blocks as the table had them, with their bytes.
type Load = VecDeque<(Block, Bytes)>;

impl State {
    /// The parts of `load` that are still live and still where they were read from.
    fn surviving(&self, load: &Load) -> Result<Load> {
        let mut alive = Load::new();
        for (read, bytes) in load {
            for block in self.blocks(&(read.start..read.end()))? {
                let then = read.clip(&(block.start..block.end()));
                if then.is_some_and(|then| then.address == block.address) {
                    let skip = (block.start - read.start) as usize;
                    alive.push_back((block, bytes.slice(skip..skip + block.address.len as usize)));
                }
            }
        }
        Ok(alive)
    }

    /// Writes one stripe from the front of `load`, and returns the rest.
    fn place(&mut self, store: &Store, load: &Load) -> Result<Load> {
        let mut load = self.surviving(load)?;
        let (len, mut moves) = (weight(&load), Vec::new());
        if len == 0 {
            return Ok(load);
        }
        self.require_storable_stripe()?;
        store.append(Stream::Moved, (1, len), |room| {
            let (mut parts, mut used) = (Vec::new(), 0);
            while let Some((block, mut bytes)) = load.pop_front_if(|_| used < room.len.into()) {
                let len = (bytes.len() as u64).min(u64::from(room.len) - used);
                parts.push(bytes.split_to(len as usize));
                if let Some(rest) = block.clip(&(block.start + len..u64::MAX)) {
                    load.push_front((rest, bytes));
                }
                moves.push((block, Block { address: room.part(used, len), ..block }));
                used += len;
            }
            parts
        })?;
        for (old, new) in &moves {
            self.split_around(old, &(new.start..new.end()));
            self.put_block(new);
            self.freed.push(old.address.part(0, new.address.len.into()));
        }
        let runs = moves.iter().map(|(_, new)| new.start..new.end());
        self.put_manifest(moves[0].1.address, runs.collect());
        Ok(load)
    }

    fn live_blocks(&self, segment: SegmentId, runs: &[Range<u64>]) -> Result<Vec<Block>> {
        let mut blocks = Vec::new();
        for run in runs {
            blocks.extend(self.blocks(run)?.into_iter().filter(|b| b.address.segment == segment));
        }
        Ok(blocks)
    }
}

fn weight(load: &Load) -> usize {
    load.iter().map(|(_, bytes)| bytes.len()).sum()
}

impl Fs {
    /// Blocks stay where they are if they, or the tree's entries for them, cannot be read.
    pub(super) fn vacate(
        &self,
        victim: &DueSegment,
        pace: &mut dyn FnMut(u64) -> bool,
    ) -> Result<()> {
        self.store.vacate(victim.id);
        match self.move_blocks(victim, pace) {
            Err(Error::Store(
                store::Error::Unreadable { .. } | store::Error::OutOfReach { .. },
            )) => Ok(()),
            moved => moved,
        }
    }

    fn move_blocks(&self, victim: &DueSegment, pace: &mut dyn FnMut(u64) -> bool) -> Result<()> {
        if victim.class == Class::Tree {
            let stored = self.state.read().tree.stored();
            for keys in stored.keys_in(victim.id).chunks(64) {
                self.change(Demand::Upkeep, |state| {
                    keys.iter().for_each(|key| state.tree.touch(key.clone()));
                    Ok(())
                })?;
            }
            return pace(victim.live).then_some(()).ok_or(Error::Stopped);
        }
        let (mut load, mut after) = (Load::new(), None);
        loop {
            let state = self.state.read();
            let manifest = state.next_manifest(victim.id, after.as_deref())?;
            let runs = manifest.as_ref().map_or(&[][..], |(_, runs)| runs);
            let blocks = state.live_blocks(victim.id, runs)?;
            drop(state);
            self.prefetch(blocks.iter().map(|block| block.address).collect());
            let reads = blocks.iter().map(|block| (*block, self.store.begin_read(block.address)));
            for (block, reading) in reads.collect::<Vec<_>>() {
                match reading.finish() {
                    // Copied, so that a small block does not keep a whole stripe in memory.
                    Ok(bytes) if bytes.len() < 256 << 10 => {
                        load.push_back((block, bytes.to_vec().into()))
                    }
                    Ok(bytes) => load.push_back((block, bytes)),
                    Err(_) => {}
                }
            }
            after = manifest.map(|(key, _)| key);
            let least = after.as_ref().map_or(1, |_| self.store.stripe_capacity(Stream::Moved));
            while weight(&load) >= least {
                self.store.throttle()?;
                let rest = self.change(Demand::Upkeep, |state| state.place(&self.store, &load))?;
                if !pace((weight(&load) - weight(&rest)) as u64) {
                    return Err(Error::Stopped);
                }
                load = rest;
            }
            if after.is_none() {
                return Ok(());
            }
        }
    }
}
