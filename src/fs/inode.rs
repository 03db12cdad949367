//! A file's attributes, and their bytes in the tree.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use libc::{S_IFDIR, S_IFMT, S_IFREG, S_ISGID, S_ISUID, S_IXGRP};

use super::{Error, Result};
use crate::wire::{self, Put, Reader};

/// A file's number. It never changes, and no later file gets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Ino(pub u64);

pub const ROOT: Ino = Ino(1);

pub const MOST_SIZE: u64 = i64::MAX as u64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    pub secs: i64,
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            secs: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.secs.unsigned_abs());
        let second = if time.secs < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
        second + Duration::from_nanos(time.nanos.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attr {
    pub ino: Ino,
    /// The type and the permissions.
    pub mode: u32,
    pub nlink: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub size: u64,
    /// The bytes that are not holes.
    pub stored: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub btime: Time,
    /// Of a directory, the one that holds it.
    pub(super) parent: Ino,
    /// Extents past the size are still to be dropped.
    pub(super) trimming: bool,
}

impl Attr {
    /// What stands in for an inode that cannot be read. Its owner is whoever runs peelfs, and it is
    /// closed to everyone else.
    pub fn stand_in(ino: Ino, kind: u32) -> Self {
        let never = Time::default();
        Self {
            ino,
            mode: kind | if kind == S_IFDIR { 0o700 } else { 0 },
            nlink: 1,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            rdev: 0,
            size: 0,
            stored: 0,
            atime: never,
            mtime: never,
            ctime: never,
            btime: never,
            parent: ino,
            trimming: false,
        }
    }

    pub fn is_stand_in(&self) -> bool {
        self.btime == Time::default() && *self == Self::stand_in(self.ino, self.kind())
    }

    pub fn kind(&self) -> u32 {
        self.mode & S_IFMT
    }

    pub fn is_dir(&self) -> bool {
        self.kind() == S_IFDIR
    }

    pub fn parent(&self) -> Ino {
        self.parent
    }

    pub(super) fn require_dir(self) -> Result<Self> {
        self.is_dir().then_some(self).ok_or(Error::NotDirectory)
    }

    pub(super) fn require_file(self) -> Result<Self> {
        match self.kind() {
            S_IFREG => Ok(self),
            S_IFDIR => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    /// Notes a change of contents.
    pub(super) fn touch(&mut self, now: Time) {
        (self.mtime, self.ctime) = (now, now);
    }

    /// The mode bits that give a program privileges. Without group execute, setgid gives none.
    pub fn privileges(&self) -> u32 {
        let setgid = if self.mode & S_IXGRP == 0 { 0 } else { S_ISGID };
        if self.is_dir() { 0 } else { self.mode & (S_ISUID | setgid) }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(64);
        for number in [self.mode, self.nlink, self.uid, self.gid, self.rdev] {
            out.number(number);
        }
        for number in [self.size, self.stored, self.parent.0, self.trimming.into()] {
            out.number(number);
        }
        for time in [self.atime, self.mtime, self.ctime, self.btime] {
            out.number(time.secs as u64);
            out.extend(time.nanos.to_le_bytes());
        }
        out
    }

    pub(super) fn decode(ino: Ino, bytes: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "inode");
        let time = |from: &mut Reader| {
            let secs = from.number::<u64>()? as i64;
            let nanos = u32::from_le_bytes(from.array()?);
            from.require(nanos < 1_000_000_000).map(|()| Time { secs, nanos })
        };
        let attr = Self {
            ino,
            mode: from.number()?,
            nlink: from.number()?,
            uid: from.number()?,
            gid: from.number()?,
            rdev: from.number()?,
            size: from.number()?,
            stored: from.number()?,
            parent: Ino(from.number()?),
            trimming: from.flag()?,
            atime: time(from)?,
            mtime: time(from)?,
            ctime: time(from)?,
            btime: time(from)?,
        };
        from.require(attr.size <= MOST_SIZE)?;
        from.end().map(|()| attr)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_survive_conversion_at_the_edges() {
        for secs in [i64::MIN, -1, 0, 1, i64::MAX] {
            for nanos in [0, 1, 999_999_999] {
                let time = Time { secs, nanos };
                assert_eq!(Time::from(SystemTime::from(time)), time);
            }
        }
    }
}
