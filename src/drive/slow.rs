//! The pages that took long to fail, across the attachments of all of a pool's drives.
//!
//! Asking for one again would take as long, and could cost its drive its place each time. So it is
//! taken to be bad, without asking, until it has been written.

use std::collections::BTreeSet;
use std::ops::Range;

use parking_lot::Mutex;

use super::{DriveId, PAGE};

/// By drive and file, the offsets of the pages.
#[derive(Default)]
pub(super) struct SlowPages(Mutex<BTreeSet<(DriveId, String, u64)>>);

fn keys(drive: DriveId, name: &str, bytes: &Range<u64>) -> Range<(DriveId, String, u64)> {
    (drive, name.to_owned(), bytes.start)..(drive, name.to_owned(), bytes.end)
}

fn is_column(name: &str) -> bool {
    name.contains('/')
}

impl SlowPages {
    /// Notes a read that was slow to fail. A run of a column's pages is read again page by page, so
    /// it is not noted. Any other file is of use only as a whole, and its last page stands for it.
    pub fn add(&self, drive: DriveId, name: &str, bytes: &Range<u64>) {
        let last = bytes.end.saturating_sub(PAGE as u64);
        if last == bytes.start || !is_column(name) {
            self.0.lock().insert((drive, name.to_owned(), last));
        }
    }

    pub fn has_any(&self, drive: DriveId, name: &str, bytes: &Range<u64>) -> bool {
        let pages = self.0.lock();
        !pages.is_empty() && pages.range(keys(drive, name, bytes)).next().is_some()
    }

    pub fn forget(&self, drive: DriveId, name: &str, bytes: &Range<u64>) {
        let mut pages = self.0.lock();
        if !pages.is_empty() {
            pages.extract_if(keys(drive, name, bytes), |_| true).for_each(drop);
        }
    }

    /// The other files are read whenever a drive joins, so it could never join if they were
    /// forgotten too.
    pub fn forget_columns(&self) {
        self.0.lock().retain(|(_, name, _)| !is_column(name));
    }
}
