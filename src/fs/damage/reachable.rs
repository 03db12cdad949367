//! Finding every file that a user can still reach, and proving that none of them needs a lost node.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use libc::{S_IFDIR, S_IFLNK, S_IFREG};

use crate::fs::error::Result;
use crate::fs::format::{Attr, Entry, Ino, Prefix, ROOT};
use crate::fs::scan::{self, BATCH};
use crate::fs::txn::State;

/// The files that can be reached from some roots. All metadata of each could be read.
#[derive(Default)]
pub struct Reachable {
    files: HashSet<Ino>,
    /// The entries that only one of the two indexes still has, each with its directory.
    singly_indexed: Vec<(Ino, Entry)>,
    /// For each file whose count of links is wrong, how many more it counts than were found.
    surplus_links: BTreeMap<Ino, i64>,
}

impl Reachable {
    /// Fails if any metadata of a reachable file cannot be read.
    pub fn walk(state: &State, roots: Vec<Ino>) -> Result<Self> {
        let (mut found, mut pending) = (Self::default(), roots);
        while let Some(ino) = pending.pop() {
            if !found.files.insert(ino) {
                continue;
            }

            let file = state.inodes().get_linked(ino)?;
            // A directory links to itself, and the root is its own parent too.
            let own_links = i64::from(file.is_dir() && file.nlink > 0) + i64::from(ino == ROOT);
            found.add_surplus(ino, i64::from(file.nlink) - own_links);

            state.xattrs().names(ino)?;
            match file.kind() {
                S_IFREG => locate_all_bytes(state, &file)?,
                S_IFLNK => drop(state.inodes().symlink_target(ino)?),
                S_IFDIR => {
                    for entry in state.entries().list(ino, 0..u64::MAX, usize::MAX)?.whole()? {
                        pending.push(entry.ino);
                        found.add_surplus(entry.ino, -1);
                        found.add_surplus(ino, -i64::from(entry.kind == S_IFDIR));
                        if !state.entries().is_in_both_indexes(ino, &entry) {
                            found.singly_indexed.push((ino, entry));
                        }
                    }
                }
                _ => {}
            }
        }
        Ok(found)
    }

    fn add_surplus(&mut self, ino: Ino, links: i64) {
        let surplus = self.surplus_links.remove(&ino).unwrap_or(0) + links;
        self.surplus_links.extend((surplus != 0).then_some((ino, surplus)));
    }

    /// The files whose counts of links are wrong, with the right ones.
    pub fn with_corrected_links(&self, state: &State) -> Result<Vec<Attr>> {
        let corrected = self.surplus_links.iter().map(|(&ino, &surplus)| {
            let file = state.inodes().get_linked(ino)?;
            // An open directory whose name is lost counts as removed.
            let links = i64::from(file.nlink) - surplus;
            let nlink = if file.is_dir() && links < 2 { 0 } else { links as u32 };
            Ok(Attr { nlink, ..file })
        });
        corrected.collect()
    }

    pub fn count(&self) -> u64 {
        self.files.len() as u64
    }

    pub fn singly_indexed(&self) -> &[(Ino, Entry)] {
        &self.singly_indexed
    }

    /// The files that have keys in the tree but were not reached, because their names were lost or
    /// removed.
    pub fn other_files(&self, state: &State) -> Result<BTreeSet<Ino>> {
        let family = Prefix::files();
        let (mut keys, mut others) = (family.all(), BTreeSet::new());
        loop {
            let file_of = |key: &[u8], _: &[u8]| Ok(Some(Ino(family.number_in(key)?)));
            let files = scan::collect_past_gaps(state.tree(), keys.clone(), BATCH, file_of)?.items;
            let Some(&last) = files.last() else {
                return Ok(others);
            };

            others.extend(files.into_iter().filter(|ino| !self.files.contains(ino)));
            keys.start = Prefix::whole_file(last).end();
        }
    }
}

/// Fails unless all of a file's extents, and their entries in the block table, can be read.
fn locate_all_bytes(state: &State, file: &Attr) -> Result<()> {
    let (extents, mut rest) = (state.extents(file.ino), 0..file.size);
    while !rest.is_empty() {
        let end = extents.batch_end(&rest)?;
        extents.locate(&(rest.start..end))?;
        rest.start = end;
    }
    Ok(())
}
