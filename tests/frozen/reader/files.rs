//! "The tree" and "File contents": from keys to files.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::inode::Inode;
use super::snapshots::keys_at;
use super::tree::{Buffered, Horizon, Keys, Tree, under};
use super::wire::{Wire, whole};
use crate::listing::{File, Listing};

/// The live files, or those of one snapshot.
pub struct Files<'a> {
    tree: &'a Tree<'a>,
    keys: Keys,
    buffered: &'a [Buffered<'a>],
}

/// The start of the keys of one kind that belong to an inode.
fn key(inode: u64, kind: u8) -> Vec<u8> {
    let digits = &inode.to_be_bytes()[inode.leading_zeros() as usize / 8..];
    [&[1, digits.len() as u8], digits, &[kind]].concat()
}

impl<'a> Files<'a> {
    pub fn live(tree: &'a Tree) -> Files<'a> {
        match tree.counters.restoring {
            Some(horizon) => Files::at(tree, horizon),
            None => Files { tree, keys: tree.live_keys(), buffered: &tree.buffered },
        }
    }

    pub fn at(tree: &'a Tree, horizon: Horizon) -> Files<'a> {
        Files { tree, keys: keys_at(tree, horizon), buffered: &[] }
    }

    /// Whether these are just the keys of kind 1 that the tree has.
    pub fn has_the_live_keys(&self) -> bool {
        self.keys == self.tree.live_keys()
    }

    pub fn listing(&self) -> Listing {
        let mut listing = Listing::new();
        let mut directories = vec![(PathBuf::new(), 1)];
        while let Some((path, directory)) = directories.pop() {
            for (name, value) in under(&self.keys, key(directory, 1)) {
                let [inode, kind, cookie] = whole(value, Wire::nums);
                let mut by_cookie = under(&self.keys, key(directory, 2));
                let twin = by_cookie.find(|(key, _)| whole(key, Wire::ord) == cookie);
                let mut twin = Wire(twin.unwrap().1);
                assert_eq!((twin.nums(), twin.0), ([inode, kind], name));

                let (path, (file, parent)) = (path.join(OsStr::from_bytes(name)), self.file(inode));
                assert_eq!(kind, u64::from(file.mode >> 12));
                if file.is_directory() {
                    assert_eq!(parent, directory);
                    directories.push((path.clone(), inode));
                }
                listing.insert(path, file);
            }
        }
        listing
    }

    /// The file, and its parent.
    fn file(&self, inode: u64) -> (File, u64) {
        let Inode { mut file, size, parent } = Inode::read(&self.keys[&key(inode, 0)]);
        let xattrs = under(&self.keys, key(inode, 4));
        file.xattrs = xattrs.map(|(name, value)| (name.to_vec(), value.to_vec())).collect();
        file.contents = match file.mode & libc::S_IFMT {
            libc::S_IFREG => self.contents(inode, size),
            libc::S_IFLNK => self.keys[&key(inode, 5)].clone(),
            _ => Vec::new(),
        };
        (file, parent)
    }

    fn contents(&self, inode: u64, size: usize) -> Vec<u8> {
        let mut contents = vec![0; size];
        let mut put = |offset: u64, bytes: &[u8]| {
            contents.iter_mut().skip(offset as usize).zip(bytes).for_each(|(to, from)| *to = *from);
        };
        for (end, extent) in under(&self.keys, key(inode, 3)) {
            let (end, [mut left, mut number]) = (whole(end, Wire::ord), whole(extent, Wire::nums));
            while left > 0 {
                let (&after, block) = self.tree.blocks.range(number + 1..).next().unwrap();
                let count = left.min(after - number);
                let skip = block.length() - (after - number);
                let bytes = block.bytes(self.tree.store);
                put(end - left, &bytes[skip as usize..][..count as usize]);
                (left, number) = (left - count, number + count);
            }
        }
        for &(_, offset, bytes) in self.buffered.iter().filter(|buffered| buffered.0 == inode) {
            put(offset, bytes);
        }
        contents
    }
}
