//! Applying a stream to the live files, and making a snapshot of the result.
//!
//! A snapshot without a name is taken first, and is marked as being restored. So until the last
//! transaction, users see the files as they were, and a failure or a crash is undone by restoring it.

use std::io::Read;

use bytes::Bytes;
use libc::S_IFLNK;

use super::frames::FrameReader;
use super::ledger::Ledger;
use super::record::{Header, Identity, Record};
use crate::fs::data::Extents;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Entry, Horizon, Ino, Kind, ROOT, Snapshot, Time};
use crate::fs::history::NewSnapshot;
use crate::fs::names::{Entries, Inodes, ValidXattr, Xattrs};
use crate::fs::snapshots::delta::Delta;
use crate::fs::snapshots::names::{self, Naming};
use crate::fs::snapshots::restore;
use crate::fs::txn::{Demand, Transactions, Txn, WriteBehind};
use crate::printable::word;

/// Receives one stream. Nobody else may be using the files.
pub struct Receiver<'a> {
    transactions: &'a Transactions,
    write_behind: &'a WriteBehind,
    frames: FrameReader<'a>,
    header: Header,
    ledger: Ledger,
}

impl<'a> Receiver<'a> {
    /// Reads the start of the stream, and fails unless it fits this pool. It changes nothing.
    pub fn open(
        (transactions, write_behind): (&'a Transactions, &'a WriteBehind),
        input: &'a mut dyn Read,
    ) -> Result<Self> {
        let mut frames = FrameReader::begin(input)?;
        let header = Header::decode(&frames.read()?).map_err(|error| frames.damaged(error))?;
        let receiver =
            Self { transactions, write_behind, frames, header, ledger: Ledger::default() };

        let snapshots = transactions.read(|state| state.catalog().all())?;
        let with_id = |wanted: &Identity| snapshots.iter().find(|own| own.id == wanted.id);
        if let Some(own) = with_id(&receiver.header.snapshot) {
            return Err(Error::Refused(format!(
                "the pool has this snapshot already, as {}",
                word(&own.name)
            )));
        }
        transactions
            .read(|state| names::require_unused(state.catalog(), &receiver.header.snapshot.name))?;

        match &receiver.header.base {
            Some(base) => receiver
                .require_unchanged(with_id(base).ok_or_else(|| lacks_base(base, &snapshots))?)?,
            None => receiver.require_empty()?,
        }
        Ok(receiver)
    }

    fn require_unchanged(&self, base: &Snapshot) -> Result<()> {
        let refusal = Error::Refused(format!(
            "the pool's files have changed since the snapshot {0}, which the stream builds on. See \
             how with `peelfs snapshot diff {0}`, and go back with `peelfs snapshot rollback {0}`",
            word(&base.name)
        ));
        Delta::new(self.transactions, Some(base.horizon), None)
            .for_each(&mut |_| Err(refusal.clone()))
    }

    fn require_empty(&self) -> Result<()> {
        let first =
            self.transactions.read(|state| state.entries().list(ROOT, 0..u64::MAX, 1)?.whole())?;
        match first[..] {
            [] if self.transactions.peek().counters().files() <= 1 => Ok(()),
            _ => Err(Error::Refused(
                "the stream has all of a pool's files, and this pool has files of its own. Receive \
                 it into an empty pool, or send only the changes with `peelfs send --since`"
                    .to_owned(),
            )),
        }
    }

    /// Applies the rest of the stream. After a failure, the caller has to finish restoring.
    pub fn receive(mut self) -> Result<Snapshot> {
        let undo = self.transactions.run(Demand::Snapshot, |txn| {
            let new = names::new_snapshot(txn.catalog(), Naming::Unnamed, Kind::Undo, Time::now())?;
            let undo = txn.catalog_mut().add(new)?.horizon;
            txn.catalog_mut().set_restoring(Some(undo));
            txn.require_storable().map(|()| undo)
        })?;
        if self.header.base.is_none() {
            self.change(Demand::Shrink, remove_xattrs_of_root)?;
        }

        loop {
            let frame = Bytes::from(self.frames.read()?);
            match Record::decode(&frame, self.header.next_ino)
                .map_err(|error| self.frames.damaged(error))?
            {
                Record::End => return self.conclude(undo),
                record => self.apply(record, &frame).map_err(|error| self.blame(error))?,
            }
        }
    }

