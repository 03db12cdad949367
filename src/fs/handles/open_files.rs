//! The handles that are open for writing.
//!
//! The kernel writes back the pages of a mapping long after they were changed, and does not say when
//! that was. If the file's mtime was set in between, the late write must not overwrite it. A mapping
//! keeps its file open, so a set time is *pinned* until every handle that was open then is closed.

use std::collections::{BTreeMap, BTreeSet};

use crate::fs::format::Ino;
use crate::sync::Mutex;

/// Who makes a write. That decides its effect on the file's mode and times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writer {
    /// A user whose writes leave setuid and setgid in place.
    Privileged,
    Ordinary,
    /// The kernel, writing back pages that were changed through a mapping some time ago.
    Mapping,
}

/// The handles that are open for writing, and the pinned times.
///
/// Invariants:
/// - Handles are numbered from 1 in the order that they were opened.
/// - A file's times are pinned only while a handle that was open at the pinning still is.
#[derive(Default)]
pub struct OpenFiles {
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    last_handle: u64,
    /// By file and handle number.
    open: BTreeMap<(Ino, u64), Handle>,
    /// For each file whose times are pinned, what `last_handle` was at the pinning.
    pinned: BTreeMap<Ino, u64>,
}

struct Handle {
    /// A shared, writable mapping needs a handle that is open for reading too.
    is_mappable: bool,
}

impl Table {
    fn has_handle_up_to(&self, ino: Ino, last: u64) -> bool {
        self.open.range((ino, 0)..=(ino, last)).next().is_some()
    }
}

impl OpenFiles {
    /// Returns the new handle's number.
    pub fn open(&self, ino: Ino, also_reads: bool) -> u64 {
        let table = &mut *self.table.lock();
        table.last_handle += 1;
        table.open.insert((ino, table.last_handle), Handle { is_mappable: also_reads });
        table.last_handle
    }

    pub fn close(&self, ino: Ino, handle: u64) {
        let mut table = self.table.lock();
        table.open.remove(&(ino, handle));
        if table.pinned.get(&ino).is_some_and(|&last| !table.has_handle_up_to(ino, last)) {
            table.pinned.remove(&ino);
        }
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.table.lock().has_handle_up_to(ino, u64::MAX)
    }

    /// Whether the file is open in a way that lets its pages be changed through a mapping.
    pub fn is_mappable(&self, ino: Ino) -> bool {
        let table = self.table.lock();
        table.open.range((ino, 0)..=(ino, u64::MAX)).any(|(_, handle)| handle.is_mappable)
    }

    pub fn mappable_files(&self) -> BTreeSet<Ino> {
        let table = self.table.lock();
        table
            .open
            .iter()
            .filter_map(|(&(ino, _), handle)| handle.is_mappable.then_some(ino))
            .collect()
    }

    /// Records that a file's mtime has been set on purpose.
    pub fn pin_times(&self, ino: Ino) {
        let table = &mut *self.table.lock();
        if table.has_handle_up_to(ino, table.last_handle) {
            table.pinned.insert(ino, table.last_handle);
        }
    }

    /// Records a write, and returns whether it should update the file's times. A write that does not
    /// come from a mapping is known to be newer than a pinned time, and so ends the pin.
    pub fn record_write(&self, ino: Ino, writer: Writer) -> bool {
        let mut table = self.table.lock();
        if writer != Writer::Mapping {
            table.pinned.remove(&ino);
        }
        !table.pinned.contains_key(&ino)
    }
}
