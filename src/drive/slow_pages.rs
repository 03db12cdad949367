//! The pages whose reads took long to fail. The list outlasts the attachment of any one drive.
//!
//! Reading such a page again would take as long, and could make its drive time out each time. So it
//! is taken to be bad, without asking the drive, until it has been written. But a drive that is being
//! reset fails slowly on good pages too, so a page that cannot be done without gets a second try.

use std::collections::BTreeMap;
use std::ops::Range;

use parking_lot::Mutex;

use super::buffer::PAGE;
use super::label::DriveId;

/// A drive, a file on it, and the offset of a page in that.
type Key = (DriveId, String, u64);

#[derive(Default)]
pub(super) struct SlowPages(Mutex<BTreeMap<Key, Tries>>);

/// How often a page has been slow to fail.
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

    /// Allows one more read of each page of a file that has failed only once.
    pub fn grant_second_try(&self, drive: DriveId, name: &str) {
        let mut pages = self.0.lock();
        let in_file = pages.range_mut(keys(drive, name, &(0..u64::MAX))).map(|(_, tries)| tries);
        in_file.filter(|tries| **tries == Tries::One).for_each(|tries| *tries = Tries::SecondDue);
    }

    /// Call it for pages that have been read, written or removed.
    pub fn forget(&self, drive: DriveId, name: &str, bytes: &Range<u64>) {
        let mut pages = self.0.lock();
        if !pages.is_empty() {
            pages.extract_if(keys(drive, name, bytes), |_, _| true).for_each(drop);
        }
    }

    /// Forgets the pages of column files only. The other files are read whenever a drive joins, so
    /// a drive with a slow page in one of them would time out at every attempt to join.
    pub fn forget_columns(&self) {
        self.0.lock().retain(|(_, name, _), _| !is_column(name));
    }
}
