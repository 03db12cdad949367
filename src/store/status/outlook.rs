//! Where a block lies, and whether it could still be read without some drives. No drive is asked.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use peelfs::code::{Cell, Code, Target};

use crate::store::crypto::Sealing;
use crate::store::error::Result;
use crate::store::format::{
    Address, Class, Column, MemberSlot, PAYLOAD, Segment, SegmentId, Stripe,
};
use crate::store::members::{Availability, Member, Membership};
use crate::store::segments::{SegmentTable, Table};

/// The pool as it would be without some of its drives, beside those that are away already.
pub struct Outlook<'a> {
    members: &'a Membership,
    segments: &'a SegmentTable,
    sealing: &'a Sealing,
    without: Vec<MemberSlot>,
}

/// A block, and the stripe that it is in.
pub struct Spot {
    pub code: Arc<Code>,
    /// The member of each column.
    pub slots: Vec<MemberSlot>,
    /// The cells that are on absent drives, are yet to be rebuilt or have bad pages, in order.
    pub missing: Vec<Cell>,
    /// The fragments that have the block's bytes.
    pub fragments: Vec<usize>,
    /// The columns that it is read from while none is missing.
    pub sources: BTreeSet<usize>,
    /// How many more of the stripe's drives can go, whichever they are. `None` if the block cannot
    /// be read.
    pub margin: Option<usize>,
}

impl<'a> Outlook<'a> {
    /// `without` has paths or ids of members.
    pub fn new(
        (members, segments): (&'a Membership, &'a SegmentTable),
        sealing: &'a Sealing,
        without: &[PathBuf],
    ) -> Result<Self> {
        let roster = members.view();
        let without = without.iter().map(|name| Ok(roster.find(name)?.0.slot()));
        Ok(Self { members, segments, sealing, without: without.collect::<Result<_>>()? })
    }

    /// The path to call a member by.
    pub fn path_of(&self, slot: MemberSlot) -> PathBuf {
        let roster = self.members.view();
        let named = roster.named_members().into_iter().find(|(member, _)| member.slot() == slot);
        named.map_or_else(|| Path::new("?").to_owned(), |(_, path)| path)
    }

    /// How many members would be away or failing.
    pub fn absent(&self) -> usize {
        let absent: BTreeSet<_> = self.members.view().absent().map(|it| it.slot()).collect();
        absent.len()
            + BTreeSet::from_iter(self.without.iter().filter(|it| !absent.contains(it))).len()
    }

    /// Those of them that are failing, but whose data still counts, since it can be read.
    pub fn failing(&self) -> Vec<MemberSlot> {
        let roster = self.members.view();
        let readable = roster.absent().filter(|it| it.drive().is_some_and(|it| it.is_readable()));
        readable.map(Member::slot).filter(|slot| !self.without.contains(slot)).collect()
    }

    /// Whether no drive would be left, or the segment table could not be read from those that are.
    pub fn loses_all(&self) -> bool {
        let base = self.segments.view().base().to_vec();
        let is_lost =
            |block: &Address| self.judge(block, Some).is_some_and(|it| it.margin.is_none());
        let gone = self.absent().saturating_sub(self.failing().len());
        gone >= self.members.view().members().len() || base.iter().any(is_lost)
    }

    /// Every segment so far has a lower id than this.
    pub fn next_segment(&self) -> SegmentId {
        self.segments.view().next_id()
    }

    /// The segments that lack more columns than their codes tolerate. All others can be read.
    pub fn suspects(&self, class: Class) -> BTreeSet<SegmentId> {
        self.spares(class).into_iter().filter(|&(_, spare)| spare < 0).map(|(id, _)| id).collect()
    }

    /// How many more drives can go with all names and attributes safe, if any are stored yet.
    pub fn tree_margin(&self) -> Option<usize> {
        self.spares(Class::Tree).into_iter().map(|(_, spare)| spare.max(0) as usize).min()
    }

    /// For each segment in use, how many more columns it can lose.
    fn spares(&self, class: Class) -> Vec<(SegmentId, i32)> {
        let (roster, table) = (self.members.view(), self.segments.view());
        let drives = Availability::new(&roster);
        let spares = table.in_use().filter(|segment| segment.class == class).map(|segment| {
            let with_bad_pages = table.damage().of(segment.id).map_or(0, |damage| damage.columns());
            let lacking = self.lacking_columns(&drives, segment, segment.len) | with_bad_pages;
            (segment.id, segment.layout.code.tolerate() as i32 - lacking.count_ones() as i32)
        });
        spares.collect()
    }

