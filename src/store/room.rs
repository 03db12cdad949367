//! How much room the drives have, and how much of it is kept back.
//!
//! The reserve is not just left free: on each drive, up to 64 MiB of it is held as ballast. No more
//! is ever accepted and unwritten than the ballast could take, so it can be written even if every
//! drive turns out to be full.

use std::sync::Arc;
use std::time::Duration;

use super::error::size;
use super::layout::Layout;
use super::placement::Candidate;
use super::seats::{Occupant, State};
use super::segment::{Class, Seat, TREE_COST};
use super::{Error, Result, Store, Tuning};
use crate::clock;
use crate::drive::{BALLAST_PIECES, Drive, PAGE, Pending, Refill, Space};

/// A full column takes this part of its drive, within the tuning's bounds.
const SEGMENTS_TO_A_DRIVE: u64 = 200;
const SEGMENTS_IN_RESERVE: u64 = 5;
/// The ballast is divided into this many parts. Buffered bytes, unsynced stripes and the tree's
/// changes may each fill one; the rest is for what they overshoot by, and for deleting afterwards.
const BALLAST_PARTS: u64 = 5;
/// With no more than this many inodes left, a drive is said to have run out of them.
const FEW_INODES: u64 = 8;

/// In bytes of data.
#[derive(Clone, Copy, Debug)]
pub struct FreeSpace {
    /// What could be appended right now, if the ballast were used too.
    pub free: u64,
    /// What a full segment holds.
    pub segment: u64,
    /// Kept back so that deleting and compacting always work: the largest segment's worth for data
    /// being moved, one segment's for deletes to use, and three for rewriting the tree. It is never
    /// less than the ballast.
    pub reserve: u64,
    /// The most that may be buffered, and the most that may wait for its sync.
    pub backlog: u64,
    /// The most that the tree's changes may have a claim on.
    pub tree_backlog: u64,
    /// The most that a commit record may have to carry beyond its slot.
    pub record_backlog: u64,
}

/// The part of a drive that is the pool's, in bytes.
struct Share {
    seat: Seat,
    /// What is free, as far as there are inodes to fill it with.
    free: u64,
    ballast: u64,
    full_ballast: u64,
    column: u64,
    /// If its inodes will run out before its bytes do, how many are left.
    scarce_inodes: Option<u64>,
}

/// An absent drive's room, as the present drives that it shared a filesystem with see it. Which
/// those are is not stored. So a drive that has been absent since the mount is taken to be on a
/// filesystem of its own size that several present drives share.
fn as_shared_now(last: Space, present: &[Space]) -> Space {
    let is_shared = |space: &Space| present.iter().filter(|p| p.device == space.device).count() > 1;
    let is_same = |space: &&Space| match last.device {
        0 => space.size == last.size && is_shared(space),
        device => space.device == device,
    };
    let same = present.iter().filter(|space| space.device != 0).find(is_same);
    same.map_or(last, |same| Space { free: same.free, device: same.device, ..last })
}

impl State {
    /// Drives that draw on the same free space get equal parts of it.
    fn share(&self, seat: Seat, space: &Space, sharing: u64, tuning: &Tuning) -> Share {
        let free = space.free / sharing;

        // Small drives get small columns, so that the reserve is small too. What counts is the room
        // that the pool has on a drive, since others may be using most of it.
        let ours = free.saturating_add(space.ballast + self.table.ledger.of(seat).held);
        let (least, most) = tuning.column_bytes;
        let stripe = u64::from(tuning.stripe_pages) * PAGE as u64;
        let column = (ours / SEGMENTS_TO_A_DRIVE).clamp(least, most) / stripe * stripe;

        // Each column is a file, and one inode may be needed for a folder.
        let inodes = space.inodes.map_or(u64::MAX, |inodes| inodes / sharing);
        let in_files = inodes.saturating_sub(1).saturating_mul(column);
        Share {
            seat,
            free: free.min(in_files),
            ballast: space.ballast,
            full_ballast: space.full_ballast,
            column,
            scarce_inodes: (in_files < free || inodes == 0).then_some(inodes),
        }
    }

    /// Of the drives that are staying.
    fn shares(&self, tuning: &Tuning) -> Vec<Share> {
        let staying = self.seats.values().filter(|occupant| !occupant.member.leaving);
        let present: Vec<_> = staying.clone().filter_map(|o| Some(o.drive()?.space())).collect();
        let space = |occupant: &Occupant| match occupant.drive() {
            Some(drive) => drive.space(),
            None => as_shared_now(occupant.member.space, &present),
        };
        let spaces: Vec<_> = staying.map(|o| (o.member.seat, space(o))).collect();
        let share = |(seat, space): &(Seat, Space)| {
            let sharing = spaces.iter().filter(|(_, other)| other.device == space.device).count();
            self.share(*seat, space, if space.device == 0 { 1 } else { sharing as u64 }, tuning)
        };
        spaces.iter().map(share).collect()
    }

