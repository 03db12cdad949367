//! The commit record's bytes: everything needed to open the pool at one state.

use std::hash::Hasher;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use twox_hash::XxHash3_64;

use super::address::{Address, SegmentId};
use super::history::{Ballot, Fork, History, Rules, Stamp};
use super::layout::Layout;
use super::notes::Notes;
use super::placement::Policy;
use super::segment::Seat;
use super::table::Entries;
use crate::drive::{Buffer, DriveCounters, DriveId, PAGE, PoolId, Space};
use crate::wire::{self, Put, Reader};

pub const FORMAT: u32 = 1;
/// The feature bits that this build understands.
const FEATURES: u64 = 0;
const MAGIC: &[u8; 8] = b"PEELFSCR";
pub const HEADER: usize = 64;
pub const MOST_BYTES: usize = 16 << 20;
pub const MOST_DRIVES: usize = 255;

/// The mount that wrote a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Author {
    /// No later mount may take this epoch or a lower one.
    pub epoch: u32,
    pub salt: u32,
}

#[derive(Clone)]
pub struct Member {
    pub seat: Seat,
    pub id: DriveId,
    /// Where it was last seen. It names the drive, and decides between two copies of it.
    pub path: PathBuf,
    pub offline: bool,
    /// Being drained: gets no new columns.
    pub leaving: bool,
    /// The drive that it replaces, until it holds all that that one did.
    pub former: Option<(DriveId, PathBuf)>,
    /// Of these, the error counts are stored.
    pub tally: DriveCounters,
    /// As last measured. Only the size is stored, and the free bytes with the ballast.
    pub space: Space,
}

/// What the user has decided for the pool.
#[derive(Clone)]
pub struct Charter {
    pub policy: Policy,
    pub restripe: Option<Restripe>,
    pub next_seat: u32,
}

/// An unfinished recode or rebalance.
#[derive(Clone, Copy)]
pub struct Restripe {
    /// Segments from this one on were placed by today's rules.
    pub before: SegmentId,
    /// Segments that have a right code move too, if they do not span all the drives.
    pub level: bool,
}

#[derive(Clone)]
pub struct Record {
    pub author: Author,
    pub history: History,
    /// See [`Ballot::earlier`].
    pub earlier: Vec<Rules>,
    pub charter: Charter,
    pub members: Vec<Member>,
    pub next_sequence: u32,
    pub snapshot: Vec<Address>,
    pub changes: Entries,
    /// Belongs to the layer above.
    pub root: Vec<u8>,
    /// `None` if it was written by a release that keeps none, or if they are damaged.
    pub notes: Option<Notes>,
}

pub struct Header {
    pub author: Author,
    pub body_len: usize,
    format: u32,
    features: u64,
    body_check: u64,
}

impl Header {
    /// `None` unless the bytes begin with a whole header of this pool.
    pub fn decode(pool: PoolId, bytes: &[u8]) -> Option<Self> {
        let (fields, check) = bytes.get(..HEADER)?.split_at(HEADER - 8);
        let mut from = Reader::new(fields, "commit record");
        let whole = XxHash3_64::oneshot(fields).to_le_bytes() == check;
        if !whole || from.array() != Ok(*MAGIC) || from.array() != Ok(pool.0) {
            return None;
        }
        let mut word = || from.array().ok().map(u32::from_le_bytes);
        let (format, epoch, salt, body_len) = (word()?, word()?, word()?, word()? as usize);
        let mut long = || from.array().ok().map(u64::from_le_bytes);
        let header = Self {
            author: Author { epoch, salt },
            body_len,
            format,
            features: long()?,
            body_check: long()?,
        };
        (body_len <= MOST_BYTES || header.unsupported().is_some()).then_some(header)
    }

    /// The notes that follow the record. `bytes` begin with the header.
    pub fn notes(&self, bytes: &[u8]) -> Option<Notes> {
        Notes::decode(self.body_check, bytes.get(HEADER + self.body_len..)?).ok()
    }

    /// Why this build must leave the pool alone.
    pub fn unsupported(&self) -> Option<String> {
        let unknown = self.features & !FEATURES;
        let what = match (self.format, unknown) {
            (FORMAT, 0) => return None,
            (FORMAT, _) => format!("features ({unknown:#x})"),
            (format, _) => format!("a format (version {format})"),
        };
        Some(format!("the pool uses {what} unknown to this peelfs; install a newer one"))
    }
}

/// Puts a header in front of a body that is given in parts. The notes follow, and then zeros up to
/// a whole page.
pub fn frame(pool: PoolId, author: Author, body: &[&[u8]], notes: Option<&Notes>) -> Buffer {
    let mut hasher = XxHash3_64::new();
    body.iter().for_each(|part| hasher.write(part));
    let (len, check) = (body.iter().map(|part| part.len()).sum::<usize>(), hasher.finish());
    let notes = notes.map(|notes| notes.encode(check)).unwrap_or_default();
    let mut out = Buffer::new((HEADER + len + notes.len()).next_multiple_of(PAGE));
    Buffer::fill(&mut out[HEADER..], &[body, &[&notes]].concat());

    let mut header = [&MAGIC[..], &pool.0].concat();
    for word in [FORMAT, author.epoch, author.salt, len as u32] {
        header.extend(word.to_le_bytes());
    }
    header.extend(FEATURES.to_le_bytes());
    header.extend(check.to_le_bytes());
    header.extend(XxHash3_64::oneshot(&header).to_le_bytes());
    out[..HEADER].copy_from_slice(&header);
    out
}