    /// `None` if the block's segment has gone, because the block has been moved or freed.
    pub fn spot(&self, block: &Address) -> Option<Spot> {
        self.judge(block, |_| None)
    }

    /// Whether a block could not be read.
    pub fn loses(&self, block: &Address) -> bool {
        self.spot(block).is_some_and(|spot| spot.margin.is_none())
    }

    /// `as_stored` gives the stored bytes of a block that is never sealed.
    fn judge(&self, block: &Address, as_stored: fn(Address) -> Option<Address>) -> Option<Spot> {
        let (roster, table) = (self.members.view(), self.segments.view());
        let segment = table.get(block.segment)?;
        let stored = as_stored(*block).or_else(|| self.sealing.as_stored(segment, block))?;
        let (layout, stripe) = (segment.layout.clone(), block.stripe);

        // A failing drive counts against the margin, but what it has can still be read.
        let drives = Availability::new(&roster);
        let unreliable = self.lacking_columns(&drives, segment, stripe.end());
        let lacking = self.columns_without(&drives, segment, |_, column| {
            let drive = roster.get(column.slot).and_then(Member::drive);
            column.synced >= stripe.end() && drive.is_some_and(|drive| drive.is_readable())
        });
        let cells = (0..layout.width()).flat_map(|column| layout.cells(column));
        let is_missing =
            |cell: &Cell| lacking & 1 << cell.column != 0 || is_bad(&table, segment, stripe, *cell);
        let missing: Vec<_> = cells.filter(is_missing).collect();
        let slots = segment.columns.iter().map(|column| column.slot).collect();
        drop((table, roster));

        let (code, fragments) = (&layout.code, layout.fragments_of(stripe, &stored.bytes()));
        let targets: Vec<_> = fragments.iter().map(|&it| Target::Fragment(it)).collect();
        let plain = fragments.iter().map(|&fragment| Some(layout.plain[fragment]?.column));
        let sources = plain.collect::<Option<_>>().or_else(|| {
            Some(code.plan(&[], &targets).ok()?.reads().iter().map(|cell| cell.column).collect())
        });

        let lost_columns = missing.iter().fold(unreliable, |bits, cell| bits | 1 << cell.column);
        let margin = code.tolerate().checked_sub(lost_columns.count_ones() as usize);
        Some(Spot {
            margin: margin.or_else(|| code.plan(&missing, &targets).is_ok().then_some(0)),
            code: code.clone(),
            slots,
            missing,
            fragments: fragments.to_vec(),
            sources: sources.unwrap_or_default(),
        })
    }

    /// The columns that cannot be relied on for the stripes before `end`, one bit for each.
    fn lacking_columns(&self, drives: &Availability, segment: &Segment, end: u32) -> u64 {
        let present: BTreeSet<_> = drives.present_columns(segment).collect();
        self.columns_without(drives, segment, |index, column| {
            present.contains(&index) && column.synced >= end
        })
    }

    /// The columns that are on the drives to do without, and the incomplete ones but for those that `serve`.
    fn columns_without(
        &self,
        drives: &Availability,
        segment: &Segment,
        serve: impl Fn(usize, &Column) -> bool,
    ) -> u64 {
        let incomplete = drives.incomplete_columns(segment);
        let lacking = segment.columns.iter().enumerate().filter(|&(index, column)| {
            self.without.contains(&column.slot)
                || (incomplete & 1 << index != 0 && !serve(index, column))
        });
        lacking.fold(0, |bits, (index, _)| bits | 1 << index)
    }
}

/// Whether any of a cell's pages is known to be bad.
fn is_bad(table: &Table, segment: &Segment, stripe: Stripe, cell: Cell) -> bool {
    let Some(runs) = table.damage().of(segment.id).and_then(|it| it.noted.pages.get(&cell.column))
    else {
        return false;
    };
    let (first, size) =
        (segment.layout.page_at(cell.column, stripe.start), segment.layout.cell_size(stripe));
    let start = first + (cell.row * size / PAYLOAD) as u32;
    let end = first + ((cell.row + 1) * size).div_ceil(PAYLOAD) as u32;
    runs.iter().any(|bad: &Range<u32>| bad.start < end && start < bad.end)
}
