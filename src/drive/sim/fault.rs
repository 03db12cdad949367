//! What can go wrong with a simulated drive, and how its filesystem may behave.

use std::time::Duration;

/// The supply that all drives share.
#[derive(Default)]
pub struct Power {
    /// How many more changes succeed before it fails.
    pub left: Option<u64>,
    /// How many changes have been made.
    pub changes: u64,
}

impl Power {
    pub fn is_off(&self) -> bool {
        self.left == Some(0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Leaves its path; if `yanked`, without flushing its cache.
    Leave {
        yanked: bool,
    },
    ReadOnly,
    /// Every call fails with `EIO`.
    Dead,
    /// Someone else takes all the space that is free at that moment.
    Full,
    /// Serves its column files but refuses to change them, as if they were another user's.
    Refuse,
    /// The drive is being reset. This many reads of a column take this long each, and give `EIO`.
    Reset(u32, Duration),
    /// One call takes this long.
    Hang(Duration),
    /// For this long, the process has no descriptor to spare for it.
    Shortage(Duration),
    /// One write lands in the wrong place, and claims success.
    Misplace,
    /// One write is dropped, and claims success.
    Drop,
}

/// How a drive's filesystem differs from the simplest one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quirks {
    /// An overwrite needs as much space as a new write.
    pub copies_on_write: bool,
    /// It counts its free space only twice a minute, and when it is flushed.
    pub reports_late: bool,
    /// A flush takes longer than peelfs waits for it, and so does not bring that count up to date.
    pub flushes_slowly: bool,
    /// It may report one write's error with another.
    pub errs_late: bool,
    /// How many files it can hold.
    pub inodes: Option<u64>,
}
