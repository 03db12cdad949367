//! Reading keys as the live files have them, or as one snapshot does.

use bytes::Bytes;

use super::versions::History;
use crate::fs::format::{Horizon, Prefix, VersionKey};
use crate::fs::scan::{Source, after};
use crate::store;
use crate::tree::{Error, Found, Tree};

/// How many keys' versions a scan looks at first, and at most at a time. Most scans are short.
const FIRST_STEP: usize = 4;
const LARGEST_STEP: usize = 512;

/// The keys of files at one time.
///
/// Invariant: where the history has a gap, so has the view. A live value there may be newer than
/// the snapshot.
#[derive(Clone, Copy)]
pub struct View<'a> {
    tree: &'a Tree,
    snapshot: Option<Horizon>,
}

/// How a snapshot differs from the live keys in the next stretch of a scan.
#[derive(Default)]
struct Overrides {
    /// The keys that have a version for the snapshot, in order, and the values that it reads.
    values: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// The key before which the stretch ends, unless it reaches the end of the scan.
    end: Option<Vec<u8>>,
    /// A gap follows the stretch.
    gap: Option<store::Error>,
    /// The key from which the scan goes on, if it does.
    next: Option<Vec<u8>>,
}

impl<'a> View<'a> {
    pub(super) fn new(tree: &'a Tree, snapshot: Option<Horizon>) -> Self {
        Self { tree, snapshot }
    }

    pub fn get(self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let Some(snapshot) = self.snapshot else {
            return self.tree.get(key);
        };
        if !snapshot.covers(key) {
            return Ok(None);
        }

        match History::new(self.tree).versions(key, snapshot.number..=u32::MAX, 1)?.pop() {
            Some(version) => Ok(version.value.map(Bytes::from)),
            None => self.tree.get(key),
        }
    }

    /// Looks at the versions of about `limit` keys, from `start` on.
    fn overrides(
        self,
        number: u32,
        start: &[u8],
        end: &[u8],
        limit: usize,
    ) -> Result<Overrides, Error> {
        let (mut found, family) = (Overrides::default(), Prefix::versions());
        let (mut last_key, mut keys) = (Vec::new(), 0);

        self.tree.scan_past_gaps(&family.named(start), &family.named(end), |met| {
            let (version, value) = match met {
                Found::Entry(key, value) => (VersionKey::decode(key)?, value),
                Found::Gap(error) => {
                    add_gap(&mut found.gap, error);
                    let known = found.values.last().map(|(key, _)| after(key));
                    found.end = Some(known.unwrap_or_else(|| start.to_vec()));
                    return Ok(true);
                }
            };

            if version.key < start {
                return Ok(true);
            }
            if found.gap.is_some() {
                // The gap may hold an earlier version of this key, so it counts as part of the gap.
                found.next = Some(after(version.key));
                return Ok(false);
            }
            if version.key != last_key {
                if keys == limit {
                    (found.end, found.next) =
                        (Some(version.key.to_vec()), Some(version.key.to_vec()));
                    return Ok(false);
                }
                (last_key, keys) = (version.key.to_vec(), keys + 1);
            }

            let is_known = found.values.last().is_some_and(|(key, _)| key == version.key);
            if version.number >= number && !is_known {
                found
                    .values
                    .push((last_key.clone(), (!version.was_absent).then(|| value.to_vec())));
            }
            Ok(true)
        })?;
        Ok(found)
    }

    /// Visits the live keys of a stretch, with these values in place of theirs. Returns whether to
    /// go on.
    fn scan_stretch(
        self,
        (start, end): (&[u8], &[u8]),
        values: &[(Vec<u8>, Option<Vec<u8>>)],
        visit: &mut impl FnMut(Found) -> store::Result<bool>,
    ) -> Result<bool, Error> {
        let mut values = values.iter().peekable();
        let mut gap = None;

        // Visits what comes before a live key, and then that key. `None` stands for the end.
        let mut reach = |live: Option<(&[u8], &[u8])>, gap: Option<store::Error>| {
            let mut visit_after_gap = |found: Option<Found>| -> store::Result<bool> {
                // Nothing tells where a gap in the live keys ends, so it may lie before any of them.
                Ok(gap.as_ref().map_or(Ok(true), |gap| visit(Found::Gap(gap)))?
                    && found.map_or(Ok(true), &mut *visit)?)
            };

            let mut is_overridden = false;
            while let Some((key, value)) =
                values.next_if(|(key, _)| live.is_none_or(|(live, _)| &key[..] <= live))
            {
                is_overridden = live.is_some_and(|(live, _)| live == key);
                if !visit_after_gap(value.as_ref().map(|value| Found::Entry(key, value)))? {
                    return Ok(false);
                }
            }
            match live {
                _ if is_overridden => Ok(true),
                live => visit_after_gap(live.map(|(key, value)| Found::Entry(key, value))),
            }
        };

        let mut goes_on = true;
        self.tree.scan_past_gaps(start, end, |met| {
            match met {
                Found::Entry(key, value) => goes_on = reach(Some((key, value)), gap.take())?,
                Found::Gap(error) => add_gap(&mut gap, error),
            }
            Ok(goes_on)
        })?;
        Ok(goes_on && reach(None, gap)?)
    }
}

/// As in [`Partial::add_gap`](crate::fs::scan::Partial::add_gap), a gap that may come back is reported first.
fn add_gap(known: &mut Option<store::Error>, error: &store::Error) {
    if known.as_ref().is_none_or(store::Error::is_lost) {
        *known = Some(error.clone());
    }
}

impl Source for View<'_> {
    fn scan_past_gaps(
        &self,
        start: &[u8],
        end: &[u8],
        mut visit: impl FnMut(Found) -> store::Result<bool>,
    ) -> Result<(), Error> {
        let Some(snapshot) = self.snapshot else {
            return self.tree.scan_past_gaps(start, end, visit);
        };
        let first_newer_key = snapshot.first_newer_key();
        let end = end.min(&first_newer_key);

        let (mut from, mut limit) = (Some(start.to_vec()), FIRST_STEP);
        while let Some(start) = from.filter(|start| &start[..] < end) {
            let found = self.overrides(snapshot.number, &start, end, limit)?;
            let stretch = (&start[..], found.end.as_deref().unwrap_or(end));

            let goes_on = self.scan_stretch(stretch, &found.values, &mut visit)?
                && found.gap.as_ref().map_or(Ok(true), |gap| visit(Found::Gap(gap)))?;
            from = found.next.filter(|_| goes_on);
            limit = LARGEST_STEP.min(4 * limit);
        }
        Ok(())
    }
}
