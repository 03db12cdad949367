//! Which sets of drives may write a record, and which sets prove that they have the newest one.

use crate::drive::DriveId;

/// The pool's members, and how many of them may be absent when a record is written.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct VotingRule {
    pub members: Vec<DriveId>,
    pub tolerate: usize,
}

impl VotingRule {
    fn members_among(&self, drives: &[DriveId]) -> usize {
        self.members.iter().filter(|id| drives.contains(id)).count()
    }

    /// How many more members, beside `drives`, it takes to write a record.
    pub fn lacking(&self, drives: &[DriveId]) -> usize {
        (self.members.len() - self.members_among(drives)).saturating_sub(self.tolerate)
    }
}

/// The drives that one record was sent to, and the rules that it was written under.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Quorum {
    pub rule: VotingRule,
    /// The rules that this record replaces, if it changes the members or the tolerance. Until the
    /// record is known to be acknowledged, some drive may still go by them, so they hold too.
    pub earlier_rules: Vec<VotingRule>,
    pub participants: Vec<DriveId>,
}

impl Quorum {
    /// The quorum of a record that follows records with the quorums `before`.
    pub fn after(before: &[Self], rule: VotingRule, participants: Vec<DriveId>) -> Self {
        let mut earlier_rules = Vec::new();
        for other in before.iter().flat_map(Self::all_rules) {
            if *other != rule && !earlier_rules.contains(other) {
                earlier_rules.push(other.clone());
            }
        }
        Self { rule, earlier_rules, participants }
    }

    /// The quorum once its record is known to be acknowledged. The earlier rules have then lapsed.
    pub fn acknowledged(self) -> Self {
        Self { earlier_rules: Vec::new(), ..self }
    }

    pub fn all_rules(&self) -> impl Iterator<Item = &VotingRule> {
        self.earlier_rules.iter().chain([&self.rule])
    }

    /// Whether every set of drives that could write a record includes one of `drives`. That is so
    /// if they are more members than may be absent.
    fn meets_every_writer(&self, drives: &[DriveId]) -> bool {
        self.all_rules().all(|rule| rule.members_among(drives) > rule.tolerate)
    }

    /// Rule 1. Given that this record is the newest on `present`, is it the newest anywhere?
    ///
    /// It is if the absent drives are too few to have written alone. It also is if all of the
    /// record's participants are present, because rule 2 would have put any later record on one
    /// of them.
    fn is_proven_by(&self, present: &[DriveId]) -> bool {
        let has_all_participants = self.participants.iter().all(|id| present.contains(id));
        self.earlier_rules.iter().all(|rule| rule.lacking(present) == 0)
            && (self.meets_every_writer(present) || has_all_participants)
    }

    /// Rule 2. May the record after this one be written to just `drives`?
    ///
    /// It may if they are enough to write, and every mount that could prove this record by rule 1
    /// would see the next one on one of them.
    pub fn may_be_followed_on(&self, drives: &[DriveId]) -> bool {
        let shares_a_participant = self.participants.iter().any(|id| drives.contains(id));
        self.all_rules().all(|rule| rule.lacking(drives) == 0)
            && (self.meets_every_writer(drives) || shares_a_participant)
    }
}

/// The newest record on one drive, as far as [`is_proven`] is concerned.
pub struct FoundRecord {
    pub quorum: Quorum,
    /// The epoch of the mount that wrote it there. That mount may only have copied it.
    pub written_in: u32,
}

/// Whether the newest record on the `present` drives is the newest anywhere. That record has the
/// quorum `newest`, and was made in the epoch `made_in`. `found` has every present drive's record.
///
/// A drive may hold an older record that a later mount copied there. That mount never saw the
/// newest record, and may have gone on from the older one on drives that are absent now. So the
/// present drives must prove the older record as well.
pub fn is_proven(
    newest: &Quorum,
    made_in: u32,
    found: &[FoundRecord],
    present: &[DriveId],
) -> bool {
    let copied_later = found.iter().filter(|record| record.written_in > made_in);
    let mut quorums = copied_later.map(|record| &record.quorum).chain([newest]);
    quorums.all(|quorum| quorum.is_proven_by(present))
}
