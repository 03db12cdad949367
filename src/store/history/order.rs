//! Comparing two commit records: which is newer, and whether one may overwrite the other.

use std::cmp::Ordering;

use crate::drive::DriveId;

/// Orders the records of one branch: first by the mount that made them, then by their number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Stamp {
    pub epoch: u32,
    /// Rises with every attempt to write a new record, and does not start again with a new epoch.
    pub commit: u64,
}

/// The start of a branch, which `mount --force` makes when it cannot prove its record the newest.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fork {
    /// A random number that names the branch.
    pub branch: u64,
    /// The record that the branch went on from.
    pub from: Stamp,
    /// The drives that showed, at the fork, that they held no record later than `from`.
    pub witnesses: Vec<DriveId>,
}

/// Where a record stands among all the records that a pool has ever had.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct History {
    pub stamp: Stamp,
    /// The last commit that changed any file. It may be this one.
    pub changed: Stamp,
    /// What `changed` was in the last record to be acknowledged before this one.
    pub changed_before: Stamp,
    /// Every fork on the way to this record, oldest first.
    pub forks: Vec<Fork>,
    /// The drives that the record was sent to. It was acknowledged only if all of them took it.
    pub participants: Vec<DriveId>,
}

impl Fork {
    /// Whether this fork shows that a record from outside its branch was never acknowledged.
    ///
    /// It does if the record is later than `from` and was sent to one of the witnesses. That drive
    /// held nothing later than `from`, so it never took the record.
    fn disproves(&self, record: &History) -> bool {
        self.from < record.stamp && record.participants.iter().any(|id| self.witnesses.contains(id))
    }
}

impl History {
    /// Whether the record holds changes to files, made after `split`, that someone may have been
    /// told are durable. Such a record must never be overwritten from another branch.
    ///
    /// Changes from earlier, acknowledged commits always count. Those that only this record's own
    /// commit made count too, unless `other_fork` shows that the commit was never acknowledged.
    fn has_promises_after(&self, split: Stamp, other_fork: Option<&Fork>) -> bool {
        let is_disproved = other_fork.is_some_and(|fork| fork.disproves(self));
        self.changed_before > split || (self.changed > split && !is_disproved)
    }

    /// Returns `Greater` if this record may overwrite `other`, and `Less` for the opposite. Returns
    /// `None` if they are on two branches that have both changed files.
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        // The first fork of each record that the other does not share.
        let pairs = self.forks.iter().zip(&other.forks);
        let shared = pairs.take_while(|(a, b)| a.branch == b.branch).count();
        let (our_fork, their_fork) = (self.forks.get(shared), other.forks.get(shared));
        let Some(split) = our_fork.iter().chain(&their_fork).map(|fork| fork.from).min() else {
            return Some(self.stamp.cmp(&other.stamp));
        };

        // A fork can disprove only a record that has no fork of its own. Otherwise the witness may
        // have taken the record first, and been overwritten from the older branch afterwards.
        let we_promised = self.has_promises_after(split, their_fork.filter(|_| our_fork.is_none()));
        let they_promised =
            other.has_promises_after(split, our_fork.filter(|_| their_fork.is_none()));

        let rank = |history: &Self, fork: Option<&Fork>| (history.stamp, fork.map(|f| f.branch));
        match (we_promised, they_promised) {
            (true, true) => None,
            (true, false) => Some(Ordering::Greater),
            (false, true) => Some(Ordering::Less),
            (false, false) => Some(rank(self, our_fork).cmp(&rank(other, their_fork))),
        }
    }

    pub fn may_overwrite(&self, other: &Self) -> bool {
        self.compare(other).is_some_and(Ordering::is_ge)
    }

    /// Whether this record's own commit changed files, so that no earlier record has all its data.
    pub fn has_own_changes(&self) -> bool {
        self.changed == self.stamp
    }
}

/// The indices of the records that no other may overwrite. Of equal records, the first is given.
/// More than one index means that the drives hold branches which cannot be merged.
pub fn heads(histories: &[&History]) -> Vec<usize> {
    let beats = |a: usize, b: usize| match histories[a].compare(histories[b]) {
        Some(Ordering::Equal) => a < b,
        order => order == Some(Ordering::Greater),
    };
    let all = 0..histories.len();
    let is_unbeaten = |&b: &usize| !all.clone().any(|a| beats(a, b));
    all.clone().filter(is_unbeaten).collect()
}