    /// A seat that has `bytes` to fill. Room is kept for the columns that it is owed.
    fn candidate(&self, share: &Share, bytes: u64, tuning: &Tuning) -> Candidate {
        let unusable = tuning.slack + u64::from(tuning.stripe_pages) * PAGE as u64;
        Candidate {
            seat: share.seat,
            room: bytes.saturating_sub(unusable + self.table.ledger.of(share.seat).behind),
            column: share.column,
            present: self.writable(share.seat).is_some(),
        }
    }

    /// The staying seats with all their room, if each had `extra` more bytes free.
    pub(super) fn candidates(
        &self,
        tuning: &Tuning,
        extra: impl Fn(Seat) -> u64,
    ) -> Vec<Candidate> {
        let candidate = |share: &Share| {
            let bytes = share.free.saturating_add(share.ballast).saturating_add(extra(share.seat));
            self.candidate(share, bytes, tuning)
        };
        self.shares(tuning).iter().map(candidate).collect()
    }

    /// The seats as new segments see them. The ballast counts only if none could be placed without.
    pub(super) fn placeable(&self, tuning: &Tuning) -> Vec<Candidate> {
        let shares = self.shares(tuning);
        let free: Vec<_> = shares.iter().map(|s| self.candidate(s, s.free, tuning)).collect();
        let (policy, roomy) = (&self.charter.policy, free.iter().filter(|c| c.room > 0));
        let is_enough = roomy.clone().count() >= policy.narrowest()
            && roomy.filter(|c| c.present).count() >= policy.narrowest() - policy.tolerate();
        if is_enough { free } else { self.candidates(tuning, |_| 0) }
    }

    /// The code that a segment begun now would get.
    pub(super) fn next_layout(&mut self, tuning: &Tuning, class: Class) -> Option<Arc<Layout>> {
        let drives = self.placeable(tuning).iter().filter(|c| c.present && c.room > 0).count();
        self.placer.layout(&self.charter.policy, class, drives)
    }

    /// The bytes in each column of a data segment begun now.
    pub(super) fn next_column(&mut self, tuning: &Tuning) -> u64 {
        let candidates = self.placeable(tuning);
        let placed = self.placer.place(&self.charter.policy, Class::Data, candidates.clone());
        let chosen = placed.map_or(candidates, |(_, chosen)| chosen);
        chosen.iter().map(|candidate| candidate.column).min().unwrap_or(tuning.column_bytes.0)
    }

    /// The candidates that new data would go to. Absent drives are owed columns only where the
    /// present ones are too few.
    fn in_use(&self, mut candidates: Vec<Candidate>) -> Vec<Candidate> {
        let present = candidates.iter().filter(|c| c.present && c.room > 0).count();
        candidates.sort_by_key(|c| std::cmp::Reverse((c.present && c.room > 0, c.room)));
        candidates.truncate(present.max(self.charter.policy.narrowest()));
        candidates
    }

    /// The bytes of data that some candidates can take.
    pub(super) fn usable(&self, candidates: Vec<Candidate>) -> u64 {
        self.charter.policy.usable(self.in_use(candidates).iter().map(|c| c.room).collect())
    }

    pub(super) fn room(&mut self, tuning: &Tuning) -> FreeSpace {
        let shares = self.shares(tuning);
        let shares_of = |candidates: &[Candidate]| -> Vec<&Share> {
            shares.iter().filter(|share| candidates.iter().any(|c| c.seat == share.seat)).collect()
        };
        let candidates = self.in_use(self.candidates(tuning, |_| 0));
        let usable = |bytes: fn(&Share) -> u64| {
            self.charter.policy.usable(shares_of(&candidates).into_iter().map(bytes).collect())
        };
        let (segment, ballast) = (usable(|share| share.column), usable(|share| share.full_ballast));
        let in_segments =
            (SEGMENTS_IN_RESERVE - 1) * segment + segment.max(self.table.ledger.largest);

        let mut written = self.placeable(tuning);
        written.retain(|candidate| candidate.present && candidate.room > 0);
        let least = shares_of(&written).iter().map(|share| share.ballast).min().unwrap_or(0);
        let [backlog, tree_backlog] = [Class::Data, Class::Tree].map(|class| {
            let layout = self.placer.layout(&self.charter.policy, class, written.len());
            ((least / BALLAST_PARTS) as f64 * layout.map_or(1.0, |l| l.columns_of_data())) as u64
        });
        FreeSpace {
            free: self.usable(candidates),
            segment,
            reserve: in_segments.max(ballast),
            backlog,
            tree_backlog: tree_backlog * TREE_COST,
            record_backlog: least / BALLAST_PARTS,
        }
    }

    pub(super) fn is_limited_by_inodes(&self, tuning: &Tuning) -> bool {
        self.shares(tuning).iter().any(|share| share.scarce_inodes.is_some())
    }

