//! A drive's two files for commit records.
//!
//! A record always replaces the older of the two, so a torn write leaves the newer one whole.

use std::io;

use super::notes::{self, Notes};
use super::record::{Author, HEADER, Header, Record};
use crate::drive::{Buffer, Medium, PAGE, PoolId, is_full, is_unanswered};

pub const NAMES: [&str; 2] = ["commit-a", "commit-b"];

/// What is known of one drive's slots.
#[derive(Clone, Copy, Default)]
pub struct Slots {
    /// The one to write next.
    next: usize,
    /// Who wrote each, going by its header.
    authors: [Option<Author>; 2],
    /// Which hold a whole record.
    pub whole: [bool; 2],
    /// The newer one may be in the page cache only, left there by a killed daemon.
    unsynced: bool,
}

/// What reading a drive's slots found.
pub struct Contents {
    pub slots: Slots,
    pub newest: Option<Record>,
    pub unsupported: Option<String>,
    /// A slot gave an I/O error, so it may hold a newer record than was found.
    pub unreadable: bool,
}

impl Contents {
    /// The highest epoch that any mount has claimed on this drive.
    pub fn promised(&self) -> u32 {
        let epochs = self.slots.authors.iter().flatten().map(|author| author.epoch);
        epochs.max().unwrap_or(0)
    }
}

/// Up to `len` bytes from the start of a slot. If they cannot be read there are none, and `failed`
/// is set.
fn load(medium: &dyn Medium, slot: usize, len: usize, failed: &mut bool) -> io::Result<Vec<u8>> {
    let mut buffer = Buffer::new(len.next_multiple_of(PAGE));
    match medium.read(NAMES[slot], 0, &mut buffer) {
        Ok(read) => Ok(buffer[..read.min(len)].to_vec()),
        Err(error) if is_unanswered(&error) => Err(error),
        Err(error) => {
            *failed |= error.kind() != io::ErrorKind::NotFound;
            Ok(Vec::new())
        }
    }
}

pub fn read(medium: &dyn Medium, pool: PoolId) -> io::Result<Contents> {
    let mut contents =
        Contents { slots: Slots::default(), newest: None, unsupported: None, unreadable: false };
    for slot in 0..2 {
        let head = load(medium, slot, HEADER, &mut contents.unreadable)?;
        let Some(header) = Header::decode(pool, &head) else {
            continue;
        };
        contents.slots.authors[slot] = Some(header.author);
        if let Some(why) = header.unsupported() {
            contents.unsupported = Some(why);
            continue;
        }
        let bytes = load(medium, slot, HEADER + header.body_len, &mut contents.unreadable)?;
        let Ok(mut record) = Record::decode(&header, &bytes) else {
            continue;
        };
        contents.slots.whole[slot] = true;
        // Read apart from the record, which a bad sector under the notes must not take with it.
        let framed = load(medium, slot, bytes.len() + notes::FRAME, &mut false)?;
        if let Some(len) = framed.get(bytes.len()..).and_then(Notes::length) {
            record.notes = header.notes(&load(medium, slot, bytes.len() + len, &mut false)?);
        }
        let is_newer = |than: &Record| match record.history.compare(&than.history) {
            Some(order) if order.is_ne() => order.is_gt(),
            _ => record.author.epoch > than.author.epoch,
        };
        if contents.newest.as_ref().is_none_or(is_newer) {
            contents.newest = Some(record);
            contents.slots.next = 1 - slot;
            contents.slots.unsynced = true;
        }
    }
    Ok(contents)
}

impl Slots {
    /// Durably writes a record, and returns what is known afterwards. Returns `None` instead, and
    /// writes nothing, if another mount has written here since this was known.
    pub fn write(
        mut self,
        medium: &dyn Medium,
        (pool, author): (PoolId, Author),
        record: &[u8],
        reserve: usize,
    ) -> io::Result<Option<Self>> {
        let slot = self.next;
        let head = load(medium, slot, HEADER, &mut false)?;
        if let Some(found) = Header::decode(pool, &head).map(|header| header.author)
            && found.epoch >= author.epoch
            && found != author
            && Some(found) != self.authors[slot]
        {
            return Ok(None);
        }
        if std::mem::take(&mut self.unsynced) {
            match medium.sync(NAMES[1 - slot]) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    self.whole[1 - slot] = false
                }
                synced => synced?,
            }
        }
        let store = |bytes: &[u8]| {
            medium.write(NAMES[slot], 0, bytes).and_then(|()| medium.sync(NAMES[slot]))
        };
        let stored = if self.whole[slot] {
            store(record)
        } else {
            // Also closes any handle on a file that has been deleted.
            medium.length(NAMES[slot])?;
            store(&Buffer::padded(record, reserve))
        };
        match stored {
            // Where an overwrite needs room and the ballast is gone, the old record makes way.
            Err(error) if is_full(&error) && record.len() <= reserve => store(record)
                .or_else(|_| medium.shorten(NAMES[slot], 0).and_then(|()| store(record)))?,
            stored => stored?,
        }
        self.authors[slot] = Some(author);
        self.whole[slot] = true;
        self.next = 1 - slot;
        Ok(Some(self))
    }

    /// Takes in what a scrub found, and returns how many records have been lost.
    pub fn revise(&mut self, found: &Self) -> u64 {
        let lost = (0..2).filter(|&slot| self.whole[slot] && !found.whole[slot]);
        let lost: Vec<_> = lost.collect();
        for &slot in &lost {
            self.whole[slot] = false;
            self.next = slot;
        }
        lost.len() as u64
    }
}
