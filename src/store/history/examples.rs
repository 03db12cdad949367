//! The worked examples of docs/commits.md. Drives are letters, as they are there.

use std::cmp::Ordering;

use super::{Fork, FoundRecord, History, Quorum, Stamp, VotingRule, is_proven};
use crate::drive::DriveId;

fn drives(letters: &str) -> Vec<DriveId> {
    letters.bytes().map(|letter| DriveId([letter; 16])).collect()
}

fn quorum(members: &str, tolerate: usize, participants: &str) -> Quorum {
    Quorum::after(&[], VotingRule { members: drives(members), tolerate }, drives(participants))
}

/// A record of the 2+2 pool.
fn sent_to(participants: &str) -> Quorum {
    quorum("ABCD", 2, participants)
}

fn proves(present: &str, newest: &Quorum) -> bool {
    is_proven(newest, 1, &[], &drives(present))
}

fn record(epoch: u32, commit: u64, participants: &str, changed: Stamp) -> History {
    History {
        stamp: Stamp { epoch, commit },
        changed,
        changed_before: SPLIT,
        forks: Vec::new(),
        participants: drives(participants),
    }
}

const SPLIT: Stamp = Stamp { epoch: 1, commit: 5 };

#[test]
fn rule_1_half_a_pool_writes_only_if_it_saw_the_other_half_leave() {
    assert!(proves("BCD", &sent_to("AB")));
    assert!(proves("AB", &sent_to("AB")));
    assert!(!proves("CD", &sent_to("ABCD")));
}

#[test]
fn rule_2_the_halves_cannot_swap_without_overlapping() {
    assert!(!sent_to("AB").may_be_followed_on(&drives("CD")));
    assert!(sent_to("AB").may_be_followed_on(&drives("BC")));
    assert!(!proves("AB", &sent_to("BC")));
}

#[test]
fn rule_3_a_higher_tolerance_does_not_count_until_it_is_committed() {
    let (old, alone) = (quorum("ABC", 1, "ABC"), quorum("ABC", 2, "A"));
    assert!(proves("A", &alone) && proves("BC", &old));
    assert!(!old.may_be_followed_on(&drives("A")));

    let change = Quorum::after(&[old], alone.rule, drives("AB"));
    assert!(!change.may_be_followed_on(&drives("A")));
    assert!(change.acknowledged().may_be_followed_on(&drives("A")));
}

#[test]
fn rule_4_a_later_epoch_outranks_what_a_crashed_mount_left() {
    let left_behind = record(2, 6, "AB", SPLIT);
    assert_eq!(record(2, 6, "BC", SPLIT).compare(&left_behind), Some(Ordering::Equal));
    assert_eq!(record(3, 6, "BC", SPLIT).compare(&left_behind), Some(Ordering::Greater));
}

#[test]
fn rule_4_a_copy_shows_that_a_later_mount_went_on_from_an_older_record() {
    let is_proven_with_copy_from = |written_in| {
        let on_b = FoundRecord { quorum: sent_to("ABCD"), written_in };
        is_proven(&sent_to("AB"), 1, &[on_b], &drives("AB"))
    };
    assert!(is_proven_with_copy_from(1));
    assert!(!is_proven_with_copy_from(2));
}

#[test]
fn a_forced_branch_overwrites_only_what_nobody_was_promised() {
    let fork = Fork { branch: 1, from: SPLIT, witnesses: drives("A") };
    let on_a = History { forks: vec![fork], ..record(2, 7, "A", Stamp { epoch: 2, commit: 7 }) };
    let sixth = Stamp { epoch: 1, commit: 6 };

    assert!(on_a.may_overwrite(&record(1, 5, "AB", SPLIT)));
    assert!(on_a.may_overwrite(&record(1, 6, "B", SPLIT)));
    assert!(on_a.may_overwrite(&record(1, 6, "AB", sixth)));
    assert_eq!(on_a.compare(&record(1, 6, "B", sixth)), None);
}
