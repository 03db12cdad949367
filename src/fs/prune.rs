//! Taking lost nodes out of the tree, once no file needs them.
//!
//! A lost node has to stay while any file may have keys in it, or what it held would read as absent
//! rather than as an error. When the damaged files have been deleted, it can go. Its keys can then be
//! used again, and its segment can die.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use libc::{S_IFDIR, S_IFLNK, S_IFREG};

use super::blocks::Block;
use super::extents::BATCH;
use super::keys::{Part, Prefix};
use super::space::Demand;
use super::state::State;
use super::{Entry, Fs, Ino, ROOT, Result};
use crate::store::{self, Address, SegmentId};

/// What a walk over all files has found.
#[derive(Default)]
struct Census {
    files: HashSet<Ino>,
    /// The entries, with their directories, that only one of the two indexes still has.
    half_lost: Vec<(Ino, Entry)>,
}

impl State {
    /// Walks the files that can be reached from `roots`. Fails if the tree lacks anything of one.
    fn census(&self, mut roots: Vec<Ino>) -> Result<Census> {
        let mut census = Census::default();
        while let Some(ino) = roots.pop() {
            if !census.files.insert(ino) {
                continue;
            }
            let file = self.linked_inode(ino)?;
            self.xattr_names(ino)?;

            match file.kind() {
                S_IFREG => self.require_located(ino, file.size)?,
                S_IFLNK => drop(self.tree.get(&Prefix::file(ino, Part::Target).key())?),
                S_IFDIR => {
                    for entry in self.entries(ino, 0..u64::MAX, usize::MAX)?.whole()? {
                        roots.push(entry.ino);
                        if entry.keys(ino).iter().any(|key| self.tree.get(key).is_err()) {
                            census.half_lost.push((ino, entry));
                        }
                    }
                }
                _ => {}
            }
        }
        Ok(census)
    }

    fn require_located(&self, ino: Ino, size: u64) -> Result<()> {
        let mut rest = 0..size;
        while !rest.is_empty() {
            let end = self.step_end(ino, &rest)?;
            self.locate(ino, &(rest.start..end))?;
            rest.start = end;
        }
        Ok(())
    }

    /// The files that have keys but are not in the census, since their names were lost or removed.
    fn nameless(&self, census: &Census) -> Result<BTreeSet<Ino>> {
        let (files, mut nameless) = (Prefix::files(), BTreeSet::new());
        let mut keys = files.all();
        loop {
            let owner = |key: &[u8], _: &[u8]| Ok(Some(Ino(files.number_in(key)?)));
            let owners = self.collect_past_gaps(keys.clone(), BATCH, owner)?.items;
            let Some(&last) = owners.last() else {
                return Ok(nameless);
            };
            nameless.extend(owners.into_iter().filter(|ino| !census.files.contains(ino)));
            keys.start = Prefix::whole_file(last).end();
        }
    }

    /// The bytes of each segment that the tree and the block table still lead to. Fails if either
    /// has a gap.
    fn bytes_in_use(&self) -> Result<BTreeMap<SegmentId, u64>> {
        let mut in_use = BTreeMap::new();
        let mut count = |address: Address| {
            *in_use.entry(address.segment).or_default() += u64::from(address.len);
        };
        self.tree.stored().addresses()?.into_iter().for_each(&mut count);

        let blocks = Prefix::blocks();
        self.collect_past_gaps(blocks.all(), usize::MAX, |key, value| {
            count(Block::decode(blocks.number_in(key)?, value)?.address);
            Ok(None::<()>)
        })?
        .whole()?;
        Ok(in_use)
    }

    /// Returns the files that have become orphans.
    fn prune(&mut self, segments: &BTreeSet<SegmentId>, held: &[Ino]) -> Result<BTreeSet<Ino>> {
        let recoveries = self.tree.recoveries();
        let lost = self.tree.stored().lost_in(segments);
        if lost.is_empty() {
            return Ok(BTreeSet::new());
        }

        // What is out of reach may belong to a file that needs these nodes, or be needed itself.
        if let Some(error) = self.gap_in(Prefix::all_keys())?.filter(|error| !error.is_lost()) {
            return Err(error);
        }

        let is_gone = |ino| self.linked_inode(ino).is_err_and(|error| error.is_lost());
        let open = held.iter().copied().filter(|&ino| !is_gone(ino));
        let census = self.census(open.chain([ROOT]).collect())?;
        census.half_lost.iter().for_each(|(dir, entry)| self.put_entry(*dir, entry));
        self.restore_manifests()?;

        let nameless = self.nameless(&census)?;
        nameless.iter().for_each(|&ino| self.abandon(ino));
        self.counters.files = census.files.len() as u64;

        // A sector can fail once and be read the next time. The census may then have relied on it.
        if self.tree.recoveries() != recoveries {
            return Err(store::Error::OutOfReach { segment: lost[0].segment() }.into());
        }

        // This cannot be undone, so it comes last.
        self.tree.write_without(&lost)?;
        Ok(nameless)
    }
}

impl Fs {
    /// Takes the nodes that are lost for good in these segments out of the tree, and frees the files
    /// whose names they held. Changes nothing while any file still needs such a node, or any node is
    /// out of reach. All requests wait while it walks the tree. Returns whether it took any out.
    pub fn prune_lost_nodes(&self, segments: &BTreeSet<SegmentId>) -> Result<bool> {
        let stored = self.state.read().tree.stored();
        if stored.lost_in(segments).is_empty() {
            return Ok(false);
        }

        let pruned = self.change(Demand::Upkeep, |state| {
            let orphans = state.prune(segments, &self.held())?;

            // Only the lost nodes led to some blocks and nodes, so nothing else could ever free those,
            // and it has to be in the same commit. If other nodes are lost, pruning them does it.
            if let Ok(in_use) = state.bytes_in_use() {
                self.store.free_all_but(in_use);
            }
            Ok(orphans)
        });
        let orphans = match pruned {
            Err(error) if error.is_lost() || error.is_unavailable() => return Ok(false),
            orphans => orphans?,
        };

        orphans.into_iter().for_each(|ino| _ = self.reap(ino));
        self.reap_all();
        self.give_back().map(|()| true)
    }
}
