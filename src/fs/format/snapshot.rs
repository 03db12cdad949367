//! What the pool knows of a snapshot, and of its snapshots as a whole.

use super::attr::{Ino, ROOT};
use super::keys::{FileKey, Prefix, check_name};
use super::time::Time;
use crate::wire::{self, Put, Reader};

/// Tells a snapshot from all others, in any pool. A received snapshot keeps the one that it was sent with.
pub type SnapshotId = [u8; 16];

/// All that is needed to read a snapshot's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Horizon {
    /// Snapshots are numbered from 1 in the order in which they were taken. No number is used twice.
    pub number: u32,
    /// The snapshot has no file with this inode number or a higher one. It is never lower than that
    /// of an earlier snapshot.
    pub next_ino: Ino,
}

/// Why a snapshot was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Manual = 0,
    /// Only these are ever deleted unasked.
    Scheduled = 1,
    Received = 2,
    /// It has no name, and serves only to undo a `receive` that does not finish.
    Undo = 3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub horizon: Horizon,
    pub id: SnapshotId,
    pub kind: Kind,
    pub created: Time,
    pub name: String,
}

/// What every commit record says of the snapshots, so that `status` and most changes need no node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SnapshotCounters {
    /// The highest number that a snapshot has ever had. Old values are saved under it.
    pub last_number: u32,
    /// Every snapshot up to this number has been deleted, whatever a lost part of the list may say.
    pub cleared_up_to: u32,
    /// How many snapshots have names.
    pub count: u32,
    /// The newest snapshot that has not been deleted.
    pub latest: Option<Horizon>,
    /// Whether the live files are known to be just as the latest snapshot has them.
    pub is_unchanged: bool,
    /// Whether the history may still hold what only deleted snapshots needed.
    pub has_deleted: bool,
    /// The bytes of file data that only the history refers to.
    pub held_bytes: u64,
    /// The live keys are half rewritten, and are to become this snapshot's. Until they have, it is
    /// read in their place.
    pub restoring: Option<Horizon>,
}

impl Horizon {
    /// Whether the key of a file could be in this snapshot.
    pub fn covers(self, key: &[u8]) -> bool {
        FileKey::parse(key).is_ok_and(|key| key.ino < self.next_ino)
    }

    /// The first key of the files that were made after this snapshot.
    pub fn first_newer_key(self) -> Vec<u8> {
        Prefix::whole_file(self.next_ino).key()
    }

    fn put(self, out: &mut Vec<u8>) {
        out.number(self.number);
        out.number(self.next_ino.0);
    }

    fn get(from: &mut Reader) -> wire::Result<Self> {
        let horizon = Self { number: from.number()?, next_ino: Ino(from.number()?) };
        from.require((1..=Ino::MAX_SNAPSHOTS).contains(&horizon.number))?;
        from.require(horizon.next_ino <= Ino::END_IN_SNAPSHOTS).map(|()| horizon)
    }
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Manual => "manual",
            Self::Scheduled => "scheduled",
            Self::Received => "received",
            Self::Undo => "undo",
        }
    }
}

impl Snapshot {
    pub fn number(&self) -> u32 {
        self.horizon.number
    }

    /// The inode number of its root directory.
    pub fn root(&self) -> Ino {
        ROOT.in_snapshot(self.number())
    }

    /// Whether a snapshot may have this name. It names a directory, and is printed and typed.
    pub fn is_valid_name(name: &str) -> bool {
        check_name(name.as_bytes()).is_ok()
            && !name.starts_with('-')
            && !name.chars().any(char::is_control)
    }

    pub(in crate::fs) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(64);
        self.horizon.put(&mut out);
        out.extend(self.id);
        out.number(self.kind as u8);
        self.created.put(&mut out);
        out.blob(self.name.as_bytes());
        out
    }

    pub(in crate::fs) fn decode(bytes: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "snapshot");
        let (horizon, id) = (Horizon::get(from)?, from.array()?);
        let kinds = [Kind::Manual, Kind::Scheduled, Kind::Received, Kind::Undo];
        let kind = *kinds.get(from.number::<usize>()?).ok_or(from.malformed())?;
        let created = Time::get(from)?;
        let name = str::from_utf8(from.blob()?).map_err(|_| from.malformed())?.to_owned();

        from.require(if kind == Kind::Undo {
            name.is_empty()
        } else {
            Self::is_valid_name(&name)
        })?;
        from.end().map(|()| Self { horizon, id, kind, created, name })
    }
}

impl SnapshotCounters {
    /// Writes nothing for a pool that has never had a snapshot.
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        if self.last_number == 0 {
            return;
        }

        out.number(self.last_number);
        out.number(self.count);
        for horizon in [self.latest, self.restoring] {
            out.number(horizon.is_some());
            horizon.inspect(|horizon| horizon.put(out));
        }
        out.number(self.is_unchanged);
        out.number(self.has_deleted);
        out.number(self.held_bytes);
        out.number(self.cleared_up_to);
    }

    pub(super) fn get(from: &mut Reader) -> wire::Result<Self> {
        if from.rest().is_empty() {
            return Ok(Self::default());
        }

        let counters = Self {
            last_number: from.number()?,
            count: from.number()?,
            latest: from.option(Horizon::get)?,
            restoring: from.option(Horizon::get)?,
            is_unchanged: from.flag()?,
            has_deleted: from.flag()?,
            held_bytes: from.number()?,
            cleared_up_to: from.number()?,
        };
        let latest = counters.latest.map_or(0, |latest| latest.number);
        from.require((1..=Ino::MAX_SNAPSHOTS).contains(&counters.last_number))?;
        from.require(counters.count <= latest && latest <= counters.last_number)?;
        from.require(counters.cleared_up_to <= counters.last_number)?;
        from.require(counters.restoring.is_none_or(|target| target.number <= latest))?;
        Ok(counters)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::fuzz::fuzz;

    const HORIZON: Horizon = Horizon { number: 300, next_ino: Ino(70_000) };

    #[test]
    fn damaged_snapshots_are_refused_or_come_back_as_they_were() {
        let sample = Snapshot {
            horizon: HORIZON,
            id: [7; 16],
            kind: Kind::Scheduled,
            created: Time { secs: 1_800_000_000, nanos: 5 },
            name: "nächtlich".into(),
        };
        assert_eq!(Snapshot::decode(&sample.encode()).as_ref(), Ok(&sample));
        fuzz(&sample.encode(), |bytes| {
            let decoded = Snapshot::decode(bytes);
            decoded
                .inspect(|it| assert_eq!(Snapshot::decode(&it.encode()).as_ref(), Ok(it)))
                .is_ok()
        });
    }

    #[test]
    fn damaged_snapshot_counters_never_restore_a_snapshot_that_is_newer_than_the_latest() {
        let sample = SnapshotCounters {
            last_number: 301,
            cleared_up_to: 1,
            count: 2,
            latest: Some(HORIZON),
            is_unchanged: true,
            has_deleted: false,
            held_bytes: 1 << 40,
            restoring: Some(Horizon { number: 2, ..HORIZON }),
        };
        let mut bytes = Vec::new();
        sample.put(&mut bytes);

        let get = |bytes: &[u8]| SnapshotCounters::get(&mut Reader::new(bytes, "counters"));
        assert_eq!(get(&bytes), Ok(sample));
        fuzz(&bytes, |bytes| {
            let number = |horizon: Option<Horizon>| horizon.map(|horizon| horizon.number);
            get(bytes).inspect(|it| assert!(number(it.restoring) <= number(it.latest))).is_ok()
        });
    }
}
