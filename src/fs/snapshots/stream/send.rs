//! Writing a snapshot, or its changes since an earlier one, as a stream.

use std::io::Write;
use std::ops::Range;

use super::frames::{FrameWriter, MAX_DATA};
use super::record::{Header, Identity, MAX_NEXT_INO, Record};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Ino, Snapshot};
use crate::fs::ops::FileReader;
use crate::fs::snapshots::delta::{Change, Delta};
use crate::fs::txn::Transactions;

/// If anything cannot be read, the stream stops short of its end, and no pool will take it.
pub fn send(
    (transactions, reader): (&Transactions, &FileReader),
    snapshot: &Snapshot,
    base: Option<&Snapshot>,
    out: &mut dyn Write,
) -> Result<()> {
    if snapshot.horizon.next_ino > MAX_NEXT_INO {
        let why = format!("a pool that has made over {} files cannot send them", MAX_NEXT_INO.0);
        return Err(Error::Refused(why));
    }

    let header = Header {
        snapshot: Identity::of(snapshot),
        created: snapshot.created,
        next_ino: snapshot.horizon.next_ino,
        base: base.map(Identity::of),
    };
    let mut sender = Sender { reader, number: snapshot.number(), frames: FrameWriter::begin(out)? };
    sender.frames.write(&header.encode(), &[])?;

    let delta = Delta::new(transactions, base.map(|base| base.horizon), Some(snapshot.horizon));
    delta.for_each(&mut |change| sender.send(&change))?;
    sender.write(Record::End)?;
    sender.frames.end()
}

struct Sender<'a> {
    reader: &'a FileReader,
    /// The number of the snapshot that is sent.
    number: u32,
    frames: FrameWriter<'a>,
}

impl Sender<'_> {
    fn send(&mut self, change: &Change) -> Result<()> {
        self.write(match *change {
            Change::Put { file, ref target, .. } => Record::File { file, target },
            Change::Delete(ino) => Record::Delete { ino },
            Change::Link { dir, ref entry } => {
                Record::Link { dir, ino: entry.ino, kind: entry.kind, name: &entry.name }
            }
            Change::Unlink { dir, ref entry } => Record::Unlink { dir, name: &entry.name },
            Change::Xattr { ino, ref name, value: Some(ref value) } => {
                Record::SetXattr { ino, name, value }
            }
            Change::Xattr { ino, ref name, value: None } => Record::RemoveXattr { ino, name },
            Change::Hole { ino, ref range } => {
                Record::Hole { ino, offset: range.start, len: range.end - range.start }
            }
            Change::Data { ino, ref range } => return self.send_data(ino, range),
        })
    }

    fn send_data(&mut self, ino: Ino, range: &Range<u64>) -> Result<()> {
        for offset in range.clone().step_by(MAX_DATA) {
            let len = (range.end - offset).min(MAX_DATA as u64) as usize;
            let bytes = self.reader.read(ino.in_snapshot(self.number), offset, len)?;
            self.write(Record::Data { ino, offset, bytes: &bytes })?;
        }
        Ok(())
    }

    fn write(&mut self, record: Record) -> Result<()> {
        let (head, tail) = record.encode();
        self.frames.write(&head, tail)
    }
}
