//! A file's attributes, and their bytes in the tree.

use libc::{S_IFDIR, S_IFMT, S_IFREG, S_ISGID, S_ISUID, S_IXGRP};
use twox_hash::XxHash3_64;

use super::time::Time;
use crate::fs::error::{Error, Result};
use crate::wire::{self, Put, Reader};

/// An inode number. It never changes, and no later file gets it, unless a crash undoes the making of
/// this one. Then the [generation](Attr::generation) tells the two apart.
///
/// A file in a snapshot has the highest bit set, then the snapshot's number, and then the number that
/// it has in the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Ino(pub u64);

pub const ROOT: Ino = Ino(1);

impl Ino {
    const IN_SNAPSHOT: u64 = 1 << 63;
    const ORIGINAL_BITS: u32 = 40;

    /// The highest number that a snapshot can have.
    pub const MAX_SNAPSHOTS: u32 = (1 << (63 - Self::ORIGINAL_BITS)) - 1;
    /// A snapshot can hold only files with lower numbers than this.
    pub const END_IN_SNAPSHOTS: Self = Self(1 << Self::ORIGINAL_BITS);
    /// The directories `.peelfs` and `.peelfs/snapshots`. No snapshot has the number 0.
    pub const HIDDEN: Self = Self(1).in_snapshot(0);
    pub const SNAPSHOTS: Self = Self(2).in_snapshot(0);

    pub const fn in_snapshot(self, number: u32) -> Self {
        let original = self.0 % Self::END_IN_SNAPSHOTS.0;
        Self(Self::IN_SNAPSHOT | (number as u64) << Self::ORIGINAL_BITS | original)
    }

    /// The number of the snapshot that the file is in, or `None` for a live file.
    pub fn snapshot(self) -> Option<u32> {
        self.0.checked_sub(Self::IN_SNAPSHOT).map(|rest| (rest >> Self::ORIGINAL_BITS) as u32)
    }

    /// The number under which the tree has the file.
    pub fn original(self) -> Self {
        self.snapshot().map_or(self, |_| Self(self.0 % Self::END_IN_SNAPSHOTS.0))
    }

    /// The file with this original number, in the same snapshot as `other`, or live if that is.
    pub fn beside(self, other: Self) -> Self {
        other.snapshot().map_or(self, |number| self.in_snapshot(number))
    }

    /// Whether it is one of the directories that lead to the snapshots.
    pub fn is_folder(self) -> bool {
        self.snapshot() == Some(0)
    }

    pub fn require_live(self) -> Result<Self> {
        self.snapshot().map_or(Ok(self), |_| Err(Error::InSnapshot))
    }
}

pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;

/// The contents of an inode.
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
    /// How many of the file's bytes are not holes, whether they are buffered or in extents.
    pub stored: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub btime: Time,
    /// For a directory, the directory that holds it. For another file it is only a hint of where to
    /// look for its name, and is zero if the pool had no snapshots feature when it got that name.
    pub(in crate::fs) parent: Ino,
    /// Whether a truncation is unfinished, so that there are still extents past the size.
    pub(in crate::fs) truncating: bool,
}

impl Attr {
    /// A placeholder for an inode that cannot be read. Its owner is whoever runs peelfs, and nobody
    /// else has any permissions.
    pub fn stand_in(ino: Ino, kind: u32) -> Self {
        Self {
            mode: kind | if kind == S_IFDIR { 0o700 } else { 0 },
            nlink: 1,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            ..Self::blank(ino)
        }
    }

    /// A file of no type, without links.
    pub(in crate::fs) fn blank(ino: Ino) -> Self {
        let never = Time::default();
        Self {
            ino,
            mode: 0,
            nlink: 0,
            uid: 0,
            gid: 0,
            rdev: 0,
            size: 0,
            stored: 0,
            atime: never,
            mtime: never,
            ctime: never,
            btime: never,
            parent: ino,
            truncating: false,
        }
    }

    pub fn is_stand_in(&self) -> bool {
        self.btime == Time::default() && *self == Self::stand_in(self.ino, self.kind())
    }

    /// The type bits of the mode.
    pub fn kind(&self) -> u32 {
        self.mode & S_IFMT
    }

    pub fn is_dir(&self) -> bool {
        self.kind() == S_IFDIR
    }

    pub fn parent(&self) -> Ino {
        self.parent
    }

    /// With the inode number, this makes a file handle, which a program may keep across a crash. It is
    /// a hash of the birth time, and so needs no bytes of its own. The root and the directories that
    /// lead to the snapshots are always the same files, and have the generation 0.
    pub fn generation(&self) -> u32 {
        if self.ino == ROOT || self.ino.is_folder() {
            return 0;
        }
        XxHash3_64::oneshot_with_seed(self.btime.nanos.into(), &self.btime.secs.to_le_bytes())
            as u32
    }

    /// Whether it has blocks to give up, or will have once it is closed.
    pub(in crate::fs) fn is_orphan(&self) -> bool {
        self.nlink == 0 || self.truncating
    }

    pub(in crate::fs) fn require_dir(self) -> Result<Self> {
        self.is_dir().then_some(self).ok_or(Error::NotDirectory)
    }

    pub(in crate::fs) fn require_file(self) -> Result<Self> {
        match self.kind() {
            S_IFREG => Ok(self),
            S_IFDIR => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    /// Updates the times for a change of contents.
    pub(in crate::fs) fn touch(&mut self, now: Time) {
        (self.mtime, self.ctime) = (now, now);
    }

    /// The mode bits that give a program privileges. Without group execute, setgid gives none.
    pub fn privileges(&self) -> u32 {
        let setgid = if self.mode & S_IXGRP == 0 { 0 } else { S_ISGID };
        if self.is_dir() { 0 } else { self.mode & (S_ISUID | setgid) }
    }

    pub(in crate::fs) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(64);
        for number in [self.mode, self.nlink, self.uid, self.gid, self.rdev] {
            out.number(number);
        }
        for number in [self.size, self.stored, self.parent.0, self.truncating.into()] {
            out.number(number);
        }
        for time in [self.atime, self.mtime, self.ctime, self.btime] {
            time.put(&mut out);
        }
        out
    }

    pub(in crate::fs) fn decode(ino: Ino, bytes: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "inode");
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
            truncating: from.flag()?,
            atime: Time::get(from)?,
            mtime: Time::get(from)?,
            ctime: Time::get(from)?,
            btime: Time::get(from)?,
        };
        from.require(attr.size <= MAX_FILE_SIZE)?;
        from.end().map(|()| attr)
    }
}

#[test]
fn a_generation_outlasts_releases_and_depends_on_the_birth_time_alone() {
    let file = Attr { btime: Time { secs: 1_700_000_000, nanos: 5 }, ..Attr::blank(Ino(7)) };
    assert_eq!(file.generation(), 450_674_694);
    assert_eq!(Attr { size: 9, ctime: Time::now(), ..file }.generation(), file.generation());
    assert_ne!(
        Attr { btime: Time { nanos: 6, ..file.btime }, ..file }.generation(),
        file.generation()
    );
    assert_eq!(Attr { ino: ROOT, ..file }.generation(), 0);
}
