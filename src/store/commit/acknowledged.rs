//! What the last acknowledged record says, to tell by comparison whether another one is needed.

use crate::drive::DriveId;
use crate::store::format::{MemberRecord, PoolSettings, Record};
use crate::store::history::VotingRule;
use crate::store::members::Roster;

pub(super) struct Acknowledged {
    settings: PoolSettings,
    members: Vec<MemberRecord>,
    earlier_rules: Vec<VotingRule>,
}

impl Acknowledged {
    pub fn of(record: &Record) -> Self {
        Self {
            settings: record.settings.clone(),
            members: record.members.clone(),
            earlier_rules: record.earlier_rules.clone(),
        }
    }

    /// Whether the record has every decision that the user has made about drives and codes.
    pub fn has_decisions_of(&self, roster: &Roster) -> bool {
        let mut pairs = self.members.iter().zip(roster.members());
        self.settings.is_same_as(roster.settings())
            && self.members.len() == roster.members().len()
            && pairs.all(|(recorded, member)| member.has_role_of(recorded))
    }

    pub fn has_error_counts_of(&self, roster: &Roster) -> bool {
        let counts = roster.members().map(|member| member.to_record().error_counts());
        counts.eq(self.members.iter().map(MemberRecord::error_counts))
    }

    /// Whether the record changed the voting rule. A mount cannot tell that it was acknowledged, and
    /// so must go by the old rule too, until another record follows.
    pub fn has_earlier_rules(&self) -> bool {
        !self.earlier_rules.is_empty()
    }

    /// Whether a mount at this record might need a drive: for its columns, or for its vote.
    pub fn may_need(&self, id: DriveId) -> bool {
        let names_it =
            |m: &MemberRecord| m.id == id || m.replaces.as_ref().is_some_and(|old| old.id == id);
        self.members.iter().any(names_it)
            || self.earlier_rules.iter().any(|rule| rule.members.contains(&id))
    }
}
