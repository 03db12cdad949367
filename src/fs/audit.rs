//! Checks, for tests, that everything the filesystem counts agrees with what it holds.

use std::collections::BTreeMap;

use super::keys::Prefix;
use super::{Fs, Ino, ROOT, Result};
use crate::wire::Reader;

impl Fs {
    /// The bytes of the nodes of one level of the tree, for tests to find and spoil.
    pub fn nodes(&self, level: u8) -> Result<Vec<bytes::Bytes>> {
        Ok(self.state.read().tree.stored().level(level)?)
    }

    /// The bytes of changes that the last checkpoint could not store in the tree.
    pub fn stranded_size(&self) -> usize {
        self.state.read().tree.stranded_size()
    }

    /// Panics on any disagreement. No file may be held without links.
    pub fn audit(&self) -> Result<()> {
        let mut links = BTreeMap::from([(ROOT, 1)]);
        let mut dirs = vec![ROOT];
        while let Some(dir) = dirs.pop() {
            *links.entry(dir).or_default() += 1;
            for entry in self.readdir(dir, 0, usize::MAX)? {
                let file = self.lookup(dir, &entry.name)?;
                assert_eq!((file.ino, file.kind()), (entry.ino, entry.kind));
                *links.entry(file.ino).or_default() += 1;
                if file.is_dir() {
                    assert_eq!(file.parent, dir);
                    *links.entry(dir).or_default() += 1;
                    dirs.push(file.ino);
                }
            }
        }
        let state = self.state.read();
        let files = Prefix::files();
        let owner = |key: &[u8], _: &[u8]| Ok(Ino(Reader::new(files.rest(key), "key").ordered()?));
        let mut owners = state.collect((&files, &files.named(b"")), usize::MAX, owner)?;
        owners.dedup();
        assert!(owners.iter().eq(links.keys()), "keys of files without names");
        assert_eq!(state.counters.files, links.len() as u64);
        let orphans = Prefix::orphans();
        assert!(state.collect((&orphans, &orphans.named(b"")), 1, |_, _| Ok(()))?.is_empty());
        // How the count of users changes at each block number: up by extents, down by the table.
        let mut balance = BTreeMap::<u64, i64>::new();
        let mut count = |numbers: std::ops::Range<u64>, users: i64| {
            *balance.entry(numbers.start).or_default() += users;
            *balance.entry(numbers.end).or_default() -= users;
        };
        for (&ino, &nlink) in &links {
            let file = state.inode(ino)?;
            let extents = state.extents(ino, &(0..u64::MAX), usize::MAX)?;
            let stored =
                extents.iter().map(|e| e.len).sum::<u64>() + state.buffer.bytes_of(ino) as u64;
            assert_eq!((file.nlink, file.stored), (nlink, stored), "{file:?}");
            assert!(extents.iter().all(|extent| extent.end() <= file.size));
            extents.iter().for_each(|extent| count(extent.numbers(), 1));
        }
        let mut addresses = state.tree.stored().addresses()?;
        for block in state.blocks(&(0..u64::MAX))? {
            count(block.start..block.end(), -(block.refs as i64));
            addresses.push(block.address);
        }
        assert!(balance.values().all(|&users| users == 0), "reference counts are off");
        self.store.audit(addresses);
        Ok(())
    }
}
