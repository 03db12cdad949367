//! Finding the paths of files from their inode numbers.
//!
//! An inode does not hold its names, only the directory in which it last got one. That directory is
//! searched first. Only for a file with names elsewhere, or from before the pool was upgraded, are
//! all directories searched.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::fs::error::Result;
use crate::fs::format::{Attr, Entry, FileKey, Ino, Part, Prefix, ROOT};
use crate::fs::scan;
use crate::fs::txn::{State, Transactions};

/// How many keys are searched under one lock.
const STEP: usize = 4096;

/// A name of a file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    pub dir: Ino,
    pub name: Vec<u8>,
}

type FileLink = (Ino, Link);
type Links = HashMap<Ino, Vec<Link>>;

/// Finds paths in one snapshot at a time, or among the live files. It takes and returns the inode
/// numbers that the tree has.
pub struct PathFinder<'a> {
    transactions: &'a Transactions,
    /// The root of the files that are searched.
    root: Ino,
    found: Links,
    /// What was found in other snapshots, and is likely to hold in this one too.
    guesses: Links,
}

impl<'a> PathFinder<'a> {
    pub fn new(transactions: &'a Transactions, root: Ino) -> Self {
        Self { transactions, root, found: Links::new(), guesses: Links::new() }
    }

    pub fn switch_to(&mut self, root: Ino) {
        self.root = root;
        self.guesses.extend(self.found.drain());
    }

    /// Finds the names of these files, and of all directories above them.
    pub fn search(&mut self, mut files: BTreeSet<Ino>) -> Result<()> {
        loop {
            files.retain(|ino| *ino != ROOT && !self.found.contains_key(ino));
            if files.is_empty() {
                return Ok(());
            }

            let links = self.find_links(&files)?;
            files = links.values().flatten().map(|link| link.dir).collect();
            self.found.extend(links);
        }
    }

    /// Every path of a file that has been searched for.
    pub fn paths(&self, ino: Ino) -> Vec<PathBuf> {
        if ino == ROOT {
            return vec!["/".into()];
        }
        self.found.get(&ino).into_iter().flatten().filter_map(|link| self.path(link)).collect()
    }

    /// The path of a name in a directory that has been searched for. `None` if live directories were
    /// moved during the search, so that their names do not lead to the root.
    pub fn path(&self, link: &Link) -> Option<PathBuf> {
        let mut chain = vec![link];
        while let Some(dir) = chain.last().map(|link| link.dir).filter(|&dir| dir != ROOT) {
            chain.push(self.found.get(&dir)?.first().filter(|_| chain.len() <= self.found.len())?);
        }

        let names = chain.iter().rev().map(|link| OsStr::from_bytes(&link.name));
        Some([OsStr::new("/")].into_iter().chain(names).collect())
    }

    fn find_links(&self, files: &BTreeSet<Ino>) -> Result<Links> {
        let mut links: Links = files.iter().map(|&ino| (ino, Vec::new())).collect();
        // For each directory, the files that should have names in it, and how many each has in all.
        let mut by_parent = BTreeMap::<Ino, HashMap<Ino, usize>>::new();

        for &ino in files {
            match self.transactions.read(|state| self.check_guess(state, ino))? {
                Some((_, Some(guessed))) => drop(links.insert(ino, guessed)),
                Some((file, None)) => {
                    by_parent
                        .entry(file.parent.original())
                        .or_default()
                        .insert(ino, count_of_names(&file));
                }
                None => {}
            }
        }

        let mut elsewhere = HashMap::new();
        for (parent, mut wanted) in by_parent {
            self.scan(Prefix::file(parent, Part::Listing).all(), &mut wanted, &mut links)?;
            elsewhere.extend(wanted);
        }
        elsewhere.keys().for_each(|&ino| drop(links.insert(ino, Vec::new())));
        self.scan(Prefix::files().all(), &mut elsewhere, &mut links)?;
        Ok(links)
    }

    /// A file that has names, and those names if they have been guessed right.
    fn check_guess(&self, state: &State, ino: Ino) -> Result<Option<(Attr, Option<Vec<Link>>)>> {
        let Some(file) = state.inodes().get_if_linked(ino.beside(self.root))? else {
            return Ok(None);
        };

        let mut guessed =
            self.guesses.get(&ino).filter(|links| links.len() == count_of_names(&file));
        for Link { dir, name } in guessed.into_iter().flatten() {
            let entry = state.entries().get(dir.beside(self.root), name)?;
            guessed = guessed.filter(|_| entry.is_some_and(|entry| entry.ino == file.ino));
        }
        Ok(Some((file, guessed.cloned())))
    }

    /// Adds the names of the `wanted` files that are among these keys. A file that has all its names
    /// then is no longer wanted.
    fn scan(
        &self,
        mut keys: Range<Vec<u8>>,
        wanted: &mut HashMap<Ino, usize>,
        links: &mut Links,
    ) -> Result<()> {
        while !wanted.is_empty() && !keys.is_empty() {
            let found;
            (found, keys.start) =
                self.transactions.read(|state| self.next_links(state, &keys, wanted))?;

            for (ino, link) in found {
                let links = links.entry(ino).or_default();
                links.push(link);
                if wanted.get(&ino) == Some(&links.len()) {
                    wanted.remove(&ino);
                }
            }
        }
        Ok(())
    }

    /// Searches the front of a range of keys. Also returns where the rest begins.
    fn next_links(
        &self,
        state: &State,
        keys: &Range<Vec<u8>>,
        wanted: &HashMap<Ino, usize>,
    ) -> Result<(Vec<FileLink>, Vec<u8>)> {
        let (mut found, mut last) = (Vec::new(), Vec::new());
        let searched =
            scan::collect(&state.files().view_of(self.root)?, keys.clone(), STEP, |key, value| {
                key.clone_into(&mut last);
                let key = FileKey::parse(key)?;
                if key.part == Part::Listing {
                    let Entry { ino, name, .. } = Entry::decode_by_cookie(key.number()?, value)?;
                    found.extend(
                        wanted.contains_key(&ino).then_some((ino, Link { dir: key.ino, name })),
                    );
                }
                Ok(())
            })?;
        Ok((found, if searched.len() == STEP { scan::after(&last) } else { keys.end.clone() }))
    }
}

fn count_of_names(file: &Attr) -> usize {
    if file.is_dir() { 1 } else { file.nlink as usize }
}
