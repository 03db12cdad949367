//! Changing a file's contents: writing, allocating, punching and sharing.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tracing::debug_span;

use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Ino, MAX_FILE_SIZE, Time};
use crate::fs::handles::{CachedHoles, GrownFiles, OpenFiles, Writer};
use crate::fs::txn::{Demand, SpaceAccount, Transactions, Txn, WriteBehind};

/// The mode of an `fallocate`.
#[derive(Clone, Copy, Debug)]
pub struct Allocate {
    /// The range reads as zeros afterwards.
    pub zero: bool,
    pub keep_size: bool,
}

/// An offset in a file.
#[derive(Clone, Copy)]
pub struct FileOffset {
    pub ino: Ino,
    pub offset: u64,
}

/// Changes the contents of files. Every such change goes through [`FileWriter::edit`].
///
/// Invariant: a file is changed only once its last truncation has been finished. Otherwise growing
/// it would bring back the extents that still lie past its size.
pub struct FileWriter {
    transactions: Arc<Transactions>,
    space: SpaceAccount,
    write_behind: WriteBehind,
    open_files: Arc<OpenFiles>,
    cached_holes: Arc<CachedHoles>,
    grown_files: Arc<GrownFiles>,
}

impl FileWriter {
    pub fn new(
        transactions: Arc<Transactions>,
        space: SpaceAccount,
        write_behind: WriteBehind,
        open_files: Arc<OpenFiles>,
        cached_holes: Arc<CachedHoles>,
        grown_files: Arc<GrownFiles>,
    ) -> Self {
        Self { transactions, space, write_behind, open_files, cached_holes, grown_files }
    }

    /// Runs `change` in a transaction that reads the inode before it and stores it afterwards.
    pub(super) fn edit<T>(
        &self,
        ino: Ino,
        demand: Demand,
        mut change: impl FnMut(&mut Txn, &mut Attr) -> Result<T>,
    ) -> Result<T> {
        loop {
            let done = self.transactions.run(demand, |txn| {
                let mut file = txn.inodes().get(ino)?.require_file()?;
                if file.truncating {
                    return txn.orphans_mut().truncate_step(&mut file).map(|()| None);
                }

                txn.xattrs_mut().drop_capabilities(ino)?;
                let (saved, old_size) = (txn.inodes_mut().save(ino)?, file.size);
                let result = change(txn, &mut file)?;
                txn.inodes_mut().put_saved(saved, &file);

                // If a file with holes has grown, a new hole may begin at its old end.
                if file.size > old_size.max(file.stored) {
                    self.cached_holes.add_edge(ino, old_size);
                }
                Ok(Some(result))
            })?;

            if let Some(result) = done {
                return Ok(result);
            }
        }
    }

    /// Takes written bytes into the write buffer. [`FileWriter::write_behind`] has to follow.
    pub fn accept(&self, ino: Ino, offset: u64, bytes: &Bytes, writer: Writer) -> Result<()> {
        if checked_range(offset, bytes.len() as u64)?.is_empty() {
            return Ok(());
        }

        debug_span!("wait_for_earlier_writes")
            .in_scope(|| self.write_behind.before_write(ino, bytes.len() as u64));
        let updates_times = self.open_files.record_write(ino, writer);

        let (before, stored) = self.edit(ino, Demand::Grow(bytes.len() as u64), |txn, file| {
            let before = file.stored;
            txn.contents_mut().write(file, offset, bytes.clone())?;
            if updates_times {
                file.touch(Time::now());
            }
            if writer == Writer::Ordinary {
                file.mode &= !file.privileges();
            }
            Ok((before, file.stored))
        })?;

        self.grown_files.record_write(ino, before, stored);
        Ok(())
    }

    pub fn write_behind(&self, ino: Ino) {
        self.write_behind.after_write(ino);
    }

    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocate) -> Result<()> {
        let mut rest = checked_range(offset, len)?;
        if !how.zero {
            let stored = self.transactions.read(|state| state.inodes().get(ino))?.stored;
            if len.saturating_sub(stored) > self.space.report().available {
                return Err(Error::NoSpace);
            }
        }

        while !rest.is_empty() {
            rest.start = self.edit(ino, Demand::Alter, |txn, file| {
                txn.extents(ino).require_storable(&(file.size..rest.end))?;
                let end = if how.zero { self.punch_batch(txn, file, &rest)? } else { rest.end };

                if !how.keep_size {
                    file.size = file.size.max(end);
                }
                file.touch(Time::now());
                Ok(end)
            })?;
        }
        Ok(())
    }

    /// Punches the front of a range, up to a batch of extents. Returns where the hole ends.
    fn punch_batch(&self, txn: &mut Txn, file: &mut Attr, range: &Range<u64>) -> Result<u64> {
        let hole = range.start..txn.extents(file.ino).batch_end(range)?;
        txn.extents(file.ino).require_storable(&hole)?;
        txn.contents_mut().punch(file, &hole)?;

        self.cached_holes.add_edge(file.ino, hole.start);
        self.cached_holes.add_edge(file.ino, hole.end);
        Ok(hole.end)
    }

    pub fn copy_range(&self, from: FileOffset, to: FileOffset, len: u64) -> Result<u64> {
        // Stored bytes are shared and take no more space. Buffered ones will be written twice.
        let (len, buffered) = self.transactions.read(|state| {
            let source_size = state.inodes().get(from.ino)?.require_file()?.size;
            let len = len.min(source_size.saturating_sub(from.offset));
            Ok((len, len.min(state.buffer().bytes_of(from.ino) as u64)))
        })?;

        if len == 0 {
            return Ok(0);
        }
        checked_range(to.offset, len)?;
        if from.ino == to.ino && from.offset.abs_diff(to.offset) < len {
            return Err(Error::Invalid);
        }

        self.write_behind.before_write(to.ino, buffered);
        let copied = self.edit(to.ino, Demand::Grow(buffered), |txn, file| {
            // The source may have shrunk while the state was unlocked.
            let len = len.min(txn.inodes().get(from.ino)?.size.saturating_sub(from.offset));
            let range = from.offset..from.offset + len;

            let copied = txn.contents_mut().share(file, to.offset, from.ino, range)?;
            file.touch(Time::now());
            Ok(copied)
        })?;

        self.write_behind(to.ino);
        Ok(copied)
    }
}

/// Fails if the range would end past the largest size that a file can have.
fn checked_range(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|&end| end <= MAX_FILE_SIZE);
    Ok(offset..end.ok_or(Error::FileTooLarge)?)
}
