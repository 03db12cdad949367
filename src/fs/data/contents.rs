//! Changing the contents of files: writing, punching holes, sharing and releasing.

use std::ops::Range;

use bytes::Bytes;

use super::buffer::{Chunk, WriteBuffer};
use super::extents::Extents;
use crate::fs::blocks::Holder::LiveFile;
use crate::fs::error::Result;
use crate::fs::format::{Attr, Extent, Ino, Part, Prefix};
use crate::fs::history::FilesMut;
use crate::fs::scan::BATCH;

/// Changes the contents of files within a transaction. The caller stores the inode afterwards.
///
/// The methods change the write buffer, which cannot be undone. Each does so only once it can no
/// longer fail, and the transaction must not fail after it either.
///
/// Invariants:
/// - A file's extents overlap neither each other nor its buffered bytes.
/// - Each extent holds one reference to its block numbers.
/// - [`Attr::stored`] is the number of bytes in the file's extents and in the buffer. It is changed
///   nowhere else, and is no longer kept up once the file is being deleted.
pub struct ContentsMut<'a> {
    files: FilesMut<'a>,
    buffer: &'a mut WriteBuffer,
}

impl<'a> ContentsMut<'a> {
    pub fn new(files: FilesMut<'a>, buffer: &'a mut WriteBuffer) -> Self {
        Self { files, buffer }
    }

    /// Buffers bytes in place of what the file had there, and extends the file if need be.
    pub fn write(&mut self, file: &mut Attr, offset: u64, bytes: Bytes) -> Result<()> {
        let chunk = Chunk { offset, bytes };
        let range = chunk.offsets();

        // The flush comes after the writer has been answered, so what it needs is checked here.
        self.extents(file.ino).require_storable(&(offset.min(file.size)..range.end))?;
        self.require_savable(file.ino, range.end)?;
        self.files.blocks().require_storable()?;

        if offset < file.size {
            self.punch(file, &range)?;
        }
        self.buffer_chunk(file, chunk);
        file.size = file.size.max(range.end);
        Ok(())
    }

    /// Makes a range a hole.
    pub fn punch(&mut self, file: &mut Attr, range: &Range<u64>) -> Result<()> {
        let ino = file.ino;
        let mut removed = 0;

        for extent in self.extents(ino).overlapping(range, usize::MAX)? {
            // The part after the range keeps the extent's key. The part before it gets a new one.
            match extent.clip(&(range.end..u64::MAX)) {
                Some(after) => self.files.put(after.key(ino), after.encode())?,
                None => self.files.delete(extent.key(ino))?,
            }
            if let Some(before) = extent.clip(&(0..range.start)) {
                self.require_savable(ino, before.end())?;
                self.files.put_new(before.key(ino), before.encode());
            }

            if let Some(inside) = extent.clip(range) {
                let is_buffered = self.buffer.overlaps(ino, &inside.offsets());
                assert!(!is_buffered, "buffered bytes of {ino:?} overlap {inside:?}");

                self.files.blocks().drop_reference(&inside.numbers(), LiveFile)?;
                removed += inside.len;
            }
        }

        removed += self.buffer.punch(ino, range);
        file.stored = file.stored.saturating_sub(removed);
        Ok(())
    }

    /// Makes `file`, from `offset` on, share the bytes of a range of the file `source`. A long range
    /// is cut short after a batch of extents. Returns how many bytes were done.
    pub fn share(
        &mut self,
        file: &mut Attr,
        offset: u64,
        source: Ino,
        range: Range<u64>,
    ) -> Result<u64> {
        let len = self.extents(source).batch_end(&range)? - range.start;
        let len = self.extents(file.ino).batch_end(&(offset..offset + len))? - offset;
        let (from, to) = (range.start..range.start + len, offset..offset + len);

        let extents = self.extents(source).overlapping(&from, usize::MAX)?;
        let extents: Vec<_> = extents.iter().filter_map(|extent| extent.clip(&from)).collect();
        let chunks: Vec<_> = self.buffer.within(source, &from).collect();

        self.extents(file.ino).require_storable(&(to.start.min(file.size)..to.end))?;
        self.require_savable(file.ino, to.end)?;
        if !chunks.is_empty() {
            self.files.blocks().require_storable()?;
        }

        // The references are added first. The target may share these blocks already, and punching
        // it must not free them.
        for extent in &extents {
            self.files.blocks().add_reference(&extent.numbers(), LiveFile)?;
        }
        self.punch(file, &to)?;

        let shift = |offset: u64| offset - from.start + to.start;
        for extent in extents {
            file.stored += extent.len;
            let shifted = Extent { offset: shift(extent.offset), ..extent };
            self.files.put_new(shifted.key(file.ino), shifted.encode());
        }
        for chunk in chunks {
            self.buffer_chunk(file, Chunk { offset: shift(chunk.offset), ..chunk });
        }
        if len > 0 {
            file.size = file.size.max(to.end);
        }
        Ok(len)
    }

    /// Drops a batch of the extents that lie past a file's size, and all buffered bytes past it.
    /// Returns whether more extents may be left.
    pub fn drop_past_size(&mut self, file: &mut Attr) -> Result<bool> {
        let end = self.extents(file.ino).batch_end(&(file.size..u64::MAX))?;
        self.punch(file, &(file.size..end))?;

        let buffered = self.buffer.remove(file.ino, &(end..u64::MAX));
        file.stored = file.stored.saturating_sub(buffered);
        Ok(end < u64::MAX)
    }

    /// Releases a batch of the extents of a deleted file, skipping those that are lost. Returns
    /// whether more may be left. The buffer is not changed.
    pub fn release_extents(&mut self, ino: Ino) -> Result<bool> {
        let extents = self.extents(ino).find(&(0..u64::MAX), BATCH)?.surviving()?;
        for extent in &extents {
            self.files.delete(extent.key(ino))?;
            self.files.blocks().drop_reference(&extent.numbers(), LiveFile)?;
        }
        Ok(extents.len() == BATCH)
    }

    /// Drops the buffered bytes of a deleted file.
    pub fn release_buffered(&mut self, ino: Ino) {
        self.buffer.remove(ino, &(0..u64::MAX));
    }

    fn buffer_chunk(&mut self, file: &mut Attr, chunk: Chunk) {
        file.stored += chunk.bytes.len() as u64;
        self.buffer.insert(file.ino, chunk);
    }

    /// Fails if the history has a gap where a new extent with this end would be noted.
    fn require_savable(&self, ino: Ino, end: u64) -> Result<()> {
        self.files.require_storable(|| Prefix::file(ino, Part::Extents).numbered(end))
    }

    fn extents(&self, ino: Ino) -> Extents<'_> {
        Extents::new(self.files.read(), ino)
    }
}
