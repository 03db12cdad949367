//! What an I/O error says about a drive.

use std::io;

/// The error of a drive that is no longer at its path.
pub fn gone() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the drive has left its path")
}

/// Whether the error says that the drive has left, rather than that it is faulty.
pub fn is_gone(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotConnected
}

/// Whether the error says that the drive has no space, or no inode, left.
pub fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded)
}

/// Whether the device, or the filesystem's own checksum, says that the bytes asked for are bad.
pub fn is_bad_sector(error: &io::Error) -> bool {
    use libc::{EBADMSG, EILSEQ, EIO, ENODATA, EUCLEAN};
    matches!(error.raw_os_error(), Some(EIO | ENODATA | EBADMSG | EUCLEAN | EILSEQ))
}

/// The error of an I/O queue for which no thread could be started.
pub fn no_thread() -> io::Error {
    io::Error::new(io::ErrorKind::OutOfMemory, "the system cannot start another thread")
}

/// Whether the process, or the whole system, has reached its limit on open files.
pub fn lacks_descriptors(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

/// Whether this process has run short of descriptors, memory or threads. That says nothing of the
/// drive, or of what is on it.
pub fn is_shortage(error: &io::Error) -> bool {
    lacks_descriptors(error) || error.kind() == io::ErrorKind::OutOfMemory
}

/// Whether the error leaves open what is on the drive: it was not asked, or did not answer.
pub fn is_unanswered(error: &io::Error) -> bool {
    is_gone(error) || is_shortage(error) || error.kind() == io::ErrorKind::TimedOut
}
