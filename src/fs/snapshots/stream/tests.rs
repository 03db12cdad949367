//! Streams that are damaged, or whose checksums are right but whose records are wrong.

use std::sync::Arc;

use fastrand::Rng;
use libc::{S_IFDIR, S_IFLNK, S_IFREG};

use super::frames::{FrameReader, FrameWriter};
use super::record::{Header, Record};
use crate::fs::format::{Attr, Ino, ROOT, Snapshot};
use crate::fs::{Allocate, Error, Fs, NewFile, Rename, SetXattr, Writer};
use crate::sim::Rig;
use crate::sim::fuzz::{fuzz, rounds};
use crate::sim::scenarios::support::take;
use crate::sim::snapshots::describe;
use crate::store::Access;

type Frames = Vec<Vec<u8>>;

fn new_pool() -> Arc<Fs> {
    let mut rig = Rig::plain(0, 2, 1);
    rig.tuning.node_cache = 1 << 20;
    rig.open(Access::ReadWrite).unwrap()
}

/// A full stream, and the changes since then. Together they have every kind of record.
fn samples() -> [Vec<u8>; 2] {
    let fs = new_pool();
    let make = |dir, name: &[u8], mode| {
        let target: &[u8] = if mode == S_IFLNK { b"target" } else { b"" };
        fs.create(dir, Some(name), &NewFile { target, ..NewFile::new(mode | 0o755, (1, 2)) })
            .unwrap()
            .ino
    };
    let outer = make(ROOT, b"outer", S_IFDIR);
    let inner = make(outer, b"inner", S_IFDIR);
    let file = make(inner, b"file", S_IFREG);
    make(ROOT, b"link", S_IFLNK);
    fs.write(file, 10, b"some bytes", Writer::Ordinary).unwrap();
    fs.set_xattr(file, b"user.a", b"value", SetXattr::default()).unwrap();
    let one = take(&fs, "one");

    fs.rename((outer, b"inner"), (ROOT, b"moved"), Rename::Replace).unwrap();
    fs.rename((ROOT, b"outer"), (inner, b"outer"), Rename::Replace).unwrap();
    fs.remove(ROOT, b"link", false).unwrap();
    fs.link(file, ROOT, b"second").unwrap();
    fs.allocate(file, 12, 3, Allocate { zero: true, keep_size: true }).unwrap();
    fs.write(make(outer, b"new", S_IFREG), 0, b"more", Writer::Ordinary).unwrap();
    fs.remove_xattr(file, b"user.a").unwrap();
    let two = take(&fs, "two");

    [(&one, None), (&two, Some(&one))].map(|(snapshot, base)| {
        let mut stream = Vec::new();
        fs.snapshots().send(snapshot, base, &mut stream).unwrap();
        stream
    })
}

fn split(mut stream: &[u8]) -> Frames {
    let mut frames = FrameReader::begin(&mut stream).unwrap();
    std::iter::from_fn(|| frames.read().ok()).collect()
}

fn join(frames: &Frames) -> Vec<u8> {
    let mut stream = Vec::new();
    let mut writer = FrameWriter::begin(&mut stream).unwrap();
    frames.iter().for_each(|frame| writer.write(frame, &[]).unwrap());
    stream
}

fn encode(record: Record) -> Vec<u8> {
    let (head, tail) = record.encode();
    [&head, tail].concat()
}

fn decode(frame: &[u8]) -> Option<Record<'_>> {
    Record::decode(frame, Ino::END_IN_SNAPSHOTS).ok()
}

/// A pool that has received the full sample.
struct Receiving {
    fs: Arc<Fs>,
    base: Snapshot,
    files: Vec<String>,
}

impl Receiving {
    fn new(full: &[u8]) -> Self {
        let fs = new_pool();
        let base = fs.snapshots().receive(&mut &full[..]).unwrap();
        Self { files: describe(&fs, ROOT).unwrap(), fs, base }
    }

    /// Either the stream gives a sound tree, or it changes nothing. Returns why it was refused, and
    /// leaves the pool as it was.
    fn try_stream(&self, mut stream: &[u8]) -> Result<(), String> {
        let snapshots = self.fs.snapshots();
        let result = snapshots.receive(&mut stream);
        self.fs.audit().unwrap();

        if let Ok(received) = &result {
            let replaced = snapshots.rollback(&self.base, received.created).unwrap();
            snapshots.delete(&[received.clone(), replaced]).unwrap();
            snapshots.free_deleted().unwrap();
        }
        assert_eq!(describe(&self.fs, ROOT).unwrap(), self.files);
        assert_eq!(snapshots.list().unwrap(), std::slice::from_ref(&self.base));

        match result {
            Err(Error::Refused(why)) => Err(why),
            result => result.map(drop).map_err(|error| panic!("{error}")),
        }
    }
}

