//! The methods of [`Fs`] for the contents of files, and for what the kernel holds and has open.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::filesystem::Fs;
use crate::fs::error::Result;
use crate::fs::format::{Attr, Ino};
use crate::fs::handles::Writer;
use crate::fs::ops::{Allocate, FileOffset};

impl Fs {
    /// The result is shorter than `len` only at the file's end.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.reader.read(ino, offset, len)
    }

    /// The first offset from `offset` on that is not in a hole, or `None` if there is none.
    pub fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.reader.seek_data(ino, offset)
    }

    /// The first offset from `offset` on that is in a hole or is the file's size. `None` if `offset`
    /// is not within the file.
    pub fn seek_hole(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.reader.seek_hole(ino, offset)
    }

    /// The first half of a write: takes the bytes into memory, once there is space to store them.
    /// It waits if the drives are behind with the file's earlier bytes. The writer can be answered
    /// before [`Fs::write_behind`] follows.
    pub fn accept(&self, ino: Ino, offset: u64, bytes: &Bytes, writer: Writer) -> Result<()> {
        self.writer.accept(ino.require_live()?, offset, bytes, writer)
    }

    /// The second half of a write: sends full stripes to the drives, unless another thread is at it.
    /// What cannot be sent stays in memory, and a later write or commit reports the error.
    pub fn write_behind(&self, ino: Ino) {
        self.writer.write_behind(ino);
    }

    /// Both halves of a write.
    #[cfg(test)]
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], writer: Writer) -> Result<()> {
        self.accept(ino, offset, &Bytes::copy_from_slice(data), writer)
            .map(|()| self.write_behind(ino))
    }

    /// Copy-on-write cannot set space aside, so this only checks that the space is free at the
    /// moment. A large range is zeroed in steps.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocate) -> Result<()> {
        self.writer.allocate(ino.require_live()?, offset, len, how)
    }

    /// Makes part of one file share the bytes of part of another, which may be in a snapshot.
    /// Returns how many bytes it did, which may be fewer than asked for, and is 0 only at the source's end.
    pub fn copy_range(
        &self,
        (source, source_offset): (Ino, u64),
        (target, target_offset): (Ino, u64),
        len: u64,
    ) -> Result<u64> {
        let from = FileOffset { ino: source, offset: source_offset };
        self.writer.copy_range(
            from,
            FileOffset { ino: target.require_live()?, offset: target_offset },
            len,
        )
    }

    /// Raises a file's lookup count. Until that is zero again, the file is kept even without links.
    pub fn hold(&self, ino: Ino) {
        self.lookups.hold(ino);
    }

    /// The generation to give the kernel: `fresh`, unless it holds the file under another. That happens
    /// when a stand-in takes the place of an inode or gives it back. The kernel would take a change for
    /// a new file, and fail every call on the one that is open.
    pub fn settle_generation(&self, ino: Ino, fresh: u32) -> u32 {
        self.lookups.settle_generation(ino, fresh)
    }

    /// Lowers a file's lookup count, and frees the file if nothing else keeps it.
    pub fn forget(&self, ino: Ino, times: u64) {
        self.reaper.release(ino, times);
    }

    /// Like [`Fs::forget`], but never waits for a drive. Returns whether the file is to be freed, which
    /// is left to [`Fs::reap_all`].
    pub fn forget_without_freeing(&self, ino: Ino, times: u64) -> bool {
        self.lookups.release(ino, times)
    }

    /// Records that a file is open for writing, and returns a handle, never 0, to close it with. A
    /// handle that `also_reads` can be mapped.
    pub fn open_to_write(&self, ino: Ino, also_reads: bool) -> u64 {
        self.open_files.open(ino, also_reads)
    }

    pub fn close_handle(&self, ino: Ino, handle: u64) {
        self.open_files.close(ino, handle);
    }

    pub fn is_open_to_write(&self, ino: Ino) -> bool {
        self.open_files.is_open(ino)
    }

    /// The files that may have dirty pages in the kernel. A mapping keeps its file open.
    pub fn mappable_files(&self) -> BTreeSet<Ino> {
        self.open_files.mappable_files()
    }

    /// Whether a hole in this file may have been filled through a mapping.
    pub fn may_hide_data(&self, ino: Ino) -> bool {
        !self.cached_holes.maybe_dirty(ino).is_empty()
    }

    /// How many of a file's bytes are in pages with holes that may have been filled in that way.
    pub fn maybe_dirty_bytes(&self, file: &Attr) -> u64 {
        self.cached_holes.maybe_dirty_bytes(file)
    }
}
