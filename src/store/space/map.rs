//! The pool's space at one moment: where a new segment would go, and how much more would fit.

use std::cmp::Reverse;
use std::sync::Arc;

use super::capacity::capacity;
use super::codes::Codes;
use super::share::{SEGMENTS_IN_RESERVE, Share, shares};
use crate::drive::Refill;
use crate::store::crypto::units;
use crate::store::format::{Class, FileLayout, Layout, MemberSlot, Policy};
use crate::store::members::Roster;
use crate::store::segments::{NewSegment, Table};
use crate::store::tuning::Tuning;

/// The ballast is divided into this many parts. Buffered bytes, unsynced stripes and the tree's
/// changes may each fill one. The rest is for what they overshoot by, and for deleting afterwards.
const BALLAST_PARTS: u64 = 5;
/// Tree blocks take a code with more parity, and so at least about this many times the space of file data.
const TREE_COST: u64 = 2;

/// What the layer above admits changes by. All of it is in bytes of data, before coding.
#[derive(Clone, Copy, Debug)]
pub struct FreeSpace {
    /// What could be appended right now, if the ballast were used too.
    pub free: u64,
    /// What a full stripe of a data segment begun now would hold, if there is space for one.
    pub stripe: Option<usize>,
    /// What a full segment holds.
    pub segment: u64,
    /// What is kept back so that deleting and compacting always work: the largest segment's worth
    /// for data being moved, one segment's for deletes to use, and three for rewriting the tree. It
    /// is never less than the ballast.
    pub reserve: u64,
    /// The most that may be buffered, and also the most that may wait for its sync.
    pub backlog: u64,
    /// The most that the tree's unwritten changes may come to.
    pub tree_backlog: u64,
    /// The most that a commit record may have to carry beyond the length of its file.
    pub record_backlog: u64,
    /// How many bytes of data take as much space as one byte of the tree.
    pub tree_cost: u64,
}

/// A member that may be given a column.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub share: &'a Share,
    /// The bytes that new columns may take. It is 0 once a stripe no longer fits.
    pub usable: u64,
}

impl Candidate<'_> {
    pub fn takes_writes(&self) -> bool {
        self.share.is_present && self.usable > 0
    }
}

/// Where a new segment goes.
pub struct Placement {
    pub segment: NewSegment,
    /// The size at which its column files are full.
    pub column_bytes: u64,
    /// How many of its columns go to absent drives, and so are not written at first.
    pub absent_columns: usize,
}

/// A view of the members and the table. It changes neither.
pub struct SpaceMap<'a> {
    pub(super) roster: &'a Roster,
    pub(super) table: &'a Table,
    pub(super) tuning: &'a Tuning,
    pub(super) codes: &'a Codes,
    shares: Vec<Share>,
}

impl<'a> SpaceMap<'a> {
    pub(super) fn new(
        roster: &'a Roster,
        table: &'a Table,
        tuning: &'a Tuning,
        codes: &'a Codes,
    ) -> Self {
        Self { roster, table, tuning, codes, shares: shares(roster, table, tuning) }
    }

