//! The records of a stream. Each takes one frame.
//!
//! A stream is input. Decoding refuses all that no pool could hold, whatever else is in that pool.

use libc::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFMT, S_IFREG, S_IFSOCK};

use crate::fs::format::{Attr, Ino, MAX_FILE_SIZE, ROOT, Snapshot, SnapshotId, Time, check_name};
use crate::fs::names::{MAX_SYMLINK_BYTES, ValidXattr};
use crate::wire::{self, Put, Reader};

const KINDS: [u32; 7] = [S_IFREG, S_IFDIR, S_IFLNK, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK];

/// The receiving pool numbers its own files after the stream's. This leaves it half of the numbers that
/// a snapshot can hold.
const MAX_NEXT_INO: Ino = Ino(Ino::END_IN_SNAPSHOTS.0 / 2);

/// Tells a snapshot from all others, and says what to call it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub id: SnapshotId,
    pub name: String,
}

/// The first record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub snapshot: Identity,
    pub created: Time,
    /// Every inode number in the stream is lower.
    pub next_ino: Ino,
    /// The snapshot that the stream has the changes since. `None` if it has all files.
    pub base: Option<Identity>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    End,
    /// Makes a file, or gives one new attributes. What lies past its new size is dropped.
    File {
        file: Attr,
        target: &'a [u8],
    },
    Delete {
        ino: Ino,
    },
    Link {
        dir: Ino,
        ino: Ino,
        kind: u32,
        name: &'a [u8],
    },
    Unlink {
        dir: Ino,
        name: &'a [u8],
    },
    SetXattr {
        ino: Ino,
        name: &'a [u8],
        value: &'a [u8],
    },
    RemoveXattr {
        ino: Ino,
        name: &'a [u8],
    },
    Data {
        ino: Ino,
        offset: u64,
        bytes: &'a [u8],
    },
    Hole {
        ino: Ino,
        offset: u64,
        len: u64,
    },
}

impl Identity {
    pub fn of(snapshot: &Snapshot) -> Self {
        Self { id: snapshot.id, name: snapshot.name.clone() }
    }

    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self.id);
        out.blob(self.name.as_bytes());
    }

    fn get(from: &mut Reader) -> wire::Result<Self> {
        let (id, name) = (from.array()?, str::from_utf8(from.blob()?));
        let name =
            name.ok().filter(|name| Snapshot::is_valid_name(name)).ok_or(from.malformed())?;
        Ok(Self { id, name: name.to_owned() })
    }
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.snapshot.put(&mut out);
        self.created.put(&mut out);
        out.number(self.next_ino.0);
        out.number(self.base.is_some());
        self.base.iter().for_each(|base| base.put(&mut out));
        out
    }

    pub fn decode(bytes: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "header");
        let header = Self {
            snapshot: Identity::get(from)?,
            created: Time::get(from)?,
            next_ino: Ino(from.number()?),
            base: from.option(Identity::get)?,
        };
        from.require(ROOT < header.next_ino && header.next_ino <= MAX_NEXT_INO)?;
        from.end().map(|()| header)
    }
}

impl<'a> Record<'a> {
    /// The record's bytes in two parts. The second is its name, value or data.
    pub fn encode(&self) -> (Vec<u8>, &'a [u8]) {
        let head = |tag: u8, numbers: &[u64]| {
            let mut out = vec![tag];
            numbers.iter().for_each(|&number| out.number(number));
            out
        };
        let with_blob = |mut head: Vec<u8>, blob: &[u8]| {
            head.blob(blob);
            head
        };

        match *self {
            Self::End => (head(0, &[]), &[]),
            Self::File { file, target } => {
                (with_blob(head(1, &[file.ino.0]), &file.encode()), target)
            }
            Self::Delete { ino } => (head(2, &[ino.0]), &[]),
            Self::Link { dir, ino, kind, name } => (head(3, &[dir.0, ino.0, kind.into()]), name),
            Self::Unlink { dir, name } => (head(4, &[dir.0]), name),
            Self::SetXattr { ino, name, value } => (with_blob(head(5, &[ino.0]), name), value),
            Self::RemoveXattr { ino, name } => (head(6, &[ino.0]), name),
            Self::Data { ino, offset, bytes } => (head(7, &[ino.0, offset]), bytes),
            Self::Hole { ino, offset, len } => (head(8, &[ino.0, offset, len]), &[]),
        }
    }

    pub fn decode(bytes: &'a [u8], next_ino: Ino) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "record");
        let ino = |from: &mut Reader| {
            let ino = Ino(from.number()?);
            from.require((ROOT..next_ino).contains(&ino)).map(|()| ino)
        };
        let rest = |from: &mut Reader<'a>| from.take(from.rest().len());

        let record = match from.array()? {
            [0] => Self::End,
            [1] => {
                Self::File { file: Attr::decode(ino(from)?, from.blob()?)?, target: rest(from)? }
            }
            [2] => Self::Delete { ino: ino(from)? },
            [3] => Self::Link {
                dir: ino(from)?,
                ino: ino(from)?,
                kind: from.number()?,
                name: rest(from)?,
            },
            [4] => Self::Unlink { dir: ino(from)?, name: rest(from)? },
            [5] => Self::SetXattr { ino: ino(from)?, name: from.blob()?, value: rest(from)? },
            [6] => Self::RemoveXattr { ino: ino(from)?, name: rest(from)? },
            [7] => Self::Data { ino: ino(from)?, offset: from.number()?, bytes: rest(from)? },
            [8] => Self::Hole { ino: ino(from)?, offset: from.number()?, len: from.number()? },
            _ => return Err(from.malformed()),
        };
        from.require(record.is_valid())?;
        from.end().map(|()| record)
    }

    fn is_valid(&self) -> bool {
        let is_range = |offset: u64, len: u64| {
            len > 0 && offset.checked_add(len).is_some_and(|end| end <= MAX_FILE_SIZE)
        };
        match *self {
            Self::End => true,
            Self::File { file, target } => is_valid_file(&file, target),
            Self::Delete { ino } => ino != ROOT,
            Self::Link { kind, name, .. } => KINDS.contains(&kind) && check_name(name).is_ok(),
            Self::Unlink { name, .. } => check_name(name).is_ok(),
            Self::SetXattr { name, value, .. } => ValidXattr::new(name, value).is_ok(),
            Self::RemoveXattr { name, .. } => !name.contains(&0),
            Self::Data { offset, bytes, .. } => is_range(offset, bytes.len() as u64),
            Self::Hole { offset, len, .. } => is_range(offset, len),
        }
    }
}

fn is_valid_file(file: &Attr, target: &[u8]) -> bool {
    let has_right_size = match file.kind() {
        S_IFREG => target.is_empty(),
        S_IFLNK => {
            file.size == target.len() as u64
                && target.len() <= MAX_SYMLINK_BYTES
                && !target.contains(&0)
        }
        _ => target.is_empty() && file.size == 0,
    };

    has_right_size
        && KINDS.contains(&file.kind())
        && file.mode & !(S_IFMT | 0o7777) == 0
        && file.nlink > u32::from(file.is_dir())
        && (file.stored, file.truncating) == (0, false)
        && file.parent < Ino::END_IN_SNAPSHOTS
        && (file.ino != ROOT || (file.is_dir() && file.parent == ROOT))
}
