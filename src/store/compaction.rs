//! Which segments are worth emptying for their dead space, and whether that is safe now.

use super::chores::DueSegment;
use super::seats::State;
use super::segment::{Class, Column, Segment};
use super::{Store, Tuning};
use crate::drive::PAGE;

/// The least part of a segment that is ever worth moving the rest for.
pub const LAST_RESORT: f64 = 0.03;
/// Segments this much smaller than a full one are merged once there are [`MANY_SCRAPS`].
const SCRAP: u64 = 16;
const MANY_SCRAPS: usize = 32;
/// The tree's entries for one stripe of a large file take no more room than this many bytes of data.
const ENTRIES_OF_A_STRIPE: f64 = 512.0;
/// How many stripes are laid out to see how well they fill their pages.
const SAMPLE: u32 = 12;

impl State {
    /// How much of the room is left for data by the columns' headers, by padding and by the tree.
    pub(super) fn fraction_for_data(&mut self, tuning: &Tuning) -> f64 {
        let column = self.next_column(tuning) as f64;
        self.next_layout(tuning, Class::Data).map_or(1.0, |layout| {
            let header = f64::from(layout.header_pages) * PAGE as f64;
            let stripe = layout.full_capacity(tuning.stripe_pages);
            // Cells do not fill their pages to the byte, least of all in columns of unequal height.
            let end = (0..SAMPLE).fold(0, |start, _| layout.stripe_for(start, stripe).end());
            let taken = f64::from(end) / f64::from(SAMPLE) * PAGE as f64 * layout.columns_of_data();
            column / (column + header) * stripe as f64 / (taken + ENTRIES_OF_A_STRIPE)
        })
    }

    /// How many columns of a data segment begun now would be left to absent drives.
    pub(super) fn columns_left_out(&mut self, tuning: &Tuning) -> Option<usize> {
        let candidates = self.placeable(tuning);
        let (_, chosen) = self.placer.place(&self.charter.policy, Class::Data, candidates)?;
        Some(chosen.iter().filter(|candidate| !candidate.present).count())
    }

    /// `left_out` is what [`State::columns_left_out`] says.
    pub(super) fn is_safe_to_move(&self, victim: &DueSegment, left_out: usize) -> bool {
        let lacking = self.table.get(victim.id).map_or(0, |segment| {
            let is_behind =
                |c: &&Column| c.good < segment.settled && self.writable(c.seat).is_none();
            segment.columns.iter().filter(is_behind).count()
        });
        victim.class == Class::Tree || left_out <= lacking
    }

    /// See [`Store::to_compact`]. These are in no particular order.
    pub(super) fn compactable(
        &mut self,
        worth: f64,
        open: bool,
        tuning: &Tuning,
    ) -> Vec<DueSegment> {
        let absent = self.absent();
        let present = self.seats.len() - absent.len();
        let fraction = self.fraction_for_data(tuning);
        // By class, the bytes on present drives that each moved byte takes, and that padding does.
        let prices = [Class::Data, Class::Tree].map(|class| {
            let next = self.next_layout(tuning, class)?;
            let pages = next.stripe_for(0, 1).end() + next.header_pages;
            let width = next.width().min(present) as f64;
            let filled = if class == Class::Data { fraction } else { 1.0 };
            Some((width / next.columns_of_data() / filled, width * f64::from(pages) * PAGE as f64))
        });
        let column = self.next_column(tuning);
        let (least, scrap) =
            ((column / 8).min(256 << 10), column.min(8 << 20) / SCRAP / PAGE as u64);
        let is_scrap = |segment: &Segment| !segment.open && u64::from(segment.len) < scrap;
        let merging = self.table.alive().filter(|s| is_scrap(s)).count() >= MANY_SCRAPS;

        let victim = |segment: &Segment| {
            let merged = merging && is_scrap(segment);
            if (segment.dead_part() < worth && !merged)
                || segment.damaged
                || (segment.open && !open)
            {
                return None;
            }
            let columns =
                segment.columns.iter().enumerate().filter(|(_, c)| !absent.contains(&c.seat));
            let freed: u64 = columns.map(|(i, _)| segment.layout.file_len(i, segment.len)).sum();
            let (each, padding) = prices[segment.class as usize]?;
            let gain = freed.saturating_sub((segment.live as f64 * each + padding) as u64);
            let sparse = gain >= least && gain as f64 >= freed as f64 * worth;
            ((sparse || merged) && !self.is_out_of_reach(segment, &absent))
                .then(|| DueSegment::new(segment, (gain as f64 / each) as u64))
        };
        self.table.alive().filter(|segment| segment.live > 0).filter_map(victim).collect()
    }
}

impl Store {
    /// Whether a segment's blocks would lack no more columns if they were moved now than they will
    /// once the absent drives are back. The tree is always being rewritten anyway.
    pub fn is_safe_to_move(&self, victim: &DueSegment) -> bool {
        let mut state = self.state.lock();
        let left_out = state.columns_left_out(&self.tuning).unwrap_or(0);
        state.is_safe_to_move(victim, left_out)
    }

    /// Whether data written now would get every column of its code.
    pub fn writes_whole_stripes(&self) -> bool {
        self.state.lock().columns_left_out(&self.tuning).is_none_or(|left_out| left_out == 0)
    }

    /// Segments whose blocks would take less room if moved, best first. `worth` is the part of a
    /// segment that must be gained; with `open`, segments that are still growing count too.
    pub fn to_compact(&self, worth: f64, open: bool) -> Vec<DueSegment> {
        let mut victims = self.state.lock().compactable(worth, open, &self.tuning);
        let cost = |victim: &DueSegment| victim.live as f64 / (victim.bytes + 1) as f64;
        victims.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
        victims
    }
}