    /// A request that the filesystem finds wrong is the stream's fault.
    fn blame(&self, error: Error) -> Error {
        match error {
            Error::Store(_) | Error::NoSpace | Error::Stopped => error,
            error => self.frames.damaged(format!("a record does not fit the files ({error})")),
        }
    }

    fn conclude(mut self, undo: Horizon) -> Result<Snapshot> {
        self.frames.end()?;
        if let Some(fault) = self.ledger.fault(self.transactions)? {
            return Err(self.frames.damaged(fault));
        }

        let Header { snapshot: Identity { id, name }, created, next_ino, .. } = self.header.clone();
        let new = NewSnapshot { name, id, kind: Kind::Received, created };
        self.write_behind.flush_all()?;
        self.change(Demand::Snapshot, |txn| {
            txn.files_mut().counters().skip_inos_below(next_ino);
            let snapshot = txn.catalog_mut().add(new.clone())?;
            restore::end(txn, undo)?;
            txn.require_storable().map(|()| snapshot)
        })
    }

    fn change<T>(&self, demand: Demand, change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.transactions.run_even_if_restoring(demand, change)
    }

    /// `frame` holds the record's bytes.
    fn apply(&mut self, record: Record, frame: &Bytes) -> Result<()> {
        match record {
            Record::End => {}
            Record::File { file, target } => self.put_file(file, target)?,
            Record::Delete { ino } => self.delete_file(ino)?,
            Record::Link { dir, ino, kind, name } => {
                let entry = Entry { name: name.to_vec(), ino, kind, cookie: 0 };
                self.change(Demand::Grow(0), |txn| link(txn, dir, &entry))?;
                self.ledger.count_entry(dir, &entry, 1);
            }
            Record::Unlink { dir, name } => {
                let entry = self.change(Demand::Shrink, |txn| unlink(txn, dir, name))?;
                self.ledger.count_entry(dir, &entry, -1);
            }
            Record::SetXattr { ino, name, value } => {
                let xattr = ValidXattr::new(name, value)?;
                self.change(Demand::Grow(value.len() as u64), |txn| {
                    let file = linked_file(txn, ino)?;
                    txn.xattrs_mut().put_received(&file, &xattr)?;
                    txn.require_storable()
                })?;
            }
            Record::RemoveXattr { ino, name } => {
                self.change(Demand::Shrink, |txn| txn.xattrs_mut().remove(ino, name))?;
            }
            Record::Data { ino, offset, bytes } => {
                self.write(ino, offset, &frame.slice_ref(bytes))?
            }
            Record::Hole { ino, offset, len } => self.punch(ino, offset, offset + len)?,
        }
        Ok(())
    }

    fn put_file(&mut self, new: Attr, target: &[u8]) -> Result<()> {
        let old = self.change(Demand::Grow(target.len() as u64), |txn| {
            let old = match Inodes::new(txn.stored_files()).get(new.ino) {
                Err(Error::NotFound) => None,
                Ok(old) if old.kind() != new.kind() || old.is_orphan() => {
                    return Err(Error::Exists);
                }
                old => Some(old?),
            };

            if old.is_none() {
                txn.files_mut().counters().count_file();
            }
            if new.kind() == S_IFLNK {
                txn.inodes_mut().put_symlink_target(new.ino, target)?;
            }
            let stored = old.map_or(0, |old| old.stored);
            txn.inodes_mut().put(&Attr { stored, ..new })?;
            txn.require_storable().map(|()| old)
        })?;
        self.ledger.change_inode(old.as_ref(), Some(&new));

        let mut has_more = old.is_some_and(|old| new.size < old.size);
        while has_more {
            has_more = self.edit(new.ino, Demand::Shrink, 0, |txn, file| {
                txn.contents_mut().drop_past_size(file)
            })?;
        }
        Ok(())
    }

