//! How the filesystems under drives differ in reporting free space, and in running out of it.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{self, FallocateFlags};
use rustix::io::Errno;

use crate::drive::buffer::Buffer;
use crate::drive::hardware;
use crate::drive::medium::Space;
use crate::drive::queue::note_progress;

const CHUNK: u64 = 1 << 20;
const LONGEST_FLUSH: Duration = Duration::from_secs(1);
/// With less than this free, a vague error is taken to mean that the filesystem is full.
const NEARLY_FULL: u64 = 2 << 20;

/// The magic numbers of filesystems that set space aside for a write before they accept it: ext2 to
/// ext4, XFS, btrfs, ZFS, F2FS, bcachefs, tmpfs, FAT, exFAT and NTFS.
const PROMPT: [u32; 10] = [
    0xef53,
    0x5846_5342,
    0x9123_683e,
    0x2fc1_2fc1,
    0xf2f5_2010,
    0xca45_1a4e,
    0x0102_1994,
    0x4d44,
    0x2011_bab0,
    0x7366_746e,
];

pub fn space(directory: &OwnedFd) -> io::Result<Space> {
    let stat = fs::fstatvfs(directory)?;
    Ok(Space {
        size: stat.f_blocks.saturating_mul(stat.f_frsize),
        free: stat.f_bavail.saturating_mul(stat.f_frsize),
        device: hardware::free_space_id(directory)?,
        // A filesystem that makes inodes as it needs them says that it has none.
        inodes: (stat.f_files > 0).then_some(stat.f_ffree),
        ..Space::default()
    })
}

pub fn reports_errors_late(directory: &OwnedFd) -> bool {
    !fs::fstatfs(directory).is_ok_and(|stat| PROMPT.contains(&(stat.f_type as u32)))
}

/// Gives a write's error its real cause. SFTP has no code for a full disk, so SSHFS says `EPERM`.
pub fn explain(directory: &OwnedFd, error: io::Error) -> io::Error {
    let is_vague = matches!(error.raw_os_error(), Some(libc::EPERM | libc::EIO));
    // Other network filesystems may always say that they have no inodes, and their `EIO` is real.
    let lacks_inodes =
        |space: &Space| space.inodes == Some(0) && error.raw_os_error() == Some(libc::EPERM);
    let is_full = |space: Space| space.free < NEARLY_FULL || lacks_inodes(&space);
    if is_vague && reports_errors_late(directory) && space(directory).is_ok_and(is_full) {
        return Errno::NOSPC.into();
    }
    error
}

/// Makes an empty file take up `len` bytes of its filesystem.
pub fn allocate(file: &File, len: u64) -> io::Result<()> {
    match fs::fallocate(file, FallocateFlags::empty(), 0, len) {
        // ZFS accepts the call, but sets nothing aside.
        Ok(()) if file.metadata()?.blocks() * 512 >= len => return Ok(()),
        Err(error @ (Errno::NOSPC | Errno::DQUOT)) => return Err(error.into()),
        _ => {}
    }

    // Random bytes, which can be neither compressed nor shared.
    let mut chunk = Buffer::new(CHUNK as usize);
    for offset in (0..len).step_by(CHUNK as usize) {
        let chunk = &mut chunk[..CHUNK.min(len - offset) as usize];
        fastrand::fill(chunk);
        file.write_all_at(chunk, offset)?;
        note_progress();
    }
    file.sync_data()
}

/// The length of a file, unless much of it is holes.
pub fn allocated(stat: &fs::Stat) -> u64 {
    let (len, stored) = (stat.st_size as u64, stat.st_blocks as u64 * 512);
    if stored < len / 2 { stored } else { len }
}

/// Begins to write out all of a filesystem's changes, and waits a moment for that to end.
pub fn flush(directory: Arc<OwnedFd>) {
    let (done, is_done) = crossbeam_channel::bounded::<()>(0);
    // Its errors may be about the files of other programs. Our own syncs report ours.
    let _ = std::thread::Builder::new().name("flush".to_owned()).spawn(move || {
        let _ = fs::syncfs(directory);
        drop(done);
    });
    let _ = is_done.recv_timeout(LONGEST_FLUSH);
}

#[test]
fn a_sparse_copy_of_an_allocated_file_counts_for_nothing() {
    let (real, sparse) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
    allocate(&real, 3 * CHUNK / 2).unwrap();
    sparse.set_len(3 * CHUNK / 2).unwrap();
    assert_eq!([real, sparse].map(|file| allocated(&fs::fstat(file).unwrap())), [3 * CHUNK / 2, 0]);
}
