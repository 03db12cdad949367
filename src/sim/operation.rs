//! Random operations on paths, and running them on the real filesystem.

use fastrand::Rng;
use libc::{S_IFDIR, S_IFLNK, S_IFREG};

use crate::fs::{
    Allocate, Error, Fs, Ino, NewFile, ROOT, Rename, Result, SetAttr, SetXattr, Snapshot, Time,
    Writer,
};

/// Names of one letter, from the root down. A path in a snapshot begins with that snapshot's letter.
pub type Path = Vec<u8>;

pub const SNAPSHOT_LETTERS: [u8; 6] = *b"ABCDEF";

/// A snapshot is known by its time, since the filesystem chooses some of the names.
pub fn created_at(letter: u8) -> Time {
    Time { secs: letter.into(), nanos: 0 }
}

pub fn find_snapshot(fs: &Fs, letter: u8) -> Result<Snapshot> {
    let list = fs.snapshots().list()?;
    list.into_iter().find(|it| it.created == created_at(letter)).ok_or(Error::NotFound)
}

/// The path as a scrub would name it.
pub fn full_path(fs: &Fs, path: &[u8]) -> Result<String> {
    let name = |&letter: &u8| match SNAPSHOT_LETTERS.contains(&letter) {
        true => Ok(format!("/.peelfs/snapshots/{}", find_snapshot(fs, letter)?.name)),
        false => Ok(format!("/{}", char::from(letter))),
    };
    path.iter().map(name).collect()
}

#[derive(Clone, Debug)]
pub enum Operation {
    Create(Path, u32),
    Link(Path, Path),
    Remove(Path, bool),
    Rename(Path, Path, Rename),
    /// The offset, the length, and the seed of the bytes.
    Write(Path, usize, usize, u64),
    Read(Path, usize, usize),
    Truncate(Path, usize),
    Punch(Path, usize, usize),
    Copy((Path, usize), (Path, usize), usize),
    Chmod(Path, u32),
    /// The name's last byte, and the value's length if it is set rather than removed.
    Xattr(Path, u8, Option<usize>),
}

pub const TARGET: &[u8] = b"../elsewhere";

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Bytes that compress to about a third.
pub fn prose(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let mut bytes = Vec::with_capacity(len + 8);
    while bytes.len() < len {
        let words =
            ["drive ", "stripe ", "of ", "the ", "column ", "peels ", "a ", "lost ", "page. "];
        bytes.extend(words[rng.usize(..words.len())].bytes());
        bytes.extend((rng.u8(..2) == 0).then(|| rng.alphanumeric() as u8));
    }
    bytes.truncate(len);
    bytes
}

/// What a write with this seed writes: noise, prose, zeros, or stretches of each. It always begins with
/// noise, by which it can be found.
pub fn contents(seed: u64, len: usize) -> Vec<u8> {
    let (mut rng, mut bytes) = (Rng::with_seed(!seed), noise(seed, 16));
    let longest = [2_000, 20_000, 200_000][rng.usize(..3)];
    while bytes.len() < len {
        let stretch = rng.usize(1..longest).min(len - bytes.len());
        bytes.extend(match rng.u8(..8) {
            0 => vec![0; stretch],
            1..=3 => noise(rng.u64(..), stretch),
            _ => prose(rng.u64(..), stretch),
        });
    }
    bytes.truncate(len);
    bytes
}

pub fn xattr_name(last: u8) -> Vec<u8> {
    [b"user.", &[b'0' + last][..]].concat()
}

impl Operation {
    /// `known` are the paths that exist, each with its type. Most operations are aimed to succeed.
    pub fn random(rng: &mut Rng, known: &[(Path, u32)]) -> Self {
        let pick = |rng: &mut Rng, kind: Option<u32>| {
            let stray = rng.u8(..12) == 0;
            let fitting = known.iter().filter(|(_, k)| stray || kind.is_none_or(|kind| kind == *k));
            let fitting: Vec<_> = fitting.map(|(path, _)| path.clone()).collect();
            rng.choice(fitting).unwrap_or_else(|| b"a".to_vec())
        };
        let fresh = |rng: &mut Rng| {
            let dir = if rng.bool() { Vec::new() } else { pick(rng, Some(S_IFDIR)) };
            [dir, vec![rng.u8(b'a'..=b'f')]].concat()
        };
        let size = |rng: &mut Rng| {
            let most = [20, 5_000, 30_000, 150_000][rng.usize(..4)];
            rng.usize(..most)
        };
        let file = pick(rng, Some(S_IFREG));
        match rng.u8(..32) {
            0..=3 => Self::Create(fresh(rng), S_IFREG),
            4 => Self::Create(fresh(rng), S_IFDIR),
            5 => Self::Create(fresh(rng), [S_IFLNK, S_IFDIR, libc::S_IFIFO][rng.usize(..3)]),
            6 => Self::Link(file, fresh(rng)),
            7..=8 => Self::Remove(pick(rng, None), rng.u8(..4) == 0),
            9..=10 => {
                let how = [Rename::Replace, Rename::NoReplace, Rename::Exchange][rng.usize(..3)];
                let to = if rng.bool() { fresh(rng) } else { pick(rng, None) };
                Self::Rename(pick(rng, None), to, how)
            }
            11..=20 => Self::Write(file, size(rng), size(rng), rng.u64(..)),
            21..=24 => Self::Read(file, size(rng), size(rng)),
            25 => Self::Truncate(file, size(rng)),
            26 => Self::Punch(file, size(rng), size(rng) + 1),
            27..=28 => {
                Self::Copy((file, size(rng)), (pick(rng, Some(S_IFREG)), size(rng)), size(rng))
            }
            29 => Self::Chmod(pick(rng, None), rng.u32(..0o1000)),
            _ => Self::Xattr(
                pick(rng, None),
                rng.u8(..3),
                (rng.u8(..4) > 0).then(|| rng.usize(..600)),
            ),
        }
    }

