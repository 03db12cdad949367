//! The filesystem's state, and the one way in which operations change it.

use std::sync::Arc;
use std::time::Instant;

use super::buffer::WriteBuffer;
use super::keys::{Part, Prefix};
use super::space::Demand;
use super::{Attr, Error, Fs, Ino, NewFile, ROOT, Result};
use crate::clock;
use crate::store::{self, Address, Store, TREE_COST};
use crate::tree::Tree;
use crate::wire::{Put, Reader};

pub struct State {
    pub tree: Tree,
    /// Written bytes that are not in a stripe yet. They never overlap an extent. It has no undo, so
    /// an operation changes it last.
    pub buffer: WriteBuffer,
    pub counters: Counters,
    /// Blocks that the running operation has let go of.
    pub freed: Vec<Address>,
    /// How many times the state has changed since it was opened.
    pub version: u64,
    /// The last commit has begun, so no change may be accepted.
    pub closed: bool,
}

#[derive(Clone, Copy)]
pub struct Counters {
    pub next_ino: u64,
    pub next_cookie: u64,
    /// The next unused block number. Every byte that is stored takes one.
    pub next_block: u64,
    pub files: u64,
}

#[derive(Clone, Copy)]
pub struct Gauges {
    pub version: u64,
    pub changed_at: Instant,
    /// When the oldest change that no checkpoint has begun to write was made.
    pub dirty_since: Option<Instant>,
    /// Room that has been promised but not taken yet, in bytes of data.
    pub pending: u64,
    pub files: u64,
    /// How many reads and changes users have asked for.
    pub requests: u64,
}

impl Gauges {
    pub fn new(state: &State) -> Self {
        Self {
            version: state.version,
            changed_at: clock::now(),
            dirty_since: (state.pending() > 0).then(clock::now),
            pending: state.pending(),
            files: state.counters.files,
            requests: 0,
        }
    }
}

impl State {
    pub fn load(store: &Arc<Store>, root: &[u8]) -> Result<Self> {
        if root.is_empty() {
            return Ok(Self::empty(store));
        }
        let from = &mut Reader::new(root, "filesystem root");
        let counters = Counters {
            next_ino: from.number()?,
            next_cookie: from.number()?,
            next_block: from.number()?,
            files: from.number()?,
        };
        let state = Self::new(counters, Tree::load(store.clone(), from)?, WriteBuffer::load(from)?);
        from.end()?;
        Ok(state)
    }

    fn new(counters: Counters, tree: Tree, buffer: WriteBuffer) -> Self {
        Self { tree, buffer, counters, freed: Vec::new(), version: 0, closed: false }
    }

    fn empty(store: &Arc<Store>) -> Self {
        let counters = Counters {
            next_ino: ROOT.0,
            next_cookie: super::entries::FIRST_COOKIE,
            next_block: 0,
            files: 0,
        };
        let mut state = Self::new(counters, Tree::new(store.clone()), WriteBuffer::default());
        let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let root = state.new_inode(ROOT, &NewFile::new(libc::S_IFDIR | 0o755, owner));
        state.put_inode(&root);
        state.version = u64::from(!store.is_read_only());
        state
    }

    /// The whole state, for a commit record. Small once the buffer and the tree are written.
    pub fn save(&self) -> Vec<u8> {
        let Counters { next_ino, next_cookie, next_block, files } = self.counters;
        let mut out = Vec::with_capacity(self.saved_size() + 128);
        for number in [next_ino, next_cookie, next_block, files] {
            out.number(number);
        }
        self.tree.save(&mut out);
        self.buffer.save(&mut out);
        out
    }

    pub fn saved_size(&self) -> usize {
        self.tree.saved_size() + self.buffer.weight()
    }

    pub fn tree_pending(&self) -> u64 {
        self.tree.written_size() as u64 * TREE_COST
    }

    pub fn pending(&self) -> u64 {
        self.buffer.weight() as u64 + self.tree_pending()
    }

    pub fn inode(&self, ino: Ino) -> Result<Attr> {
        let bytes = self.tree.get(&Prefix::file(ino, Part::Inode).key())?;
        Ok(Attr::decode(ino, &bytes.ok_or(Error::NotFound)?)?)
    }

    /// An inode that the tree itself names, so that its absence is damage.
    pub fn linked_inode(&self, ino: Ino) -> Result<Attr> {
        self.inode(ino).map_err(Error::if_referenced)
    }

    pub fn put_inode(&mut self, attr: &Attr) {
        self.tree.put(Prefix::file(attr.ino, Part::Inode).key(), attr.encode());
    }

    /// Up to `limit` entries of a family, from a key on, as `parse` makes them.
    pub fn collect<T>(
        &self,
        (prefix, from): (&Prefix, &[u8]),
        limit: usize,
        mut parse: impl FnMut(&[u8], &[u8]) -> store::Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        self.tree.scan(from, &prefix.end(), |key, value| {
            items.push(parse(key, value)?);
            Ok(items.len() < limit)
        })?;
        Ok(items)
    }

    /// Deletes the keys of a family that nothing refers to any more. Those in lost nodes stay.
    pub fn delete_all(&mut self, prefix: &Prefix) -> Result<()> {
        let keys =
            self.collect_past_gaps(prefix.all(), usize::MAX, |key, _| Ok(Some(key.to_vec())))?;
        keys.surviving()?.into_iter().for_each(|key| self.tree.discard(key));
        Ok(())
    }
}

impl Fs {
    /// Runs an operation, once there is room for it. If it fails, nothing has changed.
    pub(super) fn change<T>(
        &self,
        demand: Demand,
        operation: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        let mut state = self.admit(demand)?;
        let counters = state.counters;
        state.tree.begin();
        let result = operation(&mut state);
        state.tree.end(result.is_ok());
        let freed = std::mem::take(&mut state.freed);
        if result.is_err() {
            state.counters = counters;
            return result;
        }
        freed.into_iter().for_each(|address| self.store.free(address));
        state.version += 1;
        let mut gauges = self.gauges.lock();
        *gauges = Gauges {
            dirty_since: gauges.dirty_since.or(Some(clock::now())),
            requests: gauges.requests + u64::from(!matches!(demand, Demand::Upkeep)),
            ..Gauges::new(&state)
        };
        result
    }

    /// Rises with each read and change that a user asks for.
    pub fn requests(&self) -> u64 {
        self.gauges.lock().requests
    }
}