impl Record {
    pub fn ballot(&self) -> Ballot {
        Ballot {
            rules: Rules {
                members: self.members.iter().map(|member| member.id).collect(),
                tolerate: self.charter.policy.tolerate(),
            },
            earlier: self.earlier.clone(),
            participants: self.history.participants.clone(),
        }
    }

    pub fn encode(&self, pool: PoolId) -> Buffer {
        let mut out = Vec::with_capacity(2 * PAGE);
        put_history(&self.history, &mut out);
        out.list(self.earlier.iter(), |out, rules| {
            put_ids(&rules.members, out);
            out.count(rules.tolerate);
        });
        put_charter(&self.charter, &mut out);
        out.list(self.members.iter(), put_member);
        out.number(self.next_sequence);
        out.list(self.snapshot.iter(), |out, address| address.put(out));
        self.changes.put(&mut out);
        out.count(self.root.len());
        frame(pool, self.author, &[&out, &self.root], self.notes.as_ref())
    }

    /// `bytes` begin with the header.
    pub fn decode(header: &Header, bytes: &[u8]) -> wire::Result<Self> {
        let mut from = Reader::new(bytes, "commit record");
        from.take(HEADER)?;
        let body = from.take(header.body_len)?;
        from.require(XxHash3_64::oneshot(body) == header.body_check)?;
        let from = &mut Reader::new(body, "commit record");
        let record = Self {
            author: header.author,
            history: get_history(from)?,
            earlier: from
                .list(|from| Ok(Rules { members: from.list(get_id)?, tolerate: from.number()? }))?,
            charter: get_charter(from)?,
            members: from.list(get_member)?,
            next_sequence: from.number()?,
            snapshot: from.list(Address::get)?,
            changes: Entries::get(from)?,
            root: from.blob()?.to_vec(),
            notes: None,
        };
        from.end()?;
        let tolerate = record.charter.policy.tolerate();
        let seated = record.members.is_sorted_by(|a, b| a.seat < b.seat);
        from.require(
            seated && tolerate < record.members.len() && record.members.len() <= MOST_DRIVES,
        )?;
        Ok(record)
    }
}

fn put_stamp(stamp: Stamp, out: &mut Vec<u8>) {
    out.number(stamp.epoch);
    out.number(stamp.generation);
}

fn get_stamp(from: &mut Reader) -> wire::Result<Stamp> {
    Ok(Stamp { epoch: from.number()?, generation: from.number()? })
}

fn put_ids(ids: &[DriveId], out: &mut Vec<u8>) {
    out.list(ids.iter(), |out, id| out.extend(id.0));
}

fn get_id(from: &mut Reader) -> wire::Result<DriveId> {
    from.array().map(DriveId)
}

fn put_history(history: &History, out: &mut Vec<u8>) {
    for stamp in [history.stamp, history.changed, history.changed_before] {
        put_stamp(stamp, out);
    }
    out.list(history.forks.iter(), |out, fork| {
        out.number(fork.branch);
        put_stamp(fork.from, out);
        put_ids(&fork.witnesses, out);
    });
    put_ids(&history.participants, out);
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
                witnesses: from.list(get_id)?,
            })
        })?,
        participants: from.list(get_id)?,
    })
}

fn put_charter(charter: &Charter, out: &mut Vec<u8>) {
    match &charter.policy {
        Policy::Auto { tolerate } => {
            out.number(false);
            out.count(*tolerate);
        }
        Policy::Fixed(code) => {
            out.number(true);
            out.blob(&super::layout::encode(code));
        }
    }
    out.number(charter.restripe.is_some());
    if let Some(restripe) = charter.restripe {
        restripe.before.put(out);
        out.number(restripe.level);
    }
    out.number(charter.next_seat);
}

fn get_charter(from: &mut Reader) -> wire::Result<Charter> {
    let policy = if from.flag()? {
        Policy::Fixed(Layout::decode(from.blob()?)?.code.clone())
    } else {
        Policy::Auto { tolerate: from.number()? }
    };
    Ok(Charter {
        policy,
        restripe: from
            .option(|from| Ok(Restripe { before: SegmentId::get(from)?, level: from.flag()? }))?,
        next_seat: from.number()?,
    })
}

fn get_path(from: &mut Reader) -> wire::Result<PathBuf> {
    Ok(std::ffi::OsStr::from_bytes(from.blob()?).into())
}

fn put_member(out: &mut Vec<u8>, member: &Member) {
    out.number(member.seat.0);
    out.extend(member.id.0);
    out.blob(member.path.as_os_str().as_bytes());
    out.number(member.offline);
    out.number(member.leaving);
    out.number(member.former.is_some());
    if let Some((id, path)) = &member.former {
        out.extend(id.0);
        out.blob(path.as_os_str().as_bytes());
    }
    let (tally, space) = (member.tally, member.space);
    let errors = [tally.read_errors, tally.write_errors, tally.checksum_errors];
    for number in errors.into_iter().chain([space.size, space.with_ballast()]) {
        out.number(number);
    }
}

fn get_member(from: &mut Reader) -> wire::Result<Member> {
    Ok(Member {
        seat: Seat(from.number()?),
        id: get_id(from)?,
        path: get_path(from)?,
        offline: from.flag()?,
        leaving: from.flag()?,
        former: from.option(|from| Ok((get_id(from)?, get_path(from)?)))?,
        tally: DriveCounters {
            read_errors: from.number()?,
            write_errors: from.number()?,
            checksum_errors: from.number()?,
            ..DriveCounters::default()
        },
        space: Space { size: from.number()?, free: from.number()?, ..Space::default() },
    })
}
