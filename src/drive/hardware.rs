//! What lies under a directory.

use std::io;
use std::os::fd::OwnedFd;

/// A number that is equal for directories that draw on the same free space, and never 0.
pub(super) fn free_space_id(directory: &OwnedFd) -> io::Result<u64> {
    Ok(rustix::fs::fstat(directory)?.st_dev)
}
