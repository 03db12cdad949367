//! Finding the dead space inside frames, of which the store knows nothing.

use std::collections::BTreeMap;

use crate::fs::blocks::Occupancy;
use crate::fs::error::Result;
use crate::fs::format::Place;
use crate::fs::scan::BATCH;
use crate::fs::txn::Transactions;
use crate::store::SegmentId;

/// For each segment, about how many of its live bytes a move would save by compressing its sparse
/// frames anew. It reads the whole block table, in steps, and fails once `check` does.
pub fn slack_by_segment(
    transactions: &Transactions,
    check: impl Fn() -> Result<()>,
) -> Result<BTreeMap<SegmentId, u64>> {
    let mut slack = BTreeMap::new();
    let mut occupancy = Occupancy::new(|place: Place, live| {
        if place.is_sparse(live) {
            *slack.entry(place.address.segment).or_default() +=
                place.charge(live) - place.share(live);
        }
    });

    let mut next = Some(0);
    while let Some(from) = next {
        check()?;
        let blocks = transactions.read(|state| state.blocks().after(from, BATCH))?;
        blocks.iter().for_each(|block| occupancy.add(block));
        next = blocks.get(BATCH - 1).map(|last| last.end());
    }
    occupancy.finish();
    Ok(slack)
}