    /// The staying members with all their space for data, ballast included, if each had `extra` more free.
    pub(super) fn candidates(&self, extra: impl Fn(&Share) -> u64) -> Vec<Candidate<'_>> {
        self.candidates_for(Class::Data, extra)
    }

    fn candidates_for(&self, class: Class, extra: impl Fn(&Share) -> u64) -> Vec<Candidate<'_>> {
        let candidates = self.shares.iter().map(|share| {
            let bytes = share.free.saturating_add(share.ballast).saturating_add(extra(share));
            Candidate { share, usable: share.usable(bytes, class, self.tuning) }
        });
        candidates.collect()
    }

    /// The members as a new segment sees them. The ballast counts only if it must.
    pub(super) fn placeable(&self, class: Class) -> Vec<Candidate<'_>> {
        let candidate =
            |share| Candidate { share, usable: share.usable(share.free, class, self.tuning) };
        let without_ballast: Vec<_> = self.shares.iter().map(candidate).collect();

        let policy = self.roster.policy();
        let with_space = without_ballast.iter().filter(|c| c.usable > 0).count();
        let writable = without_ballast.iter().filter(|c| c.takes_writes()).count();
        let is_enough = with_space >= policy.fewest_drives()
            && writable >= policy.fewest_drives() - policy.tolerate();
        if is_enough { without_ballast } else { self.candidates_for(class, |_| 0) }
    }

    /// The members that have space for another stripe.
    pub fn slots_with_space(&self, class: Class) -> Vec<MemberSlot> {
        self.placeable(class).iter().filter(|c| c.usable > 0).map(|c| c.share.slot).collect()
    }

    /// What a member has free, with its ballast.
    pub fn free_on(&self, slot: MemberSlot) -> u64 {
        self.share(slot).map_or(0, |share| share.free.saturating_add(share.ballast))
    }

    /// The code that a segment begun now would get.
    pub fn next_layout(&self, class: Class) -> Option<Arc<Layout>> {
        self.layout_among(class, self.placeable(class))
    }

    fn layout_among(&self, class: Class, candidates: Vec<Candidate>) -> Option<Arc<Layout>> {
        let drives = candidates.into_iter().filter(Candidate::takes_writes).count();
        self.codes.choose(self.roster.settings(), class, drives)
    }

    /// The code that most of a moved segment would get. A few drives may have crumbs of space that the
    /// others lack. The narrow code for those lasts only until the ballast is used.
    pub(super) fn lasting_layout(&self, class: Class) -> Option<Arc<Layout>> {
        let ample = self.placeable(class).into_iter().filter(|c| c.usable >= c.share.column);
        if ample.count() >= self.roster.policy().fewest_drives() {
            return self.next_layout(class);
        }
        self.layout_among(class, self.candidates_for(class, |_| 0))
    }

    /// What a full stripe of a segment begun now would hold.
    pub fn next_stripe_capacity(&self, class: Class) -> Option<usize> {
        let stored = self.next_layout(class)?.full_capacity(self.tuning.stripe_pages);
        Some(self.without_tags(stored as u64) as usize)
    }

    /// The bytes of blocks that fit in so many bytes of stripes.
    fn without_tags(&self, stored: u64) -> u64 {
        if self.roster.settings().key_slots.is_some() { units::plain_len(stored) } else { stored }
    }

    /// The bytes of blocks that fit on drives with these many bytes free.
    pub(super) fn capacity(&self, policy: &Policy, free: Vec<u64>) -> u64 {
        self.without_tags(capacity(policy, free))
    }

    /// The code that new data would get if every staying member were present and had space.
    pub fn widest_layout(&self) -> Option<Arc<Layout>> {
        self.codes.choose(self.roster.settings(), Class::Data, self.shares.len())
    }

    /// Chooses a code, and the emptiest present members for its columns. Returns `None` if too few
    /// members have space.
    pub fn place(&self, class: Class) -> Option<Placement> {
        let mut candidates = self.placeable(class);
        // A rebalance is about to free space on the drives that have none.
        let is_levelling = self.roster.settings().restripe.is_some_and(|restripe| restripe.level);
        let at_best = candidates.iter().filter(|c| c.usable > 0 || is_levelling).count();

        candidates.retain(|candidate| candidate.usable > 0);
        candidates.sort_by_key(|c| Reverse((c.share.is_present, c.usable)));
        let present = candidates.iter().filter(|c| c.share.is_present).count();
        let layout = self.codes.choose(self.roster.settings(), class, present)?;
        let absent_columns = layout.width().saturating_sub(present);
        let chosen = candidates.get(..layout.width())?;
        if absent_columns > layout.code.tolerate() {
            return None;
        }

        let mut slots: Vec<_> = chosen.iter().map(|candidate| candidate.share.slot).collect();
        slots.sort_unstable();
        let best = self.codes.choose(self.roster.settings(), class, at_best);
        let narrow = best.is_some_and(|best| best.width() > layout.width());
        Some(Placement {
            column_bytes: chosen.iter().map(|candidate| candidate.share.column).min()?,
            segment: NewSegment { class, layout, slots, narrow, grouped: false },
            absent_columns,
        })
    }

    /// The size of a full column of a data segment begun now.
    pub(super) fn next_column_bytes(&self) -> u64 {
        let placed = self.place(Class::Data).map(|placement| placement.column_bytes);
        let smallest = || self.shares.iter().map(|share| share.column).min();
        placed.or_else(smallest).unwrap_or(self.tuning.column_bytes.0)
    }

    /// How many columns of a data segment begun now would go to absent drives.
    pub fn absent_columns(&self) -> usize {
        self.place(Class::Data).map_or(0, |placement| placement.absent_columns)
    }

    /// How many columns a data segment begun now would get, or `None` if any member is absent.
    pub fn whole_width(&self) -> Option<usize> {
        let width = || self.place(Class::Data).map_or(0, |placed| placed.segment.layout.width());
        self.roster.absent().next().is_none().then(width)
    }

    /// The candidates that new data would go to. Absent ones are among them only where the present
    /// ones are too few.
    fn in_use<'s>(&self, mut candidates: Vec<Candidate<'s>>) -> Vec<Candidate<'s>> {
        let writable = candidates.iter().filter(|c| c.takes_writes()).count();
        candidates.sort_by_key(|c| Reverse((c.takes_writes(), c.usable)));
        candidates.truncate(writable.max(self.roster.policy().fewest_drives()));
        candidates
    }

    /// The bytes of data that would fit on today's drives if each had `extra` more bytes free.
    pub(super) fn free_with(&self, extra: impl Fn(MemberSlot) -> u64) -> u64 {
        let candidates = self.in_use(self.candidates(|share| extra(share.slot)));
        self.capacity(self.roster.policy(), candidates.iter().map(|c| c.usable).collect())
    }

    /// The bytes of data that an empty pool would take under `policy`, and `without` one member.
    pub fn capacity_if_empty(&self, policy: &Policy, without: Option<MemberSlot>) -> u64 {
        let mut candidates = self.candidates(|share| share.used.total());
        candidates.retain(|candidate| Some(candidate.share.slot) != without);
        self.capacity(policy, candidates.iter().map(|candidate| candidate.usable).collect())
    }

    pub fn free_space(&self) -> FreeSpace {
        let (policy, in_use) = (self.roster.policy(), self.in_use(self.candidates(|_| 0)));
        let as_data = |bytes: fn(&Candidate) -> u64| {
            self.capacity(policy, in_use.iter().map(bytes).collect())
        };
        let segment = as_data(|candidate| candidate.share.column);
        let in_segments = (SEGMENTS_IN_RESERVE - 1) * segment + segment.max(self.table.largest());

        let written: Vec<_> =
            self.placeable(Class::Data).into_iter().filter(Candidate::takes_writes).collect();
        let ballast_part =
            written.iter().map(|c| c.share.ballast).min().unwrap_or(0) / BALLAST_PARTS;
        let backlog = |class| {
            let layout = self.codes.choose(self.roster.settings(), class, written.len());
            (ballast_part as f64 * layout.map_or(1.0, |layout| layout.columns_of_data())) as u64
        };
        FreeSpace {
            free: as_data(|candidate| candidate.usable),
            stripe: self.next_stripe_capacity(Class::Data),
            segment,
            reserve: in_segments.max(as_data(|candidate| candidate.share.full_ballast)),
            backlog: backlog(Class::Data),
            tree_backlog: backlog(Class::Tree) * self.tree_cost(),
            record_backlog: ballast_part,
            tree_cost: self.tree_cost(),
        }
    }

    /// See [`FreeSpace::tree_cost`].
    pub fn tree_cost(&self) -> u64 {
        self.tree_cost_in(self.roster.settings().file_layout, self.roster.policy())
    }

    /// The same, under other settings. A copy on every drive costs as much as a whole stripe.
    pub fn tree_cost_in(&self, file_layout: FileLayout, policy: &Policy) -> u64 {
        let drives = self.shares.len();
        match (file_layout, policy) {
            (FileLayout::Striped, _) => TREE_COST,
            (_, Policy::Auto { tolerate }) => drives.saturating_sub(*tolerate) as u64,
            (_, Policy::Fixed(code)) => (drives - drives * code.tolerate() / code.width()) as u64,
        }
        .max(TREE_COST)
    }

    /// The bytes of data that would no longer fit if the drives began to keep space for the tree.
    pub fn cost_of_tree_room(&self) -> u64 {
        let room = self.shares.iter().map(|share| share.tree_room() - share.for_tree);
        self.capacity(self.roster.policy(), room.collect())
    }

    pub(super) fn is_limited_by_inodes(&self) -> bool {
        self.shares.iter().any(|share| share.scarce_inodes.is_some())
    }

    /// Whether a present drive takes no new columns, but holds a segment that the next commit frees.
    pub fn would_widen_after_commit(&self) -> bool {
        let mut full =
            self.placeable(Class::Data).into_iter().filter(|c| c.share.is_present && c.usable == 0);
        full.any(|c| self.table.empty().any(|segment| segment.column_on(c.share.slot).is_some()))
    }

    /// For each attached drive that is full of something other than the pool's data, what to do.
    pub fn why_full(&self) -> Vec<String> {
        let attached = self.roster.named_members().into_iter().filter(|(m, _)| m.drive().is_some());
        let reasons = attached.filter_map(|(member, path)| {
            let why = self.share(member.slot())?.why_full(self.tuning)?;
            Some(format!("{} {why}", path.display()))
        });
        reasons.collect()
    }

    /// How a member's ballast is to be made up. One that is draining needs none.
    pub(super) fn refill(&self, slot: MemberSlot) -> Option<Refill> {
        self.share(slot).map(|share| share.refill(self.tuning))
    }

    fn share(&self, slot: MemberSlot) -> Option<&Share> {
        self.shares.iter().find(|share| share.slot == slot)
    }
}
