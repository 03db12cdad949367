//! Changing a file's contents: writing, allocating, punching and sharing.

use std::ops::Range;

use super::extents::Extent;
use super::inode::MOST_SIZE;
use super::space::Demand;
use super::state::State;
use super::{Attr, Error, Fs, Ino, Result, Time};
use crate::drive::Buffer;

/// Who writes, as far as the file's attributes care.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writer {
    /// May keep setuid and setgid.
    Privileged,
    Ordinary,
    /// The kernel, writing back pages that were changed through a mapping some time ago.
    Mapping,
}

#[derive(Clone, Copy, Debug)]
pub struct Allocate {
    /// The range reads as zeros afterwards.
    pub zero: bool,
    pub keep_size: bool,
}

fn span(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|&end| end <= MOST_SIZE);
    Ok(offset..end.ok_or(Error::FileTooLarge)?)
}

impl Fs {
    /// Runs a change of a file's contents, after any unfinished truncation.
    pub(super) fn edit<T>(
        &self,
        ino: Ino,
        demand: Demand,
        mut operation: impl FnMut(&mut State, &mut Attr) -> Result<T>,
    ) -> Result<T> {
        loop {
            let done = self.change(demand, |state| {
                let mut file = state.inode(ino)?.require_file()?;
                if file.trimming {
                    return state.trim_step(&mut file).map(|()| None);
                }
                state.drop_capabilities(ino)?;
                let size = file.size;
                let result = operation(state, &mut file)?;
                state.put_inode(&file);
                if file.size > size.max(file.stored) {
                    self.mappings.lock().note_edge(ino, size);
                }
                Ok(Some(result))
            });
            if let Some(result) = done? {
                return Ok(result);
            }
        }
    }

    #[cfg(test)]
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], writer: Writer) -> Result<()> {
        self.accept(ino, offset, data, writer)?;
        self.write_behind(ino);
        Ok(())
    }

    /// Takes in written bytes. The writer can be answered before [`Fs::write_behind`] follows.
    pub fn accept(&self, ino: Ino, offset: u64, data: &[u8], writer: Writer) -> Result<()> {
        let range = span(offset, data.len() as u64)?;
        if range.is_empty() {
            return Ok(());
        }
        let bytes = Buffer::join(&[data], data.len());
        let stamp = self.writers.lock().may_stamp(ino, writer);
        self.edit(ino, Demand::Grow(data.len() as u64), |state, file| {
            state.require_storable_extents(ino, &(offset.min(file.size)..range.end))?;
            state.require_storable_stripe()?;

            if offset < file.size {
                state.punch(file, &range)?;
            }
            state.buffer.insert(ino, offset, bytes.clone());
            file.stored += bytes.len() as u64;
            file.size = file.size.max(range.end);
            if stamp {
                file.touch(Time::now());
            }
            if writer == Writer::Ordinary {
                file.mode &= !file.privileges();
            }
            Ok(())
        })
    }

    /// Writes full stripes. What cannot be written stays buffered, and a later write or commit
    /// says so.
    pub fn write_behind(&self, ino: Ino) {
        if let Err(error) = self.flush_ripe(ino) {
            tracing::debug!("buffered writes have to wait: {error}");
        }
    }

    /// Copy-on-write cannot set room aside, so this only checks that the room is there now. A large
    /// range is zeroed in steps.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocate) -> Result<()> {
        let mut range = span(offset, len)?;
        if !how.zero && len.saturating_sub(self.getattr(ino)?.stored) > self.space().available {
            return Err(Error::NoSpace);
        }
        while !range.is_empty() {
            range.start = self.edit(ino, Demand::Alter, |state, file| {
                let mut end = range.end;
                state.require_storable_extents(ino, &(file.size..end))?;
                if how.zero {
                    end = state.step_end(ino, &range)?;
                    state.require_storable_extents(ino, &(range.start..end))?;
                    state.punch(file, &(range.start..end))?;
                    let mut mappings = self.mappings.lock();
                    mappings.note_edge(ino, range.start);
                    mappings.note_edge(ino, end);
                }
                if !how.keep_size {
                    file.size = file.size.max(end);
                }
                file.touch(Time::now());
                Ok(end)
            })?;
        }
        Ok(())
    }

    /// Makes part of one file share the bytes of part of another. Returns how many bytes it did,
    /// which may be fewer than asked for, and is 0 only at the source's end.
    pub fn copy_range(&self, source: (Ino, u64), target: (Ino, u64), len: u64) -> Result<u64> {
        let ((from, from_offset), (to, to_offset)) = (source, target);
        let state = self.state.read();
        let len = len.min(state.inode(from)?.require_file()?.size.saturating_sub(from_offset));
        let buffered = len.min(state.buffer.bytes_of(from) as u64);
        drop(state);
        if len == 0 {
            return Ok(0);
        }
        span(to_offset, len)?;
        if from == to && from_offset.abs_diff(to_offset) < len {
            return Err(Error::Invalid);
        }
        let copied = self.edit(to, Demand::Grow(buffered), |state, file| {
            let len = len.min(state.inode(from)?.size.saturating_sub(from_offset));
            let len = state.step_end(from, &(from_offset..from_offset + len))? - from_offset;
            let len = state.step_end(to, &(to_offset..to_offset + len))? - to_offset;
            let range = from_offset..from_offset + len;
            let shift = |offset: u64| offset - from_offset + to_offset;
            let extents = state.extents(from, &range, usize::MAX)?;
            let extents: Vec<_> = extents.iter().filter_map(|e| e.clip(&range)).collect();
            let chunks: Vec<_> = state.buffer.within(from, &range).collect();
            state.require_storable_extents(to, &(to_offset.min(file.size)..to_offset + len))?;
            if !chunks.is_empty() {
                state.require_storable_stripe()?;
            }

            extents.iter().try_for_each(|extent| state.count_use(&extent.numbers(), 1))?;
            state.punch(file, &(to_offset..to_offset + len))?;
            for extent in extents {
                file.stored += extent.len;
                state.put_extent(to, &Extent { offset: shift(extent.offset), ..extent });
            }
            for (offset, bytes) in chunks {
                file.stored += bytes.len() as u64;
                state.buffer.insert(to, shift(offset), bytes);
            }
            file.size = file.size.max(if len > 0 { to_offset + len } else { 0 });
            file.touch(Time::now());
            Ok(len)
        })?;
        self.write_behind(to);
        Ok(copied)
    }
}
