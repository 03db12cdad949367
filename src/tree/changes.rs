//! The changes that have not been merged into the stored tree yet.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::key::Key;

/// The bytes of memory that a change takes beyond its key and value.
const MEMORY_OVERHEAD: usize = 96;
/// About the bytes that a change takes in a commit record beyond its key and value.
const SAVED_OVERHEAD: usize = 3;

/// A key's new value. `None` deletes the key.
pub type Change = Option<Bytes>;

/// The pending changes, sorted by key.
///
/// Invariants:
/// - `bytes` is the total length of the keys and values in `by_key`.
/// - While a transaction is open, applying `undo` in reverse restores `by_key` to its start.
#[derive(Default)]
pub struct Changes {
    by_key: BTreeMap<Key, Change>,
    bytes: usize,
    /// `None` outside a transaction.
    undo: Option<Vec<Undo>>,
}

struct Undo {
    key: Key,
    /// The change that was pending for the key before, if there was one.
    previous: Option<Change>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    /// About how many bytes the changes take in a commit record.
    pub fn saved_size(&self) -> usize {
        self.bytes + SAVED_OVERHEAD * self.by_key.len()
    }

    pub fn memory(&self) -> usize {
        self.bytes + MEMORY_OVERHEAD * self.by_key.len()
    }

    pub fn get(&self, key: &[u8]) -> Option<&Change> {
        self.by_key.get(&Key::new(key))
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], &Change)> {
        self.by_key.iter().map(|(key, change)| (key.bytes(), change))
    }

    /// The changes to `start` and to all later keys.
    pub fn iter_from(&self, start: &[u8]) -> impl Iterator<Item = (&[u8], &Change)> {
        self.by_key.range(Key::new(start)..).map(|(key, change)| (key.bytes(), change))
    }

    /// Like [`Changes::iter_from`], with those `older` changes among them that these do not replace.
    pub fn iter_over<'a>(
        &'a self,
        older: Option<&'a Self>,
        start: &[u8],
    ) -> impl Iterator<Item = (&'a [u8], &'a Change)> {
        let mut newer = self.iter_from(start).peekable();
        let mut older = older.map(|older| older.iter_from(start).peekable());

        std::iter::from_fn(move || {
            let Some(older) = &mut older else { return newer.next() };
            let next_key = newer.peek().map(|&(key, _)| key);
            older.next_if(|&(key, _)| next_key.is_none_or(|next| key < next)).or_else(|| {
                older.next_if(|&(key, _)| Some(key) == next_key);
                newer.next()
            })
        })
    }

    /// Takes in `older` changes, for the keys that have none here.
    pub fn add_older(&mut self, mut older: Self) {
        if !older.is_empty() {
            for (key, change) in std::mem::take(&mut self.by_key) {
                older.set(key, Some(change));
            }
            *self = older;
        }
    }

    /// Returns whether the key had no pending change before.
    pub fn insert(&mut self, key: &[u8], change: Change) -> bool {
        let previous = self.set(Key::new(key), Some(change));
        let is_first = previous.is_none();
        self.log_undo(key, previous);
        is_first
    }

    /// Drops a key's pending change, so that the stored tree decides its value again.
    pub fn cancel(&mut self, key: &[u8]) {
        let previous = self.set(Key::new(key), None);
        self.log_undo(key, previous);
    }

    fn log_undo(&mut self, key: &[u8], previous: Option<Change>) {
        if let Some(undo) = &mut self.undo {
            undo.push(Undo { key: Key::new(key), previous });
        }
    }

    /// Sets or drops a key's pending change, and returns the previous one.
    fn set(&mut self, key: Key, change: Option<Change>) -> Option<Change> {
        let key_len = key.bytes().len();
        let size = |change: &Change| key_len + change.as_ref().map_or(0, Bytes::len);

        self.bytes += change.as_ref().map_or(0, size);
        let previous = match change {
            Some(change) => self.by_key.insert(key, change),
            None => self.by_key.remove(&key),
        };
        self.bytes -= previous.as_ref().map_or(0, size);
        previous
    }

    pub fn is_in_transaction(&self) -> bool {
        self.undo.is_some()
    }

    pub fn begin(&mut self) {
        assert!(!self.is_in_transaction(), "a transaction began before the last one had ended");
        self.undo = Some(Vec::with_capacity(8));
    }

    pub fn keep(&mut self) {
        self.undo = None;
    }

    pub fn roll_back(&mut self) {
        let undo = self.undo.take().expect("a transaction failed after it had written the tree");
        for Undo { key, previous } in undo.into_iter().rev() {
            self.set(key, previous);
        }
    }

    /// What the open transaction has changed. Keys that already had a new value pending are left
    /// out, since changing those again adds no entry.
    pub fn added_by_transaction(&self) -> impl Iterator<Item = (&[u8], &Change)> {
        let undo = self.undo.iter().flatten();
        undo.filter(|undo| !matches!(undo.previous, Some(Some(_))))
            .filter_map(|undo| Some((undo.key.bytes(), self.by_key.get(&undo.key)?)))
    }
}
