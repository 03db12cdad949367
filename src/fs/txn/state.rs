//! Everything about the filesystem that a commit record holds.

use std::sync::Arc;

use crate::fs::blocks::{BlockTable, manifests};
use crate::fs::data::{Extents, Flush, WriteBuffer};
use crate::fs::error::Result;
use crate::fs::format::{Counters, Ino, ROOT};
use crate::fs::history::{Catalog, Effects, Files, FilesMut, History};
use crate::fs::names::{Entries, Inodes, InodesMut, NewFile, Xattrs};
use crate::store::{self, Address, FreeSpace, SegmentId, Store};
use crate::tree::{FrozenTree, Superseded, Tree};
use crate::wire::Reader;

/// The tree, the write buffer and the counters. Outside `txn` it can only be read.
///
/// Invariants:
/// - Whenever it is unlocked, it holds whole transactions only, and may be committed as it is.
/// - `version` rises with each transaction. Flushing the buffer and writing the tree change no
///   file, and leave it alone.
/// - From a freeze to its thaw, no transaction frees anything in the store, and only the commit
///   appends. So the segment table goes on describing the frozen state.
pub struct State {
    tree: Tree,
    buffer: WriteBuffer,
    counters: Counters,
    /// How many changes there have been since the pool was opened.
    version: u64,
    /// Whether the last commit has begun, so that no change may be accepted any more.
    is_closed: bool,
    /// Whether the pool was opened without its key. This state is then an empty stand-in, which
    /// nothing may read or change, and in whose place the store commits the sealed root.
    is_locked: bool,
    /// While the state is frozen, the addresses that later changes have freed.
    deferred_frees: Option<Vec<Address>>,
}

/// The state at one instant, which a commit writes and saves without the lock.
pub(super) struct FrozenState {
    pub version: u64,
    pub counters: Counters,
    pub tree: FrozenTree,
    saved_buffer: Vec<u8>,
}

impl FrozenState {
    /// Encodes the whole state. It is small once the buffer and the tree have been written.
    pub fn save(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.tree.saved_size() + self.saved_buffer.len() + 128);
        self.counters.encode(&mut out);
        self.tree.save(&mut out);
        out.extend_from_slice(&self.saved_buffer);
        self.counters.encode_tail(&mut out);
        out
    }
}

/// The bytes that accepted changes have yet to write.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Unwritten {
    data: u64,
    tree: u64,
}

impl Unwritten {
    /// The free space that they will take, in bytes of data.
    pub fn cost(self, space: &FreeSpace) -> u64 {
        self.data + self.tree_cost(space)
    }

    /// The tree's part of that. Its nodes are stored with more redundancy.
    pub fn tree_cost(self, space: &FreeSpace) -> u64 {
        self.tree * space.tree_cost
    }
}

/// The parts of the state, borrowed separately so that a table can take the ones that it needs.
pub(super) struct PartsMut<'a> {
    pub tree: &'a mut Tree,
    pub buffer: &'a mut WriteBuffer,
    pub counters: &'a mut Counters,
}

impl State {
    /// Decodes what [`FrozenState::save`] wrote. An empty `root` means a new pool.
    pub fn load(store: &Arc<Store>, root: &[u8]) -> Result<Self> {
        if store.is_locked() {
            let parts = (Tree::new(store.clone()), WriteBuffer::default(), Counters::new());
            return Ok(Self { is_locked: true, ..Self::of(parts, 0) });
        }
        if root.is_empty() {
            return Ok(Self::with_root_directory(store));
        }

        let from = &mut Reader::new(root, "filesystem root");
        let mut counters = Counters::decode(from)?;
        let tree = Tree::load(store.clone(), from)?;
        let mut buffer = WriteBuffer::load(from)?;
        counters.decode_tail(from)?;
        from.end()?;

        // These bytes are of a `receive` that is to be undone, and must not show meanwhile.
        if counters.snapshots().restoring.is_some() {
            buffer.clear();
        }
        Ok(Self::of((tree, buffer, counters), 0))
    }

    fn of((tree, buffer, counters): (Tree, WriteBuffer, Counters), version: u64) -> Self {
        Self {
            tree,
            buffer,
            counters,
            version,
            is_closed: false,
            is_locked: false,
            deferred_frees: None,
        }
    }

    /// Fails if the files are sealed under a key that was not given.
    pub(super) fn require_unlocked(&self) -> Result<()> {
        if self.is_locked { Err(store::Error::NeedsKey.into()) } else { Ok(()) }
    }

