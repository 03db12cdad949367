//! Which commit record is the newest, and which drives may go on from it. Pure functions.
//!
//! Without `--force` all acknowledged records form one line, ordered by their stamps, because:
//! - a mount writes only if it must have met the last acknowledged record ([`is_proven`]);
//! - a running pool commits only to drives that every earlier set would miss
//!   ([`Ballot::is_followed_by`]);
//! - a record that changes the drives or the tolerance is held to the old rules and the new;
//! - a mount has its epoch promised by all its drives before it stamps anything with it.

#[cfg(test)]
mod tests;

use std::cmp::Ordering;

use crate::drive::DriveId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Stamp {
    pub epoch: u32,
    pub generation: u64,
}

/// The start of a forced branch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fork {
    pub branch: u64,
    /// The record that it went on from.
    pub from: Stamp,
    /// The drives that were there, none of which held anything later than `from`.
    pub witnesses: Vec<DriveId>,
}

/// Where a record stands among all the records that a pool ever had.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct History {
    pub stamp: Stamp,
    /// The last commit that changed the root, up to and including this one.
    pub changed: Stamp,
    /// The same, as of the last record that was acknowledged before this one.
    pub changed_before: Stamp,
    pub forks: Vec<Fork>,
    /// The drives that it was sent to. It was acknowledged only if all of them took it.
    pub participants: Vec<DriveId>,
}

impl History {
    /// Whether it holds changes made after `split` that someone may have been told are durable.
    /// It does not if only its own commit made them and that commit missed a witness of `other`.
    fn has_news(&self, split: Stamp, other: Option<&Fork>) -> bool {
        let missed = |fork: &Fork| {
            let witness = |drive| fork.witnesses.contains(drive);
            fork.from < self.stamp && self.participants.iter().any(witness)
        };
        self.changed_before > split || (self.changed > split && !other.is_some_and(missed))
    }

    /// `Less` if `other` may overwrite this; `None` if neither may overwrite the other.
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        let pairs = self.forks.iter().zip(&other.forks);
        let shared = pairs.take_while(|(a, b)| a.branch == b.branch).count();
        let (ours, theirs) = (self.forks.get(shared), other.forks.get(shared));
        let Some(split) = ours.iter().chain(&theirs).map(|fork| fork.from).min() else {
            return Some(self.stamp.cmp(&other.stamp));
        };
        // A commit on a branch of its own may have reached the other's witness before it left.
        let news = (
            self.has_news(split, theirs.filter(|_| ours.is_none())),
            other.has_news(split, ours.filter(|_| theirs.is_none())),
        );
        let rank = |history: &Self, fork: Option<&Fork>| (history.stamp, fork.map(|f| f.branch));
        match news {
            (true, true) => None,
            (false, false) => Some(rank(self, ours).cmp(&rank(other, theirs))),
            (ours, theirs) => Some(ours.cmp(&theirs)),
        }
    }

    pub fn may_overwrite(&self, other: &Self) -> bool {
        self.compare(other).is_some_and(Ordering::is_ge)
    }
}

/// The histories that nothing supersedes, one index for each. More than one means a split.
pub fn heads(histories: &[&History]) -> Vec<usize> {
    let beats = |a: usize, b: usize| match histories[a].compare(histories[b]) {
        Some(Ordering::Equal) => a < b,
        order => order == Some(Ordering::Greater),
    };
    let all = 0..histories.len();
    let unbeaten = |&b: &usize| !all.clone().any(|a| beats(a, b));
    all.clone().filter(unbeaten).collect()
}

/// The pool's drives, and how many of them may be absent.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rules {
    pub members: Vec<DriveId>,
    pub tolerate: usize,
}

impl Rules {
    fn members_among(&self, drives: &[DriveId]) -> usize {
        self.members.iter().filter(|id| drives.contains(id)).count()
    }

    /// How many more members than `drives` it takes to write.
    pub fn lacking(&self, drives: &[DriveId]) -> usize {
        (self.members.len() - self.members_among(drives)).saturating_sub(self.tolerate)
    }
}

/// Who could vote on a record, and who did.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Ballot {
    pub rules: Rules,
    /// The rules that this record changes. They hold too, until it is known to be acknowledged.
    pub earlier: Vec<Rules>,
    pub participants: Vec<DriveId>,
}

impl Ballot {
    /// The ballot of a record that follows some others.
    pub fn after(before: &[Self], rules: Rules, participants: Vec<DriveId>) -> Self {
        let mut earlier = Vec::new();
        for other in before.iter().flat_map(Self::all_rules) {
            if *other != rules && !earlier.contains(other) {
                earlier.push(other.clone());
            }
        }
        Self { rules, earlier, participants }
    }

    pub fn acknowledged(self) -> Self {
        Self { earlier: Vec::new(), ..self }
    }

    pub fn all_rules(&self) -> impl Iterator<Item = &Rules> {
        self.earlier.iter().chain([&self.rules])
    }

    /// Whether the members other than `drives` are too few to write.
    fn leaves_too_few(&self, drives: &[DriveId]) -> bool {
        self.all_rules().all(|rules| rules.members_among(drives) > rules.tolerate)
    }

    /// Whether this record, being the newest on `present`, is the newest anywhere: the others are
    /// too few to have written alone, or had all left before it.
    fn is_proven(&self, present: &[DriveId]) -> bool {
        self.earlier.iter().all(|rules| rules.lacking(present) == 0)
            && (self.leaves_too_few(present)
                || self.participants.iter().all(|id| present.contains(id)))
    }

    /// Whether a record on `drives` is sure to be met by any mount that could prove this one.
    pub fn is_followed_by(&self, drives: &[DriveId]) -> bool {
        self.all_rules().all(|rules| rules.lacking(drives) == 0)
            && (self.leaves_too_few(drives)
                || self.participants.iter().any(|id| drives.contains(id)))
    }
}

/// Whether the newest record on `present`, given by its ballot and its stamp's epoch, is the newest
/// anywhere. `found` has the ballot of each drive's record, and the epoch that wrote it there.
///
/// A later mount that copied an older record never met the newest one, and may have gone on alone.
pub fn is_proven(newest: (&Ballot, u32), found: &[(Ballot, u32)], present: &[DriveId]) -> bool {
    let later = found.iter().filter(|(_, epoch)| *epoch > newest.1).map(|(ballot, _)| ballot);
    later.chain([newest.0]).all(|ballot| ballot.is_proven(present))
}
