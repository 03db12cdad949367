//! What a commit record says of each of the pool's drives.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::drive::{DriveCounters, DriveId, Space};
use crate::wire::{self, Put, Reader};

pub const MOST_DRIVES: usize = 255;

/// A numbered position in the pool. Segments name slots, not drives, so that a replacement takes
/// over all the columns of the drive that it replaces by taking its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MemberSlot(pub u32);

/// A drive's id, and the path at which it was last seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DriveName {
    pub id: DriveId,
    pub path: PathBuf,
}

#[derive(Clone)]
pub struct MemberRecord {
    pub slot: MemberSlot,
    /// The id in the drive's label. Only this says which drive is the member.
    pub id: DriveId,
    /// Where the drive was last seen. Messages and commands name the drive by this path. It also
    /// decides between two equally new copies of the drive, and says which path to probe when the
    /// drive is failing.
    pub path: PathBuf,
    /// The user has taken it out of use.
    pub offline: bool,
    /// It is being removed, so it gets no new columns and its segments are being emptied.
    pub draining: bool,
    /// The drive that had this slot before, until this one has all of the slot's columns.
    pub replaces: Option<DriveName>,
    /// Of these, only the error counts are stored.
    pub counters: DriveCounters,
    /// As last measured. Only the size is stored, and the free bytes together with the ballast.
    pub space: Space,
}

impl MemberRecord {
    pub fn new(slot: MemberSlot, id: DriveId, path: PathBuf) -> Self {
        Self {
            slot,
            id,
            path,
            offline: false,
            draining: false,
            replaces: None,
            counters: DriveCounters::default(),
            space: Space::default(),
        }
    }

    /// Whether the two agree in all that the user decides, as opposed to what is merely observed.
    pub fn has_same_role(&self, other: &Self) -> bool {
        let role = |member: &Self| {
            let replaces = member.replaces.as_ref().map(|old| old.id);
            (member.slot, member.id, member.offline, member.draining, replaces)
        };
        role(self) == role(other)
    }

    pub fn error_counts(&self) -> [u64; 3] {
        [self.counters.read_errors, self.counters.write_errors, self.counters.checksum_errors]
    }

    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.number(self.slot.0);
        out.extend(self.id.0);
        out.blob(self.path.as_os_str().as_bytes());
        out.number(self.offline);
        out.number(self.draining);
        out.number(self.replaces.is_some());
        if let Some(old) = &self.replaces {
            out.extend(old.id.0);
            out.blob(old.path.as_os_str().as_bytes());
        }
        let space = [self.space.size, self.space.with_ballast()];
        for number in self.error_counts().into_iter().chain(space) {
            out.number(number);
        }
    }

    pub(super) fn get(from: &mut Reader) -> wire::Result<Self> {
        Ok(Self {
            slot: MemberSlot(from.number()?),
            id: get_drive_id(from)?,
            path: get_path(from)?,
            offline: from.flag()?,
            draining: from.flag()?,
            replaces: from
                .option(|from| Ok(DriveName { id: get_drive_id(from)?, path: get_path(from)? }))?,
            counters: DriveCounters {
                read_errors: from.number()?,
                write_errors: from.number()?,
                checksum_errors: from.number()?,
                ..DriveCounters::default()
            },
            space: Space { size: from.number()?, free: from.number()?, ..Space::default() },
        })
    }
}

pub(super) fn put_drive_ids(ids: &[DriveId], out: &mut Vec<u8>) {
    out.list(ids.iter(), |out, id| out.extend(id.0));
}

pub(super) fn get_drive_id(from: &mut Reader) -> wire::Result<DriveId> {
    from.array().map(DriveId)
}

fn get_path(from: &mut Reader) -> wire::Result<PathBuf> {
    Ok(std::ffi::OsStr::from_bytes(from.blob()?).into())
}
