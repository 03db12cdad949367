//! The part of each drive's filesystem that the pool can count on.

use crate::drive::{BALLAST_PIECES, PAGE, Refill, Space};
use crate::store::format::{Class, FileLayout, MemberSlot};
use crate::store::members::{Member, Roster};
use crate::store::segments::{SlotUsage, Table};
use crate::store::tuning::Tuning;

/// A full column takes one part in this many of its drive, within the tuning's bounds.
const SEGMENTS_TO_A_DRIVE: u64 = 200;
pub const SEGMENTS_IN_RESERVE: u64 = 5;
/// In the layout `whole`, file data leaves the tree one part in this many of each drive, and at
/// least two full columns. Otherwise a small drive that is full would get none of the later names.
const PARTS_FOR_TREE: u64 = 100;
/// With no more than this many inodes left, a drive is said to have run out of them.
const FEW_INODES: u64 = 8;

/// One member's share of its filesystem, in bytes.
pub struct Share {
    pub slot: MemberSlot,
    pub is_present: bool,
    pub used: SlotUsage,
    /// What is free beside the ballast, as far as there are inodes to fill it with.
    pub free: u64,
    pub ballast: u64,
    /// What `ballast` is when none of it has been used.
    pub full_ballast: u64,
    /// The size of a full column file on this drive.
    pub column: u64,
    /// What file data has to leave free for the tree.
    pub for_tree: u64,
    /// If its inodes will run out before its bytes do, how many are left.
    pub scarce_inodes: Option<u64>,
}

/// The shares of the members that are staying. Members on one filesystem get equal parts of it.
pub fn shares(roster: &Roster, table: &Table, tuning: &Tuning) -> Vec<Share> {
    let present: Vec<_> = roster.staying().filter_map(|m| Some(m.writable()?.space())).collect();
    let space_of = |member: &Member| match member.writable() {
        Some(drive) => drive.space(),
        None => with_ballast(space_of_absent(member.space(), &present), &present),
    };
    let spaces: Vec<_> = roster.staying().map(space_of).collect();

    let share = |(member, space): (&Member, &Space)| {
        let sharing = match space.device {
            0 => 1,
            device => spaces.iter().filter(|other| other.device == device).count() as u64,
        };
        let share = Share::new(member, table.usage(member.slot()), space, sharing, tuning);
        match roster.settings().file_layout {
            FileLayout::Striped => share,
            FileLayout::Whole => Share { for_tree: share.tree_room(), ..share },
        }
    };
    roster.staying().zip(&spaces).map(share).collect()
}

/// An absent drive's space. If it shared a filesystem with present drives, they know better than
/// its `last` measurement does.
///
/// Which drives share a filesystem is not stored. So a drive that has been absent since the mount,
/// whose device is 0, is taken to be on a filesystem of its size that several present drives share.
fn space_of_absent(last: Space, present: &[Space]) -> Space {
    let is_shared = |space: &Space| present.iter().filter(|a| a.device == space.device).count() > 1;
    let is_same = |space: &&Space| match last.device {
        0 => space.size == last.size && is_shared(space),
        device => space.device == device,
    };
    let same = present.iter().filter(|space| space.device != 0).find(is_same);
    same.map_or(last, |same| Space { free: same.free, device: same.device, ..last })
}

/// A drive's ballast is not stored either. One that has been absent since the mount is taken to have
/// as much as the others. If it had none, the reserve would leave out theirs, and writes would use it.
fn with_ballast(absent: Space, present: &[Space]) -> Space {
    let usual = present.iter().map(|space| space.full_ballast).filter(|&bytes| bytes > 0).min();
    match (absent.full_ballast, usual) {
        (0, Some(usual)) => Space { ballast: usual, full_ballast: usual, ..absent },
        _ => absent,
    }
}

impl Share {
    fn new(member: &Member, used: SlotUsage, space: &Space, sharing: u64, tuning: &Tuning) -> Self {
        let free = space.free / sharing;

        // Small drives get small columns, so that the reserve is small too. What counts is the space
        // that the pool has on a drive, since others may be using most of it.
        let ours = free.saturating_add(space.ballast + used.stored);
        let ((least, most), stripe) = (tuning.column_bytes, stripe_bytes(tuning));
        let column = (ours / SEGMENTS_TO_A_DRIVE).clamp(least, most) / stripe * stripe;

        // Each column is a file, and one inode may be needed for a folder.
        let inodes = space.inodes.map_or(u64::MAX, |inodes| inodes / sharing);
        let in_files = inodes.saturating_sub(1).saturating_mul(column);
        Self {
            slot: member.slot(),
            is_present: member.writable().is_some(),
            used,
            free: free.min(in_files),
            ballast: space.ballast,
            full_ballast: space.full_ballast,
            column,
            for_tree: 0,
            scarce_inodes: (in_files < free || inodes == 0).then_some(inodes),
        }
    }

    /// How many of `bytes` free bytes new columns may take. Some are left for the filesystem, for a
    /// last stripe, and for the columns that have to be rebuilt here.
    pub fn usable(&self, bytes: u64, class: Class, tuning: &Tuning) -> u64 {
        let for_tree = if class == Class::Data { self.for_tree } else { 0 };
        bytes.saturating_sub(tuning.slack + stripe_bytes(tuning) + self.used.behind + for_tree)
    }

    /// What [`Share::for_tree`] is in the layout `whole`.
    pub fn tree_room(&self) -> u64 {
        let ours = self.free.saturating_add(self.ballast + self.used.stored);
        (ours / PARTS_FOR_TREE).max(2 * self.column)
    }

    /// How the drive's ballast is to be made up. Columns that have to be rebuilt here come first.
    pub fn refill(&self, tuning: &Tuning) -> Refill {
        let (least, most) = tuning.ballast_bytes;
        let ballast = (SEGMENTS_IN_RESERVE * self.column).clamp(least, most);
        Refill {
            piece: (ballast / BALLAST_PIECES as u64).next_multiple_of(PAGE as u64),
            leave: self.used.behind + tuning.slack / 2,
        }
    }

    /// What keeps the drive from taking more data, if that is something other than the pool's own.
    pub fn why_full(&self, tuning: &Tuning) -> Option<&'static str> {
        if self.scarce_inodes.is_some_and(|inodes| inodes <= FEW_INODES) {
            return Some("has run out of inodes; delete files in the pool, or on its filesystem");
        }
        let is_spent = self.free + self.ballast < (self.full_ballast / 2).max(tuning.slack);
        is_spent.then_some(
            "is full, and has little left of the space that peelfs keeps for deleting; free some on \
             its filesystem",
        )
    }
}

/// The bytes that a full stripe takes on one drive.
fn stripe_bytes(tuning: &Tuning) -> u64 {
    u64::from(tuning.stripe_pages) * PAGE as u64
}
