//! What an attached drive reports of itself.

use std::ops::Add;

/// Whether a drive can be used. It only worsens while the drive is attached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    Good,
    /// Takes no more writes, for this reason. What can be read from it still is.
    Failing(String),
    /// The same, because it has no space even for a commit record. That is no fault of the drive.
    Full,
    /// It has left its path, or has been released.
    Gone,
}

/// What has happened to a drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DriveCounters {
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

impl DriveCounters {
    pub fn clear_errors(&mut self) {
        (self.read_errors, self.write_errors, self.checksum_errors) = (0, 0, 0);
    }
}

impl Add for DriveCounters {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            read_errors: self.read_errors.saturating_add(other.read_errors),
            write_errors: self.write_errors.saturating_add(other.write_errors),
            checksum_errors: self.checksum_errors.saturating_add(other.checksum_errors),
            bytes_read: self.bytes_read + other.bytes_read,
            bytes_written: self.bytes_written + other.bytes_written,
        }
    }
}
