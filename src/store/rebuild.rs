//! Completing the columns that drives lack, from the rest of their segment.

use std::ops::Range;

use super::address::{SegmentId, Stripe};
use super::gather::Gather;
use super::outlet::Outlet;
use super::solve::Wish;
use super::walk::{Mended, Pace, Walk};
use super::{Error, Result, Store};
use crate::drive::PAGE;

/// One column that is being completed.
struct Target {
    outlet: Outlet,
    /// The position that it was complete up to.
    start: u32,
    written: u64,
    /// Pages that nothing could be found for. They are written as zeros.
    gaps: Vec<Range<u32>>,
}

impl Store {
    /// `None` for a segment that is not at rest, or whose losses are not committed yet.
    fn gather_at_rest(&self, id: SegmentId) -> Option<Gather> {
        let saved = self.state.lock().table.losses_saved;
        let gather = self.gather(id)?;
        (gather.segment.is_at_rest() && gather.segment.last_loss <= saved).then_some(gather)
    }

    /// Completes the segment's columns on the drives that are present. Stripes that cannot be
    /// repaired are passed over, and mark the segment as damaged.
    pub fn rebuild(&self, id: SegmentId, pace: Pace) -> Result<()> {
        let Some(gather) = self.gather_at_rest(id) else {
            return Ok(());
        };
        let segment = gather.segment.clone();
        let state = self.state.lock();
        let wanting = state.wanting(&segment, &state.absent(), &self.tuning);
        drop(state);
        let targets = wanting.iter().filter_map(|&column| {
            let (outlet, start) = (gather.outlet(column)?, segment.columns[column].good);
            Some(Target { outlet, start, written: 0, gaps: Vec::new() })
        });
        let mut targets: Vec<_> = targets.collect();
        let Some(start) = targets.iter().map(|target| target.start).min() else {
            return Ok(());
        };

        let mut walk = Walk::new(gather, &(start..segment.len), self.tuning.stripe_pages);
        let rest = Stripe { start: segment.len - 1, span: 1 };
        let model = Wish { cell_size: 1, window: 0..1, ..walk.wish(rest, &wanting) };
        walk.sources = walk.gather.foresee(&model).into_iter().map(|(column, _)| column).collect();
        walk.sources.sort_unstable();
        walk.sources.dedup();

        let (mut position, mut walked) = (start, Ok(()));
        while position < segment.len && !self.is_freed(id) {
            let found @ (stripe, _) = walk.stripe_at(position);
            match self.rebuild_stripe(&mut walk, found, &mut targets) {
                Ok(written) => {
                    position = stripe.end();
                    if !pace(Mended { written, ..Mended::default() }) {
                        break;
                    }
                }
                Err(error) => {
                    walked = Err(error);
                    break;
                }
            }
        }

        // What was done before an interruption counts too.
        targets.retain(|target| target.start < position);
        let repaired = self.credit_targets(&walk, &targets, position);
        pace(Mended { repaired: repaired.iter().flatten().sum(), ..Mended::default() });
        self.clean_up_after(targets.iter().map(|target| &target.outlet));
        match repaired.contains(&None) {
            _ if self.is_freed(id) => Ok(()),
            true => Err(Error::Interrupted),
            false => walked,
        }
    }

    /// Sends one stripe to the columns that lack it, and returns how many bytes that is.
    fn rebuild_stripe(
        &self,
        walk: &mut Walk,
        found @ (stripe, _): (Stripe, bool),
        targets: &mut [Target],
    ) -> Result<u64> {
        let layout = walk.gather.segment.layout.clone();
        let due: Vec<_> = targets.iter_mut().filter(|target| target.start < stripe.end()).collect();
        let columns: Vec<_> = due.iter().map(|target| target.outlet.file.column).collect();
        let cells = walk.recover(found, &columns)?;

        let (mut cells, mut total) = (cells.as_deref(), 0);
        for Target { outlet, written, gaps, .. } in due {
            let column = outlet.file.column;
            let (offset, mut out) =
                outlet.file.room_for(&layout, stripe.start..stripe.end(), self.pool);
            let header = out.len() - layout.pages(column, stripe).len() * PAGE;
            match &mut cells {
                Some(cells) => walk.seal(column, stripe, cells, &mut out[header..]),
                None => gaps.extend(walk.salvage(column, stripe, &mut out[header..])),
            }
            let bytes = walk.write(outlet, offset, out);
            *written += bytes;
            total += bytes;
        }
        Ok(total)
    }

    /// Syncs the columns and raises their marks to `end`. Returns, for each, the bytes that it has
    /// gained, or `None` if its drive did not take them.
    fn credit_targets(&self, walk: &Walk, targets: &[Target], end: u32) -> Vec<Option<u64>> {
        let syncs: Vec<_> = targets.iter().map(|target| target.outlet.sync()).collect();
        let syncs: Vec<_> = syncs.into_iter().map(|sync| sync.wait()).collect();
        let id = walk.gather.segment.id;
        let mut state = self.state.lock();
        state.dirty = true;
        state.note_harm(id, walk.harm, false);

        let credit = |(Target { outlet, start, written, gaps }, synced): (&Target, _)| {
            state.credit(outlet, &(*start..end), synced).then_some(())?;
            let (column, flaws) = (outlet.file.column, &mut state.table.flaws);
            // A page that was bad counts as mended only once it has been read back.
            if flaws.of(id).is_some_and(|known| known.pages.contains_key(&column)) {
                flaws.schedule(id, *start..end);
            }
            // Known from the start, these are never charged to the drive.
            flaws.add(id, column, gaps);
            Some(written - gaps.iter().map(|gap| (gap.len() * PAGE) as u64).sum::<u64>())
        };
        targets.iter().zip(syncs).map(credit).collect()
    }
}
