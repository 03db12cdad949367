//! A drive's two files for commit records.
//!
//! A new record always replaces the older of the two, so a torn write leaves the newer one whole.

use std::io;
use std::sync::Arc;

use crate::drive::{Buffer, Medium, PAGE, PoolId, is_full, is_unanswered};
use crate::store::format::{Author, HEADER_BYTES, Header, NOTES_FRAME_BYTES, Notes, Record};
use crate::store::tuning::Tuning;

pub const RECORD_FILES: [&str; 2] = ["commit-a", "commit-b"];

/// What is known of one drive's record files.
#[derive(Clone, Copy, Default)]
pub struct RecordFiles {
    /// The file to write next. The other one holds the newest whole record, if there is any.
    next: usize,
    /// Who wrote each file, going by its header.
    authors: [Option<Author>; 2],
    /// Which files hold a whole record.
    whole: [bool; 2],
    /// The newer record was read, not written, by this mount. A daemon that was killed may have left
    /// it in the page cache only, so it must be synced before the older one is given up.
    newer_may_be_unsynced: bool,
}

/// What reading a drive's record files found.
#[derive(Default)]
pub struct FoundRecords {
    pub files: RecordFiles,
    pub newest: Option<Record>,
    /// Why this build must leave the pool alone, if a record says so.
    pub unsupported: Option<String>,
    /// A file gave an I/O error, so it may hold a newer record than was found.
    pub unreadable: bool,
}

/// An encoded record, on its way to the drives.
#[derive(Clone)]
pub struct RecordWrite {
    pool: PoolId,
    author: Author,
    bytes: Arc<Buffer>,
    /// A new record file is made this long, so that later records fit even on a full drive.
    reserve: usize,
}

impl RecordWrite {
    pub fn new(pool: PoolId, record: &Record, tuning: &Tuning) -> Self {
        let bytes = Arc::new(record.encode(pool));
        Self { pool, author: record.author, bytes, reserve: tuning.record_file_bytes }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }
}

/// Reads up to `len` bytes from the start of a record file. A missing file gives no bytes, and one
/// that cannot be read gives `None`. It is an error only if the drive does not answer.
fn read_start(medium: &dyn Medium, file: usize, len: usize) -> io::Result<Option<Vec<u8>>> {
    let mut buffer = Buffer::new(len.next_multiple_of(PAGE));
    match medium.read(RECORD_FILES[file], 0, &mut buffer) {
        Ok(read) => Ok(Some(buffer[..read.min(len)].to_vec())),
        Err(error) if is_unanswered(&error) => Err(error),
        Err(error) => Ok((error.kind() == io::ErrorKind::NotFound).then(Vec::new)),
    }
}

/// The notes are read apart from their record, so that a bad sector under them does not cost it.
fn read_notes(medium: &dyn Medium, file: usize, header: &Header) -> io::Result<Option<Notes>> {
    let start = header.record_len();
    let framed = read_start(medium, file, start + NOTES_FRAME_BYTES)?.unwrap_or_default();
    let Some(len) = framed.get(start..).and_then(Notes::length) else {
        return Ok(None);
    };
    Ok(read_start(medium, file, start + len)?.and_then(|bytes| header.notes(&bytes)))
}

pub fn read_records(medium: &dyn Medium, pool: PoolId) -> io::Result<FoundRecords> {
    let mut found = FoundRecords::default();
    for file in 0..2 {
        let head = read_start(medium, file, HEADER_BYTES)?;
        found.unreadable |= head.is_none();
        let Some(header) = head.and_then(|head| Header::decode(pool, &head)) else {
            continue;
        };
        found.files.authors[file] = Some(header.author);
        if let Some(why) = header.unsupported() {
            found.unsupported = Some(why);
            continue;
        }

        let bytes = read_start(medium, file, header.record_len())?;
        found.unreadable |= bytes.is_none();
        let Some(mut record) = bytes.and_then(|bytes| Record::decode(&header, &bytes).ok()) else {
            continue;
        };
        found.files.whole[file] = true;
        record.notes = read_notes(medium, file, &header)?;

        let is_newer = |than: &Record| match record.history.compare(&than.history) {
            Some(order) if order.is_ne() => order.is_gt(),
            _ => record.author.epoch > than.author.epoch,
        };
        if found.newest.as_ref().is_none_or(is_newer) {
            found.newest = Some(record);
            found.files.next = 1 - file;
            found.files.newer_may_be_unsynced = true;
        }
    }
    Ok(found)
}

impl RecordFiles {
    /// How many of the two files hold a whole record.
    pub fn whole_records(&self) -> usize {
        self.whole.into_iter().filter(|&whole| whole).count()
    }

    /// The highest epoch that any mount has stored on this drive.
    pub fn highest_epoch(&self) -> u32 {
        self.authors.iter().flatten().map(|author| author.epoch).max().unwrap_or(0)
    }

    /// Writes and syncs a record, and returns what is known afterwards. If another mount has written
    /// to the drive in the meantime, it writes nothing and returns `None`.
    pub fn write(mut self, medium: &dyn Medium, record: &RecordWrite) -> io::Result<Option<Self>> {
        let (file, other) = (self.next, 1 - self.next);
        if self.is_taken_over(medium, record)? {
            return Ok(None);
        }
        if std::mem::take(&mut self.newer_may_be_unsynced) {
            match medium.sync(RECORD_FILES[other]) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => self.whole[other] = false,
                synced => synced?,
            }
        }

        let (name, bytes) = (RECORD_FILES[file], &record.bytes[..]);
        let store = |bytes: &[u8]| medium.write(name, 0, bytes).and_then(|()| medium.sync(name));
        let stored = if self.whole[file] {
            store(bytes)
        } else {
            // The file may have been deleted. Asking for its length closes any handle on the old one.
            medium.length(name)?;
            store(&Buffer::padded(bytes, record.reserve))
        };
        match stored {
            // The drive is full and its ballast is gone. Where even an overwrite needs free space,
            // the older record is cut off to make some.
            Err(error) if is_full(&error) && bytes.len() <= record.reserve => {
                store(bytes).or_else(|_| medium.shorten(name, 0).and_then(|()| store(bytes)))?;
            }
            stored => stored?,
        }

        self.authors[file] = Some(record.author);
        self.whole[file] = true;
        self.next = other;
        Ok(Some(self))
    }

    /// Whether the file that is about to be written has a record that this mount knows nothing of,
    /// from a mount that is no older.
    fn is_taken_over(&self, medium: &dyn Medium, ours: &RecordWrite) -> io::Result<bool> {
        let head = read_start(medium, self.next, HEADER_BYTES)?;
        let header = head.and_then(|head| Header::decode(ours.pool, &head));
        Ok(header.is_some_and(|Header { author, .. }| {
            author.epoch >= ours.author.epoch
                && author != ours.author
                && Some(author) != self.authors[self.next]
        }))
    }

    /// Takes in what a scrub has found, and returns how many records have been lost. A file that
    /// has lost its record is written next.
    pub(super) fn revise(&mut self, found: &Self) -> u64 {
        let lost: Vec<_> = (0..2).filter(|&file| self.whole[file] && !found.whole[file]).collect();
        for &file in &lost {
            self.whole[file] = false;
            self.next = file;
        }
        lost.len() as u64
    }
}
