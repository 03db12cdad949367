//! "The root" and "The tree": from blocks to files.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::Store;
use super::wire::{Address, Wire, whole};
use crate::listing::{File, Listing};

pub struct Tree<'a> {
    store: &'a Store,
    entries: BTreeMap<Vec<u8>, Vec<u8>>,
    /// For each end block number, its count of references and its address.
    pub blocks: BTreeMap<u64, (u64, Address)>,
    pub top_level: u8,
    /// How many keys the record changes.
    pub changes: usize,
    /// The record's own bytes, each with its inode and offset.
    pub loose: Vec<(u64, u64, &'a [u8])>,
}

/// The start of the keys of one kind that belong to an inode.
fn key(inode: u64, kind: u8) -> Vec<u8> {
    let digits = &inode.to_be_bytes()[inode.leading_zeros() as usize / 8..];
    [&[1, digits.len() as u8], digits, &[kind]].concat()
}

impl<'a> Tree<'a> {
    pub fn read(store: &'a Store) -> Tree<'a> {
        let (top, changes, loose) = whole(&store.record.root, |root| {
            let _counters = root.nums::<4>();
            (
                root.opt(Wire::address),
                root.list(|change| (change.blob(), change.opt(Wire::blob))),
                root.list(|bytes| (bytes.num(), bytes.num(), bytes.blob())),
            )
        });
        let (entries, blocks) = Default::default();
        let mut tree = Tree { store, entries, blocks, top_level: 0, changes: changes.len(), loose };
        tree.top_level = top.map_or(0, |top| tree.load(top));
        for (key, value) in changes {
            match value {
                Some(value) => tree.entries.insert(key.to_vec(), value.to_vec()),
                None => tree.entries.remove(key),
            };
        }
        let blocks = tree.under(vec![2]).map(|(end, value)| {
            (whole(end, Wire::ord), whole(value, |block| (block.num(), block.address())))
        });
        tree.blocks = blocks.collect();
        tree
    }

    /// Takes in the leaves under a node, and returns its level.
    fn load(&mut self, node: Address) -> u8 {
        let bytes = self.store.block(node);
        let (level, entries) =
            whole(&bytes, |node| (node.u8(), node.list(|entry| (entry.blob(), entry.blob()))));
        assert!(entries.is_sorted());
        for (key, value) in entries {
            if level == 0 {
                self.entries.insert(key.to_vec(), value.to_vec());
            } else {
                assert_eq!(self.load(whole(value, Wire::address)), level - 1);
                assert!(self.entries.contains_key(key));
            }
        }
        level
    }

    /// The entries whose keys start so, each with the rest of its key.
    fn under(&self, prefix: Vec<u8>) -> impl Iterator<Item = (&[u8], &[u8])> {
        let from = self.entries.range(prefix.clone()..);
        from.map_while(move |(key, value)| Some((key.strip_prefix(&*prefix)?, &value[..])))
    }

    pub fn orphans(&self) -> usize {
        self.under(vec![4]).count()
    }

    pub fn listing(&self) -> Listing {
        let mut listing = Listing::new();
        let mut directories = vec![(PathBuf::new(), 1)];
        while let Some((path, directory)) = directories.pop() {
            for (name, value) in self.under(key(directory, 1)) {
                let [inode, kind, cookie] = whole(value, Wire::nums);
                let mut by_cookie = self.under(key(directory, 2));
                let twin = by_cookie.find(|(key, _)| whole(key, Wire::ord) == cookie);
                let mut twin = Wire(twin.unwrap().1);
                assert_eq!((twin.nums(), twin.0), ([inode, kind], name));

                let (path, file) = (path.join(OsStr::from_bytes(name)), self.file(inode));
                assert_eq!(kind, u64::from(file.mode >> 12));
                if file.mode & libc::S_IFMT == libc::S_IFDIR {
                    directories.push((path.clone(), inode));
                }
                listing.insert(path, file);
            }
        }
        listing
    }

    fn file(&self, inode: u64) -> File {
        let ([mode, links, uid, gid, device, size, _stored, _parent, _past_size], times) =
            whole(&self.entries[&key(inode, 0)], |wire| {
                (wire.nums(), [(); 4].map(|()| (wire.num() as i64, i64::from(wire.u32()))))
            });
        let xattrs = self.under(key(inode, 4));
        File {
            mode: mode as u32,
            links,
            owner: (uid as u32, gid as u32),
            device,
            modified: times[1],
            xattrs: xattrs.map(|(name, value)| (name.to_vec(), value.to_vec())).collect(),
            contents: match mode as u32 & libc::S_IFMT {
                libc::S_IFREG => self.contents(inode, size as usize),
                libc::S_IFLNK => self.entries[&key(inode, 5)].clone(),
                _ => Vec::new(),
            },
        }
    }

    fn contents(&self, inode: u64, size: usize) -> Vec<u8> {
        let mut contents = vec![0; size];
        let mut put = |offset: u64, bytes: &[u8]| {
            contents.iter_mut().skip(offset as usize).zip(bytes).for_each(|(to, from)| *to = *from);
        };
        for (end, extent) in self.under(key(inode, 3)) {
            let (end, [mut left, mut number]) = (whole(end, Wire::ord), whole(extent, Wire::nums));
            while left > 0 {
                let (&after, &(_, address)) = self.blocks.range(number + 1..).next().unwrap();
                let count = left.min(after - number);
                let skip = address.length - (after - number);
                put(end - left, &self.store.block(address)[skip as usize..][..count as usize]);
                (left, number) = (left - count, number + count);
            }
        }
        for &(_, offset, bytes) in self.loose.iter().filter(|loose| loose.0 == inode) {
            put(offset, bytes);
        }
        contents
    }
}
