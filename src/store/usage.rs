//! What `df` is told. All that it offers can be written.

use std::collections::BTreeMap;
use std::time::Duration;

use super::compaction::LAST_RESORT;
use super::seats::State;
use super::segment::Seat;
use super::{Store, Tuning};
use crate::clock;
use crate::drive::PAGE;

/// Working out the usage takes a pass over all segments. If that takes longer than a moment, the
/// answer is kept for this many times as long.
const KEPT_FOR: u32 = 20;
const MOMENT: Duration = Duration::from_millis(1);

/// In bytes of data.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// What the pool would take if it were empty.
    pub total: u64,
    /// What it would take now, with the compaction that can be done now.
    pub available: u64,
    /// The part of that which is dead space.
    pub dead: u64,
}

impl State {
    fn usage(&mut self, tuning: &Tuning) -> Usage {
        let room = self.room(tuning);
        let empty = self.candidates(tuning, |seat| self.table.ledger.of(seat).due());
        let total = self.charter.policy.usable(empty.iter().map(|c| c.room).collect());
        let compacted =
            self.free_after_compaction(room.free, tuning).clamp(room.free.min(total), total);

        #[cfg(test)]
        let room = match crate::planted::Bug::OfferTheReserve.is_planted() {
            true => super::FreeSpace { reserve: 0, ..room },
            false => room,
        };
        // About a segment goes to the ends of stripes, and to tree nodes that die on the way. Where
        // inodes are what counts, each segment that ends early costs as much as a full one.
        let lost = room.segment * if self.is_limited_by_inodes(tuning) { 4 } else { 1 };
        let fraction = self.fraction_for_data(tuning);
        let offered =
            |free: u64| (free.saturating_sub(room.reserve + lost) as f64 * fraction) as u64;
        Usage {
            total: offered(total),
            available: offered(compacted),
            dead: compacted.saturating_sub(room.free),
        }
    }

    /// Dead space counts only where moving the data beside it is safe, and gains something with the
    /// code that it would get on today's drives.
    fn free_after_compaction(&mut self, free: u64, tuning: &Tuning) -> u64 {
        // A little more than the least, since moving blocks pads them anew.
        let mut victims = self.compactable(LAST_RESORT * 1.5, true, tuning);
        let left_out = self.columns_left_out(tuning).unwrap_or(0);
        victims.retain(|victim| victim.bytes > 0 && self.is_safe_to_move(victim, left_out));
        // A segment can be emptied only if its live blocks fit elsewhere.
        victims.sort_by_key(|victim| victim.live);
        let mut reach = free;
        victims.retain(|victim| {
            let fits = victim.live <= reach;
            reach += if fits { victim.bytes } else { 0 };
            fits
        });

        let (mut freed, mut moved) = (BTreeMap::<Seat, u64>::new(), 0);
        let ids = victims.iter().map(|victim| victim.id).chain(self.table.empty.iter().copied());
        for segment in ids.filter_map(|id| self.table.get(id)) {
            // Each move also ends a stripe early, and rewrites some of the tree.
            let waste = (segment.columns.len() * PAGE + tuning.node_bytes) as u64;
            moved +=
                segment.live * segment.cost_factor() + if segment.live > 0 { waste } else { 0 };
            for (index, column) in segment.columns.iter().enumerate() {
                *freed.entry(column.seat).or_default() +=
                    segment.layout.file_len(index, segment.len);
            }
        }
        let after = self.usable(self.candidates(tuning, |seat| freed.get(&seat).map_or(0, |&b| b)));
        after.saturating_sub((moved as f64 / self.fraction_for_data(tuning)) as u64)
    }
}

impl Store {
    pub fn usage(&self) -> Usage {
        let (mut state, began) = (self.state.lock(), clock::now());
        if let Some((_, usage)) = state.known_usage.filter(|(until, _)| began < *until) {
            return usage;
        }
        let (usage, took) = (state.usage(&self.tuning), clock::since(began));
        state.known_usage = (took > MOMENT).then(|| (began + took * KEPT_FOR, usage));
        usage
    }
}