    /// What keeps each drive that takes no more data from doing so, unless it is the pool's own.
    pub(super) fn why_full(&self, tuning: &Tuning) -> Vec<String> {
        let paths = self.paths();
        let present =
            self.shares(tuning).into_iter().filter(|s| self.seats[&s.seat].drive().is_some());
        let why = |share: Share| {
            let path = paths[&share.seat].display();
            let is_spent = share.free + share.ballast < (share.full_ballast / 2).max(tuning.slack);
            if share.scarce_inodes.is_some_and(|inodes| inodes <= FEW_INODES) {
                Some(format!(
                    "{path} has run out of inodes; delete files in the pool, or on its filesystem"
                ))
            } else {
                is_spent.then(|| format!(
                    "{path} is full, and has little left of the room that peelfs keeps for deleting; \
                     free some on its filesystem"
                ))
            }
        };
        present.filter_map(why).collect()
    }

    /// How the ballast of a seat's drive is to be made up, if that may be done now. Stripes that
    /// are waiting for room come first, and so do the columns that the drive is owed.
    fn refill(&self, share: &Share, tuning: &Tuning) -> Option<Refill> {
        let (least, most) = tuning.ballast_bytes;
        let ballast = (SEGMENTS_IN_RESERVE * share.column).clamp(least, most);
        let has_record = self.seats[&share.seat].attached.as_ref().is_some_and(|a| a.current);
        (has_record && self.read_only.is_none() && self.stranded.is_empty()).then(|| Refill {
            piece: (ballast / BALLAST_PIECES as u64).next_multiple_of(PAGE as u64),
            leave: self.table.ledger.of(share.seat).behind + tuning.slack / 2,
        })
    }
}

impl Store {
    pub fn free_space(&self) -> FreeSpace {
        let mut state = self.state.lock();
        // Every change of a file asks, and few of them reach a drive.
        let as_of = (self.peers.changes(), state.seating);
        let known = state.known_room.filter(|(then, _)| *then == as_of);
        let room = known.map_or_else(|| state.room(&self.tuning), |(_, room)| room);
        state.known_room = Some((as_of, room));
        room
    }

    /// Whether a present drive takes no new columns, but holds a segment that the next commit frees.
    pub fn would_widen_after_commit(&self) -> bool {
        let state = self.state.lock();
        let mut full =
            state.placeable(&self.tuning).into_iter().filter(|c| c.present && c.room == 0);
        let dead = || state.table.empty.iter().filter_map(|&id| state.table.get(id));
        full.any(|drive| dead().any(|segment| segment.column_on(drive.seat).is_some()))
    }

    /// Has the drives that `wanted` accepts read their free space again, and make up their ballast.
    pub(super) fn start_measuring(&self, wanted: impl Fn(&Drive) -> bool) -> Vec<Pending<()>> {
        let state = self.state.lock();
        let drives =
            state.seats.iter().filter_map(|(&seat, o)| Some((seat, o.writable()?.clone())));
        let drives: Vec<_> = drives.filter(|(_, drive)| wanted(drive)).collect();
        let shares = if drives.is_empty() { Vec::new() } else { state.shares(&self.tuning) };
        let orders = drives.into_iter().map(|(seat, drive)| {
            let share = shares.iter().find(|share| share.seat == seat);
            (drive, share.and_then(|share| state.refill(share, &self.tuning)))
        });
        let orders: Vec<_> = orders.collect();
        drop(state);
        orders.into_iter().map(|(drive, refill)| drive.measure(refill)).collect()
    }

    /// Reads the drives' free space again.
    pub fn measure(&self) {
        // A failure shows in the drive's condition.
        self.start_measuring(|_| true).into_iter().for_each(|measure| drop(measure.wait()));
    }

    /// Tells the log, at most once a minute, what an errno cannot: why a change found no room.
    pub fn explain_refusal(&self) {
        let mut state = self.state.lock();
        if state.told_full.is_none_or(|at| clock::since(at) >= Duration::from_secs(60)) {
            let reasons = state.why_full(&self.tuning);
            state.told_full = (!reasons.is_empty()).then(clock::now);
            drop(state);
            reasons.iter().for_each(|why| tracing::warn!("the pool is full: {why}"));
        }
    }

    /// Fails if a present drive lacks columns that it has no room for.
    pub fn check_space_to_heal(&self) -> Result<()> {
        self.measure();
        let state = self.state.lock();
        for (seat, path) in state.paths() {
            let behind = state.table.ledger.of(seat).behind;
            let free = state.writable(seat).map(|drive| drive.space().with_ballast());
            if behind > 0 && free.is_some_and(|free| free < behind + self.tuning.slack) {
                return Err(Error::Refused(format!(
                    "{} has no room for the {} that it lacks; free some, or replace it",
                    path.display(),
                    size(behind)
                )));
            }
        }
        Ok(())
    }
}
