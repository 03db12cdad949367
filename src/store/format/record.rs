//! The commit record: everything that is needed to open the pool at one state.

use super::address::Address;
use super::header::{Author, Header, frame};
use super::member::{MOST_DRIVES, MemberRecord, get_drive_id, put_drive_ids};
use super::notes::Notes;
use super::segment::Entries;
use super::settings::{Choices, PoolSettings};
use super::version::Features;
use crate::drive::{Buffer, DriveId, PAGE, PoolId};
use crate::store::history::{Fork, History, Quorum, Stamp, VotingRule};
use crate::wire::{self, Put, Reader};

#[derive(Clone)]
pub struct Record {
    pub author: Author,
    pub history: History,
    /// See [`Quorum::earlier_rules`].
    pub earlier_rules: Vec<VotingRule>,
    pub settings: PoolSettings,
    pub members: Vec<MemberRecord>,
    /// The sequence number of the next segment to be begun.
    pub next_sequence: u32,
    /// The blocks that hold the base of the segment table.
    pub base: Vec<Address>,
    /// The entries of the segment table that differ from the base.
    pub changes: Entries,
    /// The state of the layer above. In an encrypted pool it is sealed.
    pub root: Vec<u8>,
    /// `None` if the record was written by a release that keeps no notes, or if they are damaged.
    pub notes: Option<Notes>,
}

impl Record {
    /// The record of a new, empty pool.
    pub fn first(choices: Choices, members: Vec<MemberRecord>) -> Self {
        let Choices { policy, compression, file_layout } = choices;
        let participants = members.iter().map(|member| member.id).collect();
        Self {
            author: Author { epoch: 0, salt: 0 },
            history: History { participants, ..History::default() },
            earlier_rules: Vec::new(),
            settings: PoolSettings {
                policy,
                compression,
                file_layout,
                restripe: None,
                next_slot: members.len() as u32,
                features: Features::all(),
                key_slots: None,
            },
            members,
            next_sequence: 0,
            base: Vec::new(),
            changes: Entries::default(),
            root: Vec::new(),
            notes: None,
        }
    }

    pub fn has_member(&self, id: DriveId) -> bool {
        self.members.iter().any(|member| member.id == id)
    }

    pub fn quorum(&self) -> Quorum {
        Quorum {
            rule: VotingRule {
                members: self.members.iter().map(|member| member.id).collect(),
                tolerate: self.settings.policy.tolerate(),
            },
            earlier_rules: self.earlier_rules.clone(),
            participants: self.history.participants.clone(),
        }
    }

    pub fn encode(&self, pool: PoolId) -> Buffer {
        let mut out = Vec::with_capacity(2 * PAGE);
        put_history(&self.history, &mut out);
        out.list(self.earlier_rules.iter(), put_rule);
        self.settings.put(&mut out);
        out.list(self.members.iter(), |out, member| member.put(out));
        out.number(self.next_sequence);
        out.list(self.base.iter(), |out, address| address.put(out));
        self.changes.put(&mut out);
        out.count(self.root.len());
        frame((pool, self.author, self.settings.features), &[&out, &self.root], self.notes.as_ref())
    }

    /// Decodes all but the notes. `bytes` begin with the header.
    pub fn decode(header: &Header, bytes: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(header.body(bytes)?, "commit record");
        let record = Self {
            author: header.author,
            history: get_history(from)?,
            earlier_rules: from.list(get_rule)?,
            settings: PoolSettings::get(from, header.features)?,
            members: from.list(MemberRecord::get)?,
            next_sequence: from.number()?,
            base: from.list(Address::get)?,
            changes: Entries::get(from)?,
            root: from.blob()?.to_vec(),
            notes: None,
        };
        from.end()?;

        let (members, tolerate) = (&record.members, record.settings.policy.tolerate());
        from.require(members.is_sorted_by(|a, b| a.slot < b.slot))?;
        from.require(tolerate < members.len() && members.len() <= MOST_DRIVES)?;
        Ok(record)
    }
}

fn put_rule(out: &mut Vec<u8>, rule: &VotingRule) {
    put_drive_ids(&rule.members, out);
    out.count(rule.tolerate);
}

fn get_rule(from: &mut Reader) -> wire::Result<VotingRule> {
    Ok(VotingRule { members: from.list(get_drive_id)?, tolerate: from.number()? })
}

fn put_stamp(stamp: Stamp, out: &mut Vec<u8>) {
    out.number(stamp.epoch);
    out.number(stamp.commit);
}

fn get_stamp(from: &mut Reader) -> wire::Result<Stamp> {
    Ok(Stamp { epoch: from.number()?, commit: from.number()? })
}

fn put_history(history: &History, out: &mut Vec<u8>) {
    for stamp in [history.stamp, history.changed, history.changed_before] {
        put_stamp(stamp, out);
    }
    out.list(history.forks.iter(), |out, fork| {
        out.number(fork.branch);
        put_stamp(fork.from, out);
        put_drive_ids(&fork.witnesses, out);
    });
    put_drive_ids(&history.participants, out);
}

fn get_history(from: &mut Reader) -> wire::Result<History> {
    Ok(History {
        stamp: get_stamp(from)?,
        changed: get_stamp(from)?,
        changed_before: get_stamp(from)?,
        forks: from.list(|from| {
            Ok(Fork {
                branch: from.number()?,
                from: get_stamp(from)?,
                witnesses: from.list(get_drive_id)?,
            })
        })?,
        participants: from.list(get_drive_id)?,
    })
}
