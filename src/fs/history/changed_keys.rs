//! Going through the keys that have changed between two snapshots.

use std::collections::BTreeSet;
use std::ops::Range;

use super::versions::History;
use crate::fs::error::Result;
use crate::fs::format::{ChangeKey, Horizon};
use crate::fs::scan::after;

/// One pass, in the order of the keys, over those that an older snapshot could hold and that have a
/// version from before a newer one. No other key of the older one's files differs between the two.
///
/// The index of changes is sorted by number first, so this merges one list for each number. It stays
/// valid while the tree changes, and after a failure it goes on where it was.
pub struct ChangedKeys {
    old: Horizon,
    /// The numbers whose lists have not been begun yet.
    unopened: Range<u32>,
    /// The next key of each list that has any left, with that list's number.
    heads: BTreeSet<(Vec<u8>, u32)>,
    ready: Vec<Vec<u8>>,
}

impl ChangedKeys {
    /// `end` is the newer snapshot's number, or the next unused number for the live files.
    pub fn new(old: Horizon, end: u32) -> Self {
        Self { old, unopened: old.number..end, heads: BTreeSet::new(), ready: Vec::new() }
    }

    /// The next `limit` keys. There are fewer only at the end.
    pub fn next(&mut self, history: History, limit: usize) -> Result<Vec<Vec<u8>>> {
        while !self.unopened.is_empty() {
            let first =
                self.advance(history, &ChangeKey::first(self.unopened.start), self.unopened.end)?;
            self.unopened.start = first.map_or(self.unopened.end, |number| number + 1);
        }

        while let Some(head) = self.heads.first().cloned() {
            let (key, number) = &head;
            let is_new = self.ready.last() != Some(key);
            if is_new && self.ready.len() == limit {
                break;
            }

            self.advance(
                history,
                &after(&ChangeKey { number: *number, key }.encode()),
                number + 1,
            )?;
            self.heads.remove(&head);
            self.ready.extend(is_new.then_some(head.0));
        }
        Ok(std::mem::take(&mut self.ready))
    }

    /// Makes a head of the first change from `from` on, if its number is below `end`. Returns that number.
    fn advance(&mut self, history: History, from: &[u8], end: u32) -> Result<Option<u32>> {
        let Some(changed) = history.changes(from, end, 1)?.whole()?.pop() else {
            return Ok(None);
        };
        if self.old.covers(&changed.key) {
            self.heads.insert((changed.key, changed.number));
        }
        Ok(Some(changed.number))
    }
}
