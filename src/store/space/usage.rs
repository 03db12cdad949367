//! What `df` is told. All that it offers can be written.

use std::collections::BTreeMap;

use super::compaction::{Compaction, LAST_RESORT};
use super::map::SpaceMap;
use crate::drive::PAGE;
use crate::store::format::MemberSlot;

/// All of it is in bytes of data.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// What the pool would take if it were empty.
    pub total: u64,
    /// What it would take now, with the compaction that can be done now.
    pub available: u64,
    /// The part of that which is dead space.
    pub dead: u64,
}

impl Usage {
    /// This takes a pass over the segments that have dead space worth counting.
    pub(super) fn of(map: &SpaceMap) -> Self {
        let (space, compaction) = (map.free_space(), Compaction::new(map));
        let total = map.capacity_if_empty(map.roster.policy(), None);
        let compacted =
            free_after_compaction(map, &compaction, space.free).clamp(space.free.min(total), total);

        let reserve = space.reserve;
        #[cfg(test)]
        let reserve = if crate::planted::Bug::OfferTheReserve.is_planted() { 0 } else { reserve };
        // About a segment goes to the ends of stripes, and to tree nodes that die on the way. Where
        // inodes are what counts, each segment that ends early costs as much as a full one.
        let wasted = space.segment * if map.is_limited_by_inodes() { 4 } else { 1 };
        let fraction = compaction.fraction_for_data();
        let offered = |free: u64| (free.saturating_sub(reserve + wasted) as f64 * fraction) as u64;
        Self {
            total: offered(total),
            available: offered(compacted),
            dead: compacted.saturating_sub(space.free),
        }
    }
}

/// Dead space counts only where moving the data beside it is safe, and gains something with the
/// code that the data would get on today's drives.
fn free_after_compaction(map: &SpaceMap, compaction: &Compaction, free: u64) -> u64 {
    // This asks for a little more than the least gain, since moving blocks pads them anew.
    let mut victims = compaction.victims(LAST_RESORT * 1.5, true);
    victims.retain(|victim| victim.bytes > 0 && compaction.is_safe_to_move(victim));

    // A segment can be emptied only if its live blocks fit into what is free by then.
    victims.sort_by_key(|victim| victim.live);
    let mut free_by_then = free;
    victims.retain(|victim| {
        let fits = victim.live <= free_by_then;
        free_by_then += if fits { victim.bytes } else { 0 };
        fits
    });

    let (mut freed, mut moved) = (BTreeMap::<MemberSlot, u64>::new(), 0);
    let victims = victims.iter().filter_map(|victim| map.table.get(victim.id));
    for segment in victims.chain(map.table.empty()) {
        // Each move also ends a stripe early, and rewrites some of the tree.
        let waste = (segment.columns.len() * PAGE + map.tuning.node_bytes) as u64;
        moved += if segment.live > 0 { segment.live_cost(map.tree_cost()) + waste } else { 0 };
        for (index, column) in segment.columns.iter().enumerate() {
            *freed.entry(column.slot).or_default() += segment.full_bytes(index);
        }
    }
    let after = map.free_with(|slot| freed.get(&slot).copied().unwrap_or(0));
    after.saturating_sub((moved as f64 / compaction.fraction_for_data()) as u64)
}