#[test]
fn damaged_streams_never_pass_their_checksums() {
    let [_, sample] = samples();
    fuzz(&sample, |mut bytes| {
        let is_sample = bytes == sample;
        let read = FrameReader::begin(&mut bytes).and_then(|mut frames| {
            while decode(&frames.read()?) != Some(Record::End) {}
            frames.end()
        });
        assert_eq!(read.is_ok(), is_sample);
        is_sample
    });
}

#[test]
fn damaged_records_are_refused_or_come_back_as_they_were() {
    let frames = samples().map(|sample| split(&sample));
    fuzz(&frames[1][0], |bytes| {
        Header::decode(bytes)
            .inspect(|it| assert_eq!(Header::decode(&it.encode()).as_ref(), Ok(it)))
            .is_ok()
    });

    for tag in 0..=8 {
        let mut records = frames.iter().flat_map(|frames| &frames[1..]);
        fuzz(
            records.find(|frame| frame[0] == tag).expect("a kind of record is missing"),
            |bytes| {
                decode(bytes).inspect(|it| assert_eq!(decode(&encode(*it)), Some(*it))).is_some()
            },
        );
    }
}

#[test]
fn damaged_streams_with_right_checksums_give_a_sound_tree_or_change_nothing() {
    let [full, changes] = samples();
    let (spare, sample) = (split(&full), split(&changes));
    let (mut pool, mut rng, mut taken) = (Receiving::new(&full), Rng::with_seed(1), 0);

    // Each of these costs commits, so there are far fewer of them than of other mutations.
    let rounds = rounds() / 40;
    for round in 0..rounds {
        let mut frames = sample.clone();
        for _ in 0..rng.u8(1..3) {
            let (at, other) = (rng.usize(..frames.len()), rng.usize(..frames.len()));
            match rng.u8(..6) {
                0 => drop(frames.remove(at)),
                1 => frames.swap(at, other),
                2 => frames.insert(at, frames[other].clone()),
                3 => frames.insert(at, rng.choice(&spare).unwrap().clone()),
                _ => {
                    // Most of what matters in a record is a small number near its front.
                    let len = frames[at].len().min(20);
                    frames[at][rng.usize(..len)] = rng.u8(..8);
                }
            }
        }
        taken += usize::from(pool.try_stream(&join(&frames)).is_ok());
        if round % 500 == 499 {
            pool = Receiving::new(&full);
        }
    }
    assert!(0 < taken && taken < rounds / 2, "{taken} of {rounds} were taken");
}

#[test]
fn a_stream_that_is_cut_anywhere_changes_nothing() {
    let [full, changes] = samples();
    let pool = Receiving::new(&full);
    for len in (1..changes.len()).step_by(7) {
        assert_eq!(
            pool.try_stream(&changes[..len]),
            Err(format!("the stream is cut short after {len} bytes"))
        );
    }
    assert!(
        pool.try_stream(&[&changes[..], b"x"].concat()).unwrap_err().contains("more bytes follow")
    );
    assert_eq!(pool.try_stream(&changes), Ok(()));
}

#[test]
fn a_stream_cannot_put_directories_inside_each_other() {
    let [full, changes] = samples();
    let pool = Receiving::new(&full);
    let root = pool.fs.getattr(ROOT).unwrap();
    let outer = pool.fs.lookup(ROOT, b"outer").unwrap();
    let inner = pool.fs.lookup(outer.ino, b"inner").unwrap();

    // Every count of links is right, but the two no longer hang from the root.
    let records = [
        Record::File { file: Attr { nlink: 2, ..root }, target: b"" },
        Record::Unlink { dir: ROOT, name: b"outer" },
        Record::File { file: Attr { parent: inner.ino, ..outer }, target: b"" },
        Record::File { file: Attr { nlink: 3, ..inner }, target: b"" },
        Record::Link { dir: inner.ino, ino: outer.ino, kind: S_IFDIR, name: b"loop" },
        Record::End,
    ];
    let frames = split(&changes).into_iter().take(1).chain(records.map(encode)).collect();
    assert!(
        pool.try_stream(&join(&frames)).unwrap_err().ends_with("it puts a directory inside itself")
    );
}

#[test]
fn a_stream_cannot_use_up_the_inode_numbers_that_snapshots_can_hold() {
    let [full, changes] = samples();
    let header =
        Header { next_ino: Ino::END_IN_SNAPSHOTS, ..Header::decode(&split(&changes)[0]).unwrap() };
    let stream = join(&vec![header.encode(), encode(Record::End)]);
    assert!(Receiving::new(&full).try_stream(&stream).unwrap_err().ends_with("malformed header"));
}
