//! Files that are written through `mmap`, or around the page cache.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use memmap2::MmapMut;
use rustix::fs::{Advice, FallocateFlags, SeekFrom, fadvise, fallocate, seek};
use rustix::io::Errno;

use crate::gauges::{mib, small_pool};
use crate::harness::{MIB, Pool, eventually, noise};

pub fn open(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// A child process would have the pages written back when it lets go of its copy of the mapping.
pub fn map(file: &File) -> MmapMut {
    let mapping = crate::posix::contents::map(file);
    mapping.advise(memmap2::Advice::DontFork).unwrap();
    mapping
}

/// Copies `mnt/file` in each way that skips holes, while `dirty` keeps a mapping of it dirty.
fn is_copied_whole(pool: &Pool, mut dirty: impl FnMut() -> (MmapMut, Vec<u8>)) {
    for command in [
        "cp mnt/file copy",
        "cp --sparse=always mnt/file copy",
        "tar -C mnt -cS file | tar -xO >copy",
        "cp mnt/file mnt/copy; mv mnt/copy copy",
        "cat mnt/file >mnt/copy; mv mnt/copy copy",
    ] {
        let (_mapping, expected) = dirty();
        pool.sh(command).ok();
        assert!(fs::read(pool.folder.join("copy")).unwrap() == expected, "{command}");
        pool.sh("rm copy mnt/file").ok();
    }
}

#[test]
fn a_hole_that_was_filled_through_a_mapping_is_data() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    is_copied_whole(&pool, || {
        let (file, bytes) = (open(&pool.mnt.join("file")), noise(1, MIB));
        file.set_len(mib(1)).unwrap();
        let mut mapping = map(&file);
        mapping.copy_from_slice(&bytes);
        (mapping, bytes)
    });
}

#[test]
fn so_it_is_if_its_pages_and_attributes_were_cached_before_it_was_opened() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    is_copied_whole(&pool, || {
        let path = pool.mnt.join("file");
        File::create(&path).unwrap().set_len(mib(1)).unwrap();
        let mut bytes = fs::read(&path).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().blocks(), 0);

        let mut mapping = map(&open(&path));
        (mapping[500_000], bytes[500_000]) = (1, 1);
        (mapping, bytes)
    });
}

#[test]
fn so_it_is_in_a_page_that_was_cached_before_it_became_a_hole() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    for truncates in [false, true] {
        let file = open(&pool.mnt.join(truncates.to_string()));
        file.write_all_at(&[1; 8192], 0).unwrap();
        match truncates {
            true => [5000, 8192].into_iter().for_each(|size| file.set_len(size).unwrap()),
            false => fallocate(&file, punch, 5000, 3192).unwrap(),
        }

        let mut mapping = map(&file);
        mapping[7000] = 2;
        assert_eq!(seek(&file, SeekFrom::Data(7000)), Ok(7000));
        assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(8192));
    }
}

#[test]
fn holes_that_cannot_have_been_filled_are_still_holes() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let path = pool.mnt.join("file");
    let file = open(&path);
    file.set_len(mib(1024)).unwrap();
    let mut mapping = map(&file);
    mapping[..4096].fill(1);
    assert_eq!(seek(&file, SeekFrom::Data(mib(64))), Err(Errno::NXIO));

    drop((mapping, file));
    eventually("only the written page counts", || fs::metadata(&path).unwrap().blocks() == 8);
    assert_eq!(seek(File::open(&path).unwrap(), SeekFrom::Hole(0)), Ok(4096));
}

/// The kernel's `struct iocb`, on a little-endian machine.
#[repr(C)]
#[derive(Default)]
struct Request {
    data: u64,
    key_and_flags: u64,
    opcode: u16,
    priority: i16,
    descriptor: u32,
    buffer: u64,
    length: u64,
    offset: i64,
    reserved: [u64; 2],
}

/// Writes at the start of a file with `io_submit`, and waits until that is done.
fn write_asynchronously(context: libc::c_ulong, file: &File, bytes: &[u8]) {
    const PWRITE: u16 = 1;
    let request = Request {
        opcode: PWRITE,
        descriptor: file.as_raw_fd() as u32,
        buffer: bytes.as_ptr() as u64,
        length: bytes.len() as u64,
        ..Request::default()
    };
    let (requests, mut event) = ([&raw const request], [0i64; 4]);

    // SAFETY: the request and its bytes outlive the wait, and `event` is a `struct io_event`.
    let counts = unsafe {
        let submitted = libc::syscall(libc::SYS_io_submit, context, 1i64, requests.as_ptr());
        let forever = std::ptr::null::<libc::timespec>();
        let event = event.as_mut_ptr();
        (submitted, libc::syscall(libc::SYS_io_getevents, context, submitted, 1i64, event, forever))
    };
    assert_eq!((counts, event[2]), ((1, 1), bytes.len() as i64));
}

#[test]
fn a_buffered_read_sees_an_asynchronous_direct_write_that_has_ended() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let (path, length) = (pool.mnt.join("file"), 2 * MIB);
    fs::write(&path, vec![0; length]).unwrap();
    let direct = File::options().write(true).custom_flags(libc::O_DIRECT).open(&path).unwrap();
    let buffered = File::open(&path).unwrap();
    fadvise(&buffered, 0, None, Advice::Random).unwrap();

    let mut context: libc::c_ulong = 0;
    // SAFETY: the call only writes to `context`.
    assert_eq!(unsafe { libc::syscall(libc::SYS_io_setup, 1i64, &raw mut context) }, 0);

    let (mut bytes, mut found) = (MmapMut::map_anon(length).unwrap(), vec![0; length]);
    let mut stale = 0;
    for round in 1..=200 {
        bytes.fill(round);
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let offsets = (0..length).step_by(4096).rev().cycle();
                // The limit ends this thread if the writer fails.
                for offset in offsets.take(1_000_000).take_while(|_| !is_done.load(Relaxed)) {
                    buffered.read_exact_at(&mut [0], offset as u64).unwrap();
                }
            });
            write_asynchronously(context, &direct, &bytes);
            is_done.store(true, Relaxed);
        });
        buffered.read_exact_at(&mut found, 0).unwrap();
        stale += usize::from(found != bytes[..]);
    }

    // SAFETY: the context is this test's own, and has no requests under way.
    unsafe { libc::syscall(libc::SYS_io_destroy, context) };
    assert_eq!(stale, 0);
}