    /// The state of a new pool. The root directory belongs to whoever runs this.
    fn with_root_directory(store: &Arc<Store>) -> Self {
        let (mut tree, mut counters) = (Tree::new(store.clone()), Counters::new());
        let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());

        let mut effects = Effects { freed: Vec::new(), may_save: true };
        let mut inodes = InodesMut::new(FilesMut::new(&mut tree, &mut counters, &mut effects));
        let root = inodes.allocate(ROOT, &NewFile::new(libc::S_IFDIR | 0o755, owner));
        inodes.put(&root).expect("without snapshots, storing an inode cannot fail");

        // Making the directory counts as a change, unless it could never be committed.
        let version = u64::from(!store.is_read_only());
        Self::of((tree, WriteBuffer::default(), counters), version)
    }

    /// What a commit would save if it wrote nothing first.
    #[cfg(test)]
    pub(super) fn save(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.saved_size() + 128);
        self.counters.encode(&mut out);
        self.tree.save(&mut out);
        self.buffer.save(&mut out);
        self.counters.encode_tail(&mut out);
        out
    }

    /// About how many bytes [`FrozenState::save`] would return.
    pub(super) fn saved_size(&self) -> usize {
        self.tree.saved_size() + self.buffer.cost()
    }

    pub fn unwritten(&self) -> Unwritten {
        Unwritten { data: self.buffer.cost() as u64, tree: self.tree.written_size() as u64 }
    }

    pub(super) fn version(&self) -> u64 {
        self.version
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub(super) fn is_frozen(&self) -> bool {
        self.deferred_frees.is_some()
    }

    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    pub fn buffer(&self) -> &WriteBuffer {
        &self.buffer
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    pub fn files(&self) -> Files<'_> {
        Files::visible(&self.tree, &self.counters)
    }

    pub fn catalog(&self) -> Catalog<'_> {
        Catalog::new(&self.tree, &self.counters)
    }

    pub fn history(&self) -> History<'_> {
        History::new(&self.tree)
    }

    pub fn inodes(&self) -> Inodes<'_> {
        Inodes::new(self.files())
    }

    pub fn entries(&self) -> Entries<'_> {
        Entries::new(self.files())
    }

    pub fn xattrs(&self) -> Xattrs<'_> {
        Xattrs::new(self.files())
    }

    pub fn extents(&self, ino: Ino) -> Extents<'_> {
        Extents::new(self.files(), ino)
    }

    pub fn blocks(&self) -> BlockTable<'_> {
        BlockTable::new(&self.tree)
    }

    /// For transactions, which call [`State::count_change`] when they succeed.
    pub(super) fn parts_mut(&mut self) -> PartsMut<'_> {
        PartsMut { tree: &mut self.tree, buffer: &mut self.buffer, counters: &mut self.counters }
    }

    pub(super) fn count_change(&mut self) {
        assert!(!self.is_closed, "a change was accepted after the last commit had begun");
        self.version += 1;
    }

    pub(super) fn close(&mut self) {
        self.is_closed = true;
    }

    pub(super) fn flush<'a>(&'a mut self, store: &'a Store) -> Flush<'a> {
        assert!(!self.is_frozen(), "the buffer was flushed under a commit's draft");
        Flush::new(store, &mut self.tree, &mut self.buffer, &mut self.counters)
    }

    pub(super) fn delete_manifests(&mut self, dead: SegmentId) -> Result<()> {
        manifests::delete(&mut self.tree, dead)
    }

    /// Gives the store back what a transaction has freed.
    pub(super) fn free(&mut self, store: &Store, addresses: Vec<Address>) {
        match &mut self.deferred_frees {
            Some(deferred) => deferred.extend(addresses),
            None => addresses.into_iter().for_each(|address| store.free(address)),
        }
    }

    /// The caller has the turn to append, and keeps it until [`State::thaw`].
    pub(super) fn freeze(&mut self) -> FrozenState {
        let mut saved_buffer = Vec::with_capacity(self.buffer.cost() + 8);
        self.buffer.save(&mut saved_buffer);
        self.deferred_frees = Some(Vec::new());

        let (version, counters) = (self.version, self.counters);
        FrozenState { version, counters, tree: self.tree.freeze(), saved_buffer }
    }

    /// The result should be dropped after the lock.
    pub(super) fn thaw(&mut self, store: &Store, frozen: FrozenState) -> Option<Superseded> {
        let deferred = self.deferred_frees.take().unwrap_or_default();
        self.free(store, deferred);
        self.tree.thaw(frozen.tree)
    }
}
