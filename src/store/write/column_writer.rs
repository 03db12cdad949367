//! Writing one column file. The drive's own thread computes the column, so the drives of a pool
//! encode in parallel.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::stripe::Outgoing;
use crate::drive::{Buffer, Drive, Pending, PoolId};
use crate::store::format::{ColumnFile, Layout};
use crate::store::members::{Member, Roster};
use crate::store::segments::Table;

/// Writes one file through one attachment of one drive.
///
/// Invariant: after a write or a sync has failed, the file may lack pages. So no later sync through
/// this writer, or a clone of it, reports success.
#[derive(Clone)]
pub struct ColumnWriter {
    drive: Arc<Drive>,
    file: ColumnFile,
    has_failed: Arc<AtomicBool>,
}

impl ColumnWriter {
    pub fn new(drive: &Arc<Drive>, file: ColumnFile) -> Self {
        Self { drive: drive.clone(), file, has_failed: Arc::default() }
    }

    pub fn drive(&self) -> &Arc<Drive> {
        &self.drive
    }

    pub fn file(&self) -> ColumnFile {
        self.file
    }

    pub fn is_working(&self) -> bool {
        !self.has_failed.load(SeqCst) && self.drive.is_writable()
    }

    /// Queues a write of `len` bytes, which `make` produces on the drive's thread.
    pub fn write(
        &self,
        offset: u64,
        len: usize,
        make: impl FnOnce() -> Buffer + Send + 'static,
    ) -> Pending<()> {
        let (file, has_failed) = (self.file, self.has_failed.clone());
        self.drive.write(len, move |medium| {
            if has_failed.load(SeqCst) {
                return Ok(());
            }
            let written = medium.write(&file.name(), offset, &make());
            written.inspect_err(|_| has_failed.store(true, SeqCst))
        })
    }

    /// Queues this column of a stripe. The next sync tells whether it was written.
    pub(super) fn send(&self, pool: PoolId, layout: &Arc<Layout>, stripe: &Arc<Outgoing>) {
        let (file, layout, outgoing) = (self.file, layout.clone(), stripe.clone());
        let offset = layout.file_len(file.column, outgoing.stripe().start);
        let len = layout.file_len(file.column, outgoing.stripe().end()) - offset;
        self.write(offset, len as usize, move || outgoing.encode(pool, file, &layout));
    }

    /// Queues a sync. Its answer is whether everything queued before it is on the drive for good.
    pub fn sync(&self) -> Pending<bool> {
        let (file, has_failed) = (self.file, self.has_failed.clone());
        self.drive.write(0, move |medium| -> io::Result<bool> {
            if !has_failed.load(SeqCst) {
                medium.sync(&file.name()).inspect_err(|_| has_failed.store(true, SeqCst))?;
            }
            Ok(!has_failed.load(SeqCst))
        })
    }

    /// Enters the answer to a sync of `positions` in the table, and returns whether it raised the
    /// column's synced length. It does not if the drive has been attached anew in the meantime,
    /// since the drive may have lost anything while it was away.
    pub fn enter_sync(
        &self,
        positions: &Range<u32>,
        is_synced: bool,
        roster: &Roster,
        table: &mut Table,
    ) -> bool {
        let Some(segment) = table.get(self.file.segment) else { return false };
        if !is_synced {
            if self.drive.is_writable() {
                // The drive is well, so somebody may have deleted the file. Have that checked.
                let nothing = positions.start..positions.start;
                table.damage_mut().schedule_repair(self.file.segment, nothing);
            }
            return false;
        }

        let attached = roster.get(segment.columns[self.file.column].slot).and_then(Member::drive);
        attached.is_some_and(|drive| Arc::ptr_eq(drive, &self.drive))
            && table.raise_synced(self.file, positions)
    }
}