    /// Has a read or a copy take its bytes from another file instead.
    pub fn with_source(self, source: Path) -> Self {
        match self {
            Self::Read(_, offset, len) => Self::Read(source, offset, len),
            Self::Copy((_, offset), to, len) => Self::Copy((source, offset), to, len),
            other => other,
        }
    }

    /// Returns the bytes of a read, and otherwise none.
    pub fn run(&self, fs: &Fs) -> Result<Vec<u8>> {
        let set = |path, set: SetAttr| fs.setattr(resolve(fs, path)?, &set).map(drop);
        match self {
            Self::Create(path, kind) => {
                let (dir, name) = parent(fs, path)?;
                let target = if *kind == S_IFLNK { TARGET } else { b"" };
                fs.create(
                    dir,
                    Some(name),
                    &NewFile { target, ..NewFile::new(kind | 0o644, (1, 1)) },
                )
                .map(drop)
            }
            Self::Link(from, to) => {
                let (file, (dir, name)) = (resolve(fs, from)?, parent(fs, to)?);
                fs.link(file, dir, name).map(drop)
            }
            Self::Remove(path, as_dir) => {
                let (dir, name) = parent(fs, path)?;
                fs.remove(dir, name, *as_dir)
            }
            Self::Rename(from, to, how) => fs.rename(parent(fs, from)?, parent(fs, to)?, *how),
            Self::Write(path, offset, len, seed) => fs.write(
                resolve(fs, path)?,
                *offset as u64,
                &contents(*seed, *len + 1),
                Writer::Ordinary,
            ),
            Self::Read(path, offset, len) => {
                return Ok(fs.read(resolve(fs, path)?, *offset as u64, *len)?.to_vec());
            }
            Self::Truncate(path, size) => {
                set(path, SetAttr { size: Some(*size as u64), ..SetAttr::default() })
            }
            Self::Punch(path, offset, len) => {
                let how = Allocate { zero: true, keep_size: true };
                fs.allocate(resolve(fs, path)?, *offset as u64, *len as u64, how)
            }
            Self::Copy((from, from_offset), (to, to_offset), len) => {
                let source = (resolve(fs, from)?, *from_offset as u64);
                fs.copy_range(source, (resolve(fs, to)?, *to_offset as u64), *len as u64).map(drop)
            }
            Self::Chmod(path, mode) => {
                set(path, SetAttr { mode: Some(*mode), ..SetAttr::default() })
            }
            Self::Xattr(path, name, Some(len)) => fs.set_xattr(
                resolve(fs, path)?,
                &xattr_name(*name),
                &noise(0, *len),
                SetXattr::default(),
            ),
            Self::Xattr(path, name, None) => {
                fs.remove_xattr(resolve(fs, path)?, &xattr_name(*name))
            }
        }
        .map(|()| Vec::new())
    }
}

pub fn resolve(fs: &Fs, path: &[u8]) -> Result<Ino> {
    path.iter().try_fold(ROOT, |dir, &letter| match SNAPSHOT_LETTERS.contains(&letter) {
        true => Ok(fs.lookup(Ino::SNAPSHOTS, find_snapshot(fs, letter)?.name.as_bytes())?.ino),
        false => Ok(fs.lookup(dir, &[letter])?.ino),
    })
}

pub fn parent<'a>(fs: &Fs, path: &'a [u8]) -> Result<(Ino, &'a [u8])> {
    let (dir, name) = path.split_at(path.len() - 1);
    let dir = fs.getattr(resolve(fs, dir)?)?;
    if dir.is_dir() { Ok((dir.ino, name)) } else { Err(Error::NotDirectory) }
}
