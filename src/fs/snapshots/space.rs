//! What deleting a snapshot would free.

use std::collections::HashMap;

use crate::fs::error::Result;
use crate::fs::format::{Block, ChangeKey, FileKey, Horizon, Part};
use crate::fs::txn::{State, Transactions};

/// How many changes are looked at under one lock.
const STEP: usize = 128;

/// The bytes of file data that no live file and no other snapshot refers to. `before` is the
/// snapshot before this one, and `end` the number of the one after it.
///
/// It takes time in proportion to what changed between this snapshot and the next.
pub fn freed_by(
    transactions: &Transactions,
    number: u32,
    (before, end): (Option<Horizon>, u32),
) -> Result<u64> {
    // For each block that has further references, how many it would lose.
    let mut lost_references = HashMap::<u64, u64>::new();
    let (mut freed, mut next) = (0, Some(ChangeKey::first(number)));

    while let Some(from) = next {
        let blocks;
        (blocks, next) = transactions.read(|state| released_blocks(state, &from, before, end))?;

        for block in blocks {
            let lost = lost_references.remove(&block.start).unwrap_or(0) + 1;
            if lost == block.refs {
                freed += block.held_bytes();
            } else {
                lost_references.insert(block.start, lost);
            }
        }
    }
    Ok(freed)
}

/// The blocks that only the history holds, once for each reference that the next changes would drop.
/// Also returns the key to go on from, if more may follow.
fn released_blocks(
    state: &State,
    from: &[u8],
    reader: Option<Horizon>,
    end: u32,
) -> Result<(Vec<Block>, Option<Vec<u8>>)> {
    let changes = state.history().changes(from, end, STEP)?.whole()?;

    let mut blocks = Vec::new();
    for changed in &changes {
        if FileKey::parse(&changed.key)?.part != Part::Extents {
            continue;
        }
        for version in state.history().sort_out(changed, reader)?.1 {
            if let Some(extent) = version.extent(&changed.key)? {
                blocks.extend(state.blocks().overlapping(&extent.numbers())?);
            }
        }
    }

    blocks.retain(|block| block.live_refs() == 0);
    Ok((blocks, changes.get(STEP - 1).map(|last| last.next_key())))
}
