//! Checking that the names and the inodes in a stream make one tree of directories.

use std::collections::{BTreeSet, HashSet};
use std::hash::{BuildHasher, RandomState};

use libc::S_IFDIR;

use crate::fs::error::Result;
use crate::fs::format::{Attr, Entry, Ino, ROOT};
use crate::fs::history::Files;
use crate::fs::names::Inodes;
use crate::fs::txn::Transactions;

/// What an inode claims, and an entry bears out.
#[derive(Hash)]
enum Fact {
    /// A file of this type has a name. A directory has it in this parent.
    IsNamed {
        ino: Ino,
        kind: u32,
        parent: Option<Ino>,
    },
    HasSubdirectory(Ino),
}

/// Keeps the books of a stream: each entry has to be matched by a link that its inode counts.
///
/// Every fact is hashed, and the hashes are added for entries and subtracted for inodes. The sum is
/// zero if the two agree, and takes no memory however many files there are. The hash has a random
/// key, so nobody can make a stream whose errors cancel out.
#[derive(Default)]
pub struct Ledger {
    hasher: RandomState,
    balance: i128,
    /// If directories have been put inside each other, one of these is in that loop.
    suspects: BTreeSet<Ino>,
}

impl Ledger {
    /// Records that an inode has been made, changed or deleted.
    pub fn change_inode(&mut self, old: Option<&Attr>, new: Option<&Attr>) {
        old.inspect(|old| self.count_inode(old, 1));
        new.inspect(|new| self.count_inode(new, -1));

        // A loop of new directories alone cannot have only parents with lower numbers.
        let may_close_loop =
            |new: &&Attr| old.map_or(new.parent >= new.ino, |old| old.parent != new.parent);
        self.suspects
            .extend(new.filter(|new| new.is_dir()).filter(may_close_loop).map(|new| new.ino));
        // A directory may come back under the number of a deleted one, and hold what that one held.
        self.suspects.extend(old.filter(|old| old.is_dir() && new.is_none()).map(|old| old.ino));
    }

    /// Records that an entry has been added, for a `count` of 1, or removed, for -1.
    pub fn count_entry(&mut self, dir: Ino, Entry { ino, kind, .. }: &Entry, count: i128) {
        let parent = (*kind == S_IFDIR).then_some(dir);
        self.add(Fact::IsNamed { ino: *ino, kind: *kind, parent }, count);
        parent.inspect(|&dir| self.add(Fact::HasSubdirectory(dir), count));
    }

    fn count_inode(&mut self, file: &Attr, count: i128) {
        let (ino, kind, nlink) = (file.ino, file.kind(), i128::from(file.nlink));
        if !file.is_dir() {
            return self.add(Fact::IsNamed { ino, kind, parent: None }, count * nlink);
        }

        self.add(Fact::HasSubdirectory(ino), count * (nlink - 2));
        if ino != ROOT {
            self.add(Fact::IsNamed { ino, kind, parent: Some(file.parent) }, count);
        }
    }

    fn add(&mut self, fact: Fact, count: i128) {
        self.balance = self.balance.wrapping_add(count * i128::from(self.hasher.hash_one(fact)));
    }

    /// What is wrong with the live files, now that the whole stream has been applied to them.
    pub fn fault(&self, transactions: &Transactions) -> Result<Option<&'static str>> {
        if self.balance != 0 {
            return Ok(Some("its names do not match its files"));
        }

        let mut below_root = HashSet::from([ROOT]);
        for &suspect in &self.suspects {
            let (mut chain, mut next) = (HashSet::new(), Some(suspect));
            while let Some(dir) = next.filter(|dir| !below_root.contains(dir)) {
                if !chain.insert(dir) {
                    return Ok(Some("it puts a directory inside itself"));
                }
                let file = transactions.read(|state| {
                    Inodes::new(Files::stored(state.tree(), state.counters())).get_if_linked(dir)
                })?;
                next = file.filter(Attr::is_dir).map(|dir| dir.parent);
            }
            below_root.extend(chain);
        }
        Ok(None)
    }
}
