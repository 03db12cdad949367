//! docs/streams.md: from streams to files.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::inode::Inode;
use super::wire::{Id, Wire, checksum, whole};
use crate::listing::{File, Listing};

/// The files that the streams so far have made, in memory.
#[derive(Default)]
pub struct Replica {
    /// The id and the name from the last stream's header.
    pub snapshot: Option<(Id, Vec<u8>)>,
    pub taken: (i64, i64),
    /// The tags of the records that it has met.
    pub tags: BTreeSet<u8>,
    files: BTreeMap<u64, File>,
    /// For each directory and name, the inode and the type bits.
    entries: BTreeMap<(u64, Vec<u8>), [u64; 2]>,
}

/// The payloads of a stream's frames.
fn frames(stream: &[u8]) -> Vec<&[u8]> {
    let mut wire = Wire(stream);
    assert_eq!((wire.take(8), wire.u32()), (&b"PEELFSST"[..], 1));

    let (mut frames, mut seed) = (Vec::new(), 1);
    while !wire.0.is_empty() {
        let length = wire.u32();
        let payload = wire.take(length as usize);
        seed = checksum(seed, payload);
        assert_eq!(wire.u64(), seed);
        frames.push(payload);
    }
    frames
}

impl Replica {
    pub fn receive(&mut self, stream: &[u8]) {
        let [header, records @ .., [0]] = &frames(stream)[..] else {
            panic!("the stream has no header or no end");
        };
        let identity = |wire: &mut Wire| (wire.id(), wire.blob().to_vec());
        let (snapshot, taken, inode_limit, base) =
            whole(header, |wire| (identity(wire), wire.time(), wire.num(), wire.opt(identity)));
        assert_eq!(base, self.snapshot);
        (self.snapshot, self.taken) = (Some(snapshot), taken);

        records.iter().for_each(|record| whole(record, |record| self.apply(record)));
        assert!(self.files.keys().all(|&inode| inode < inode_limit));
    }

    fn apply(&mut self, record: &mut Wire) {
        let (tag, inode) = (record.u8(), record.num());
        self.tags.insert(tag);
        match tag {
            1 => self.put(inode, Inode::read(record.blob()), record.rest()),
            2 => assert!(self.files.remove(&inode).is_some()),
            3 => {
                let (entry, name) = (record.nums(), record.rest().to_vec());
                assert_eq!(self.entries.insert((inode, name), entry), None);
            }
            4 => assert!(self.entries.remove(&(inode, record.rest().to_vec())).is_some()),
            _ => change(self.files.get_mut(&inode).unwrap(), tag, record),
        }
    }

    fn put(&mut self, inode: u64, Inode { mut file, size, .. }: Inode, target: &[u8]) {
        if let Some(old) = self.files.remove(&inode) {
            (file.xattrs, file.contents) = (old.xattrs, old.contents);
        }
        file.contents.resize(size, 0);
        file.contents[..target.len()].copy_from_slice(target);
        self.files.insert(inode, file);
    }

    pub fn listing(&self) -> Listing {
        let mut listing = Listing::new();
        let mut directories = vec![(PathBuf::new(), 1)];
        while let Some((path, directory)) = directories.pop() {
            let entries = self.entries.range((directory, vec![])..(directory + 1, vec![]));
            for ((_, name), &[inode, type_bits]) in entries {
                let (path, file) = (path.join(OsStr::from_bytes(name)), &self.files[&inode]);
                assert_eq!(type_bits, u64::from(file.mode & !0o7777));
                directories.extend(file.is_directory().then(|| (path.clone(), inode)));
                listing.insert(path, file.clone());
            }
        }
        listing
    }
}

/// Applies the rest of a record that is about a file's xattrs or contents.
fn change(file: &mut File, tag: u8, record: &mut Wire) {
    match tag {
        5 => drop(file.xattrs.insert(record.blob().to_vec(), record.rest().to_vec())),
        6 => assert!(file.xattrs.remove(record.rest()).is_some()),
        7 => {
            let (offset, bytes) = (record.num() as usize, record.rest());
            file.contents[offset..][..bytes.len()].copy_from_slice(bytes);
        }
        8 => {
            let [offset, length] = record.nums().map(|number| number as usize);
            file.contents[offset..][..length].fill(0);
        }
        _ => panic!("an unknown tag: {tag}"),
    }
}
