//! The pages that took long to fail, across the attachments of all of a pool's drives.
//!
//! Asking for one again would take as long, and could cost its drive its place each time. So it is
//! taken to be bad, without asking, until it has been written. But a drive that is being reset fails
//! slowly on sound pages too. So a page that cannot be done without gets a second try.

use std::collections::BTreeMap;
use std::ops::Range;

use parking_lot::Mutex;

use super::{DriveId, PAGE};

/// A drive, a file on it, and the offset of a page in that.
type Key = (DriveId, String, u64);

#[derive(Default)]
pub(super) struct SlowPages(Mutex<BTreeMap<Key, Tries>>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Tries {
    One,
    /// It is asked for once more, if it is asked for alone.
    SecondDue,
    Two,
}

fn keys(drive: DriveId, name: &str, bytes: &Range<u64>) -> Range<Key> {
    (drive, name.to_owned(), bytes.start)..(drive, name.to_owned(), bytes.end)
}

fn is_column(name: &str) -> bool {
    name.contains('/')
}

fn is_one_page(bytes: &Range<u64>) -> bool {
    bytes.end - bytes.start == PAGE as u64
}

impl SlowPages {
    /// Notes a read that was slow to fail. A run of a column's pages is read again page by page, so
    /// it is not noted. Any other file is of use only as a whole, and its last page stands for it.
    pub fn add(&self, drive: DriveId, name: &str, bytes: &Range<u64>) {
        if is_one_page(bytes) || !is_column(name) {
            let last = (drive, name.to_owned(), bytes.end.saturating_sub(PAGE as u64));
            self.0.lock().entry(last).and_modify(|tries| *tries = Tries::Two).or_insert(Tries::One);
        }
    }

    /// Whether a read should fail without the drive being asked.
    pub fn forbids(&self, drive: DriveId, name: &str, bytes: &Range<u64>) -> bool {
        let is_bad = |(_, &tries): (&Key, &Tries)| tries != Tries::SecondDue || !is_one_page(bytes);
        let pages = self.0.lock();
        !pages.is_empty() && pages.range(keys(drive, name, bytes)).any(is_bad)
    }

    pub fn grant_second_try(&self, drive: DriveId, name: &str) {
        let mut pages = self.0.lock();
        let in_file = pages.range_mut(keys(drive, name, &(0..u64::MAX))).map(|(_, tries)| tries);
        in_file.filter(|tries| **tries == Tries::One).for_each(|tries| *tries = Tries::SecondDue);
    }

    pub fn forget(&self, drive: DriveId, name: &str, bytes: &Range<u64>) {
        let mut pages = self.0.lock();
        if !pages.is_empty() {
            pages.extract_if(keys(drive, name, bytes), |_, _| true).for_each(drop);
        }
    }

    /// The other files are read whenever a drive joins, so it could never join if they were
    /// forgotten too.
    pub fn forget_columns(&self) {
        self.0.lock().retain(|(_, name, _), _| !is_column(name));
    }
}
