//! Completing the columns that drives lack, from the rest of their segment.

use super::address::{SegmentId, Stripe};
use super::gather::Gather;
use super::outlet::Outlet;
use super::solve::Wish;
use super::walk::{Mended, Pace, Walk};
use super::{Error, Result, Store};
use crate::drive::PAGE;

impl Store {
    /// `None` for a segment that is not at rest, or whose losses are not committed yet.
    fn gather_at_rest(&self, id: SegmentId) -> Option<Gather> {
        let saved = self.state.lock().table.losses_saved;
        let gather = self.gather(id)?;
        (gather.segment.is_at_rest() && gather.segment.last_loss <= saved).then_some(gather)
    }

    /// Completes the segment's columns on the drives that are present. Stripes beyond repair are
    /// passed over, and mark the segment as damaged.
    pub fn rebuild(&self, id: SegmentId, pace: Pace) -> Result<()> {
        let Some(gather) = self.gather_at_rest(id) else {
            return Ok(());
        };
        let segment = gather.segment.clone();
        let state = self.state.lock();
        let wanting = state.wanting(&segment, &state.absent(), &self.tuning);
        drop(state);
        let outlets: Vec<_> = wanting.iter().filter_map(|&c| gather.outlet(c)).collect();
        let good = |outlet: &Outlet| segment.columns[outlet.file.column].good;
        let Some(start) = outlets.iter().map(good).min() else {
            return Ok(());
        };
        let mut walk = Walk::new(gather, &(start..segment.len), self.tuning.stripe_pages);
        let rest = Stripe { start: segment.len - 1, span: 1 };
        let model = Wish { cell_size: 1, window: 0..1, ..walk.wish(rest, &wanting) };
        walk.sources = walk.gather.foresee(&model).into_iter().map(|(column, _)| column).collect();
        walk.sources.sort_unstable();
        walk.sources.dedup();
        let mut position = start;
        while position < segment.len {
            let found @ (stripe, _) = walk.stripe_at(position);
            let due: Vec<_> = outlets.iter().filter(|outlet| good(outlet) < stripe.end()).collect();
            let columns: Vec<_> = due.iter().map(|outlet| outlet.file.column).collect();
            let cells = walk.recover(found, &columns)?;
            let mut cells = cells.as_deref();
            let mut step = Mended::default();
            for outlet in due {
                let (column, layout) = (outlet.file.column, &segment.layout);
                let (offset, mut out) =
                    outlet.file.room_for(layout, position..stripe.end(), self.pool);
                let header = out.len() - layout.pages(column, stripe).len() * PAGE;
                match &mut cells {
                    Some(cells) => walk.seal(column, stripe, cells, &mut out[header..]),
                    None => walk.salvage(column, stripe, &mut out[header..]),
                }
                step.repaired += walk.write(outlet, offset, out);
            }
            position = stripe.end();
            if !pace(step) {
                break;
            }
        }
        let begun = outlets.iter().filter(|outlet| good(outlet) < position);
        let syncs: Vec<_> = begun.map(|outlet| (outlet, outlet.sync())).collect();
        let synced: Vec<_> = syncs.into_iter().map(|(o, sync)| (o, sync.wait())).collect();
        let faulty = self.blame(&mut walk.gather);
        let mut state = self.state.lock();
        if faulty != 0 && !walk.lost {
            state.suspect(id, faulty, start..position);
        }
        state.dirty = true;
        state.table.update(id, |segment| segment.damaged |= walk.lost);
        let credited = synced
            .into_iter()
            .map(|(outlet, sync)| state.credit(outlet, &(good(outlet)..position), sync));
        let failures = credited.filter(|credited| !credited).count();
        if failures == 0 { Ok(()) } else { Err(Error::Interrupted) }
    }
}
