//! Which segments are worth emptying for their dead space, and whether that is safe now.

use super::map::SpaceMap;
use crate::drive::PAGE;
use crate::store::format::{Class, Column, Segment};
use crate::store::members::Availability;
use crate::store::segments::DueSegment;

/// The least fraction of a segment that it is ever worth moving the rest for.
pub const LAST_RESORT: f64 = 0.03;
/// A segment that is this many times smaller than a full one is *tiny*.
const TINY: u64 = 16;
/// Tiny segments are merged once there are this many, whatever that gains.
const MANY_TINY: usize = 32;
/// The tree's entries for one stripe of a large file take no more space than this much data.
const ENTRIES_OF_A_STRIPE: f64 = 512.0;
/// How many stripes are laid out to see how well they fill their pages.
const SAMPLE: u32 = 12;

/// What moving blocks would cost and gain, with the code and the drives that they would get now.
pub struct Compaction<'a> {
    map: &'a SpaceMap<'a>,
    absent_columns: usize,
}

/// What it takes to write a segment's blocks anew, in bytes on present drives.
#[derive(Clone, Copy)]
struct Cost {
    per_byte: f64,
    /// For the headers and the last stripe's padding.
    fixed: f64,
}

impl<'a> Compaction<'a> {
    pub fn new(map: &'a SpaceMap<'a>) -> Self {
        Self { map, absent_columns: map.absent_columns() }
    }

    /// The fraction of the free space that is left for data by headers, padding and the tree.
    pub(super) fn fraction_for_data(&self) -> f64 {
        let Some(layout) = self.map.next_layout(Class::Data) else { return 1.0 };
        let column = self.map.next_column_bytes() as f64;
        let header = f64::from(layout.header_pages) * PAGE as f64;

        // Cells do not fill their pages to the byte, least of all in columns of unequal height.
        let stripe = layout.full_capacity(self.map.tuning.stripe_pages);
        let end = (0..SAMPLE).fold(0, |start, _| layout.stripe_for(start, stripe).end());
        let taken = f64::from(end) / f64::from(SAMPLE) * PAGE as f64 * layout.columns_of_data();
        column / (column + header) * stripe as f64 / (taken + ENTRIES_OF_A_STRIPE)
    }

    /// Whether a segment's blocks would lack no more columns if they were moved now than they will
    /// once the absent drives are back. The tree may always move, since it is being rewritten anyway.
    pub fn is_safe_to_move(&self, victim: &DueSegment) -> bool {
        let lacking = self.map.table.get(victim.id).map_or(0, |segment| {
            let stays_behind = |column: &&Column| {
                column.synced < segment.durable && self.map.roster.writable(column.slot).is_none()
            };
            segment.columns.iter().filter(stays_behind).count()
        });
        victim.class == Class::Tree || self.absent_columns <= lacking
    }

    /// The segments that would give back at least the fraction `worth` of their space, in the
    /// order of their ids. With `even_open`, segments that are still growing count too.
    pub fn victims(&self, worth: f64, even_open: bool) -> Vec<DueSegment> {
        let (table, drives) = (self.map.table, Availability::new(self.map.roster));
        let present = self.map.roster.members().len() - drives.absent_count();
        let costs = [Class::Data, Class::Tree].map(|class| self.cost(class, present));

        let column = self.map.next_column_bytes();
        let least_gain = (column / 8).min(256 << 10);
        let tiny_len = (column.min(8 << 20) / TINY / PAGE as u64) as u32;
        // Merging a grouped segment would stripe its files.
        let tiny = || table.shorter_than(tiny_len).filter(|segment| !segment.grouped);
        let is_tiny = |s: &Segment| !s.open && !s.grouped && s.len < tiny_len;
        let is_merging = tiny().count() >= MANY_TINY;

        let victim = |segment: &Segment| {
            let is_merged = is_merging && is_tiny(segment);
            let may_move = !segment.damaged && (even_open || !segment.open);
            if !may_move {
                return None;
            }

            let cost = costs[segment.class as usize]?;
            let freed: u64 = drives.present_columns(segment).map(|c| segment.full_bytes(c)).sum();
            let gain =
                freed.saturating_sub((segment.live as f64 * cost.per_byte + cost.fixed) as u64);
            let is_sparse = gain >= least_gain && gain as f64 >= freed as f64 * worth;
            ((is_sparse || is_merged) && !drives.is_out_of_reach(segment))
                .then(|| DueSegment::new(segment, (gain as f64 / cost.per_byte) as u64))
        };
        let is_only_tiny = |s: &&Segment| s.live > 0 && s.dead_fraction() < worth;
        let merged = tiny().take_while(|_| is_merging).filter(is_only_tiny);
        let mut victims: Vec<_> = table.sparse(worth).chain(merged).filter_map(victim).collect();
        victims.sort_by_key(|victim| victim.id);
        victims
    }

    fn cost(&self, class: Class, present: usize) -> Option<Cost> {
        let layout = self.map.lasting_layout(class)?;
        let width = layout.width().min(present) as f64;
        let filled = if class == Class::Data { self.fraction_for_data() } else { 1.0 };
        let pages = layout.stripe_for(0, 1).end() + layout.header_pages;
        Some(Cost {
            per_byte: width / layout.columns_of_data() / filled,
            fixed: width * f64::from(pages) * PAGE as f64,
        })
    }
}
