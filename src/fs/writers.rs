//! The handles that are open for writing, and keeping a time that was set on purpose from being
//! overwritten by a late flush.
//!
//! The kernel writes back the pages of a mapping long after they were changed, and does not say when
//! that was. But a mapping keeps its file open. So pages may be older than a set time for as long as
//! a handle that was open then still is.

use std::collections::{BTreeMap, BTreeSet};

use super::{Fs, Ino, Writer};

#[derive(Default)]
pub(super) struct Writers {
    last: u64,
    /// For each handle, whether it also reads, and so allows a shared, writable mapping.
    open: BTreeMap<(Ino, u64), bool>,
    /// For a file whose mtime was set while it was open, the last handle there was then.
    pins: BTreeMap<Ino, u64>,
}

impl Writers {
    fn has_handle(&self, ino: Ino, up_to: u64) -> bool {
        self.open.range((ino, 0)..=(ino, up_to)).next().is_some()
    }

    pub fn pin_times(&mut self, ino: Ino) {
        if self.has_handle(ino, self.last) {
            self.pins.insert(ino, self.last);
        }
    }

    /// Whether a write should set the file's times.
    pub fn may_stamp(&mut self, ino: Ino, writer: Writer) -> bool {
        if writer != Writer::Mapping {
            self.pins.remove(&ino);
        }
        !self.pins.contains_key(&ino)
    }
}

impl Fs {
    /// Notes that a file is open for writing, and returns a handle, never 0, to close it with. A
    /// handle that `also_reads` can be mapped.
    pub fn open_to_write(&self, ino: Ino, also_reads: bool) -> u64 {
        let writers = &mut *self.writers.lock();
        writers.last += 1;
        writers.open.insert((ino, writers.last), also_reads);
        writers.last
    }

    pub fn is_open_to_write(&self, ino: Ino) -> bool {
        self.writers.lock().has_handle(ino, u64::MAX)
    }

    pub fn close_handle(&self, ino: Ino, handle: u64) {
        let mut writers = self.writers.lock();
        writers.open.remove(&(ino, handle));
        if writers.pins.get(&ino).is_some_and(|&pin| !writers.has_handle(ino, pin)) {
            writers.pins.remove(&ino);
        }
    }

    /// Whether the file is open in a way that lets its pages be changed through a mapping.
    pub(super) fn is_mappable(&self, ino: Ino) -> bool {
        self.writers.lock().open.range((ino, 0)..=(ino, u64::MAX)).any(|(_, &reads)| reads)
    }

    /// The files that may have dirty pages in the kernel. A mapping keeps its file open.
    pub fn mappable_files(&self) -> BTreeSet<Ino> {
        let writers = self.writers.lock();
        writers.open.iter().filter_map(|(&(ino, _), reads)| reads.then_some(ino)).collect()
    }
}