    fn delete_file(&mut self, ino: Ino) -> Result<()> {
        let (old, unlinked) = self.change(Demand::Shrink, |txn| {
            let old = linked_file(txn, ino)?;
            if !Entries::new(txn.stored_files()).list(ino, 0..u64::MAX, 1)?.whole()?.is_empty() {
                return Err(Error::NotEmpty);
            }
            Ok((old, Attr { nlink: 0, ..old }))
        })?;
        self.ledger.change_inode(Some(&old), None);

        while !self
            .change(Demand::Shrink, |txn| txn.orphans_mut().delete_step(ino, Some(&unlinked)))?
        {
        }
        Ok(())
    }

    fn write(&self, ino: Ino, offset: u64, bytes: &Bytes) -> Result<()> {
        let len = bytes.len() as u64;
        self.write_behind.before_write(ino, len);
        self.edit(ino, Demand::Grow(len), offset + len, |txn, file| {
            txn.contents_mut().write(file, offset, bytes.clone())
        })?;

        self.write_behind.after_write(ino);
        Ok(())
    }

    fn punch(&self, ino: Ino, mut offset: u64, end: u64) -> Result<()> {
        while offset < end {
            offset = self.edit(ino, Demand::Alter, end, |txn, file| {
                let hole =
                    offset..Extents::new(txn.stored_files(), ino).batch_end(&(offset..end))?;
                txn.contents_mut().punch(file, &hole).map(|()| hole.end)
            })?;
        }
        Ok(())
    }

    /// Changes the contents of a regular file of at least `min_size` bytes, and leaves its times.
    fn edit<T>(
        &self,
        ino: Ino,
        demand: Demand,
        min_size: u64,
        mut change: impl FnMut(&mut Txn, &mut Attr) -> Result<T>,
    ) -> Result<T> {
        self.change(demand, |txn| {
            let mut file = linked_file(txn, ino)?.require_file()?;
            if file.size < min_size {
                return Err(Error::FileTooLarge);
            }

            let saved = txn.inodes_mut().save(ino)?;
            let result = change(txn, &mut file)?;
            txn.inodes_mut().put_saved(saved, &file);
            Ok(result)
        })
    }
}

fn lacks_base(base: &Identity, own: &[Snapshot]) -> Error {
    let has_namesake = own.iter().any(|own| own.name == base.name);
    Error::Refused(format!(
        "the stream has the changes since the snapshot {}, which this pool does not have{}. Send \
         that one first, or send the changes since one that both pools have",
        word(&base.name),
        if has_namesake { " (its own of that name is another)" } else { "" }
    ))
}

fn linked_file(txn: &Txn, ino: Ino) -> Result<Attr> {
    Inodes::new(txn.stored_files()).get_if_linked(ino)?.ok_or(Error::NotFound)
}

fn remove_xattrs_of_root(txn: &mut Txn) -> Result<()> {
    let names = Xattrs::new(txn.stored_files()).names(ROOT)?;
    names.iter().try_for_each(|name| txn.xattrs_mut().remove(ROOT, name))
}

fn link(txn: &mut Txn, dir: Ino, entry: &Entry) -> Result<()> {
    linked_file(txn, dir)?.require_dir()?;
    if Entries::new(txn.stored_files()).get(dir, &entry.name)?.is_some() {
        return Err(Error::Exists);
    }
    txn.entries_mut().bind(dir, &entry.name, (entry.ino, entry.kind), None)?;
    txn.require_storable()
}

fn unlink(txn: &mut Txn, dir: Ino, name: &[u8]) -> Result<Entry> {
    let entry = Entries::new(txn.stored_files()).get(dir, name)?.ok_or(Error::NotFound)?;
    txn.entries_mut().delete(dir, &entry).map(|()| entry)
}
