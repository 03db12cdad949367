//! Shaping a stripe of a grouped segment, in which each drive's lane is filled from a queue of its own.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::open_segment::OpenSegment;
use crate::store::crypto::units;
use crate::store::format::{Address, MemberSlot, Stripe};

/// What one drive's queue has for its lanes, in bytes.
#[derive(Clone, Copy)]
pub struct Waiting {
    /// The first block cannot be cut any shorter than this.
    pub least: usize,
    /// What could be written now.
    pub ready: usize,
    /// That, and all that is yet to come.
    pub backlog: u64,
}

/// The part of a new stripe whose bytes will all be on one drive.
#[derive(Clone, Copy)]
pub struct Lane {
    pub home: MemberSlot,
    pub allocation: Address,
}

/// A stripe, and those of its lanes for which something is waiting, in the order of their bytes.
pub(super) struct Shape {
    pub stripe: Stripe,
    pub lanes: Vec<Lane>,
}

impl Shape {
    /// A stripe of `full` stored bytes, or a shorter one if all that is ready fits in that. It is longer
    /// if a lane could not take its first block otherwise. `None` if nothing waits for any of its lanes.
    pub fn next(
        open: &OpenSegment,
        (full, is_sealed): (usize, bool),
        queues: &BTreeMap<MemberSlot, Waiting>,
    ) -> Option<Self> {
        let layout = open.layout();
        let wanted = open.slots().iter().enumerate().filter_map(|(column, slot)| {
            let waiting = queues.get(slot).filter(|_| !layout.lanes[column].is_empty())?;
            Some((column, *slot, waiting))
        });
        let wanted: Vec<_> = wanted.collect();
        wanted.first()?;

        // A sealed unit can be opened only whole, so one that spans two lanes stays empty.
        let bytes_of = |column, stripe| -> Range<usize> {
            let stored = layout.lane(column, stripe);
            if is_sealed { units::within(&stored, layout.capacity(stripe)) } else { stored }
        };
        let takes = |stripe, amount: fn(&Waiting) -> usize| {
            wanted.iter().all(|&(column, _, queue)| bytes_of(column, stripe).len() >= amount(queue))
        };

        let mut stripe = open.next_stripe(full);
        while !takes(stripe, |queue| queue.least) {
            stripe.span += 1;
        }
        while stripe.span > 1 && takes(Stripe { span: stripe.span - 1, ..stripe }, |it| it.ready) {
            stripe.span -= 1;
        }

        let lanes = wanted.iter().map(|&(column, home, _)| {
            let bytes = bytes_of(column, stripe);
            let (offset, len) = (bytes.start as u32, bytes.len() as u32);
            Lane { home, allocation: Address { segment: open.id(), stripe, offset, len } }
        });
        Some(Self { stripe, lanes: lanes.collect() })
    }

    /// The stripe's parts, with zeros before each lane's, and how many bytes are not those zeros.
    pub fn join(&self, filled: Vec<Vec<Bytes>>) -> (Vec<Bytes>, usize) {
        let (mut parts, mut end, mut live) = (Vec::new(), 0, 0);
        for (Lane { allocation, .. }, in_lane) in self.lanes.iter().zip(filled) {
            let (start, len) =
                (allocation.bytes().start, in_lane.iter().map(Bytes::len).sum::<usize>());
            assert!(len <= allocation.bytes().len(), "a lane's blocks do not fit their allocation");

            parts.extend((start > end).then(|| Bytes::from(vec![0; start - end])));
            parts.extend(in_lane);
            (end, live) = (start + len, live + len);
        }
        (parts, live)
    }
}
