//! What POSIX and Linux promise of a file's contents.

use std::fs::{self, File, FileTimes, OpenOptions};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use memmap2::MmapMut;
use rustix::fs::{
    AtFlags, CWD, FallocateFlags, FlockOperation, SeekFrom, fallocate, fcntl_lock, flock, linkat,
    seek,
};
use rustix::io::Errno;

use crate::gauges::{mib, raw, remount, small_pool};
use crate::harness::{MIB, eventually, noise, read_uncached};

fn open(path: &Path, flags: i32) -> File {
    let mut options = OpenOptions::new();
    options.read(true).write(true).custom_flags(flags);
    options.open(path).unwrap()
}

pub fn map(file: &File) -> MmapMut {
    // SAFETY: the file is this test's own, and is not shortened while it is mapped.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

#[test]
fn an_open_file_outlives_its_name_and_its_space_returns_after_a_close_or_a_crash() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let (path, bytes) = (pool.mnt.join("doomed"), noise(1, 32 * MIB));
    for crashes in [false, true] {
        let (named, nameless) = (open(&path, libc::O_CREAT), open(&pool.mnt, libc::O_TMPFILE));
        named.write_all_at(&bytes[..MIB], 0).unwrap();
        fs::remove_file(&path).unwrap();
        named.write_all_at(&bytes[MIB..], mib(1)).unwrap();
        nameless.write_all_at(&bytes, 0).unwrap();
        pool.sh("peelfs sync; peelfs compact").ok();
        assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), 0);
        for file in [&named, &nameless] {
            let link = format!("/proc/thread-self/fd/{}", file.as_raw_fd());
            assert!(read_uncached(link.as_ref()).unwrap() == bytes);
            assert_eq!(file.metadata().unwrap().nlink(), 0);
        }
        if crashes {
            pool.kill();
        }
        drop((named, nameless));
        if crashes {
            pool.mount();
        }
        eventually("their space returns", || raw(&pool) < mib(16));
    }
}

#[test]
fn a_temporary_file_can_be_given_a_name() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let (mut file, path) = (open(&pool.mnt, libc::O_TMPFILE), pool.mnt.join("named"));
    file.write_all(b"kept").unwrap();
    let link = format!("/proc/thread-self/fd/{}", file.as_raw_fd());
    linkat(CWD, link, CWD, &path, AtFlags::SYMLINK_FOLLOW).unwrap();
    file.sync_all().unwrap();
    pool.kill();
    drop(file);
    pool.mount();
    pool.sh("peelfs compact").ok();
    assert_eq!(fs::read(&path).unwrap(), b"kept");
    assert_eq!(fs::metadata(&path).unwrap().nlink(), 1);
}

#[test]
fn appenders_never_overwrite_each_other() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let path = pool.mnt.join("log");
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let mut file = open(&path, libc::O_CREAT | libc::O_APPEND);
            scope.spawn(move || (0..500).for_each(|_| file.write_all(&[writer; 777]).unwrap()));
        }
    });
    remount(&pool);
    let mut counts = [0; 4];
    for record in fs::read(path).unwrap().chunks(777) {
        assert!(record == [record[0]; 777]);
        counts[record[0] as usize] += 1;
    }
    assert_eq!(counts, [500; 4]);
}

#[test]
fn direct_buffered_and_mapped_access_see_each_other() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let (path, mut expected) = (pool.mnt.join("file"), noise(1, 3 * MIB));
    fs::write(&path, &expected).unwrap();
    let (buffered, direct) = (open(&path, 0), open(&path, libc::O_DIRECT));
    let (mut mapping, mut aligned) = (map(&buffered), MmapMut::map_anon(3 * MIB).unwrap());
    let mut rng = fastrand::Rng::with_seed(2);
    for round in 0..30 {
        let (offset, length) = (rng.usize(..256) * 4096, rng.usize(1..400) * 4096);
        let bytes = &mut aligned[..length];
        rng.fill(bytes);
        expected[offset..][..length].copy_from_slice(bytes);
        match round % 3 {
            0 => direct.write_all_at(bytes, offset as u64).unwrap(),
            1 => buffered.write_all_at(bytes, offset as u64).unwrap(),
            _ => mapping[offset..][..length].copy_from_slice(bytes),
        }
        assert!(mapping[..] == expected && fs::read(&path).unwrap() == expected);
        direct.read_exact_at(&mut aligned, 0).unwrap();
        assert!(aligned[..] == expected, "in round {round}");
    }
    // A mapping may be written after its file is closed, and need not be synced.
    drop((buffered, direct));
    mapping[5] ^= 1;
    expected[5] ^= 1;
    drop(mapping);
    remount(&pool);
    assert!(fs::read(path).unwrap() == expected);
}

#[test]
fn what_msync_acknowledged_survives_a_crash() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let (path, bytes) = (pool.mnt.join("file"), noise(1, MIB + 5));
    let file = open(&path, libc::O_CREAT);
    file.set_len(bytes.len() as u64).unwrap();
    let mut mapping = map(&file);
    mapping.copy_from_slice(&bytes);
    mapping.flush().unwrap();
    pool.kill();
    drop((mapping, file));
    pool.mount();
    assert!(fs::read(path).unwrap() == bytes);
}

#[test]
fn flock_and_fcntl_locks_exclude_others_until_the_file_is_closed() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let path = pool.mnt.join("file");
    let (holder, other) = (open(&path, libc::O_CREAT), open(&path, 0));
    flock(&holder, FlockOperation::LockShared).unwrap();
    flock(&other, FlockOperation::NonBlockingLockShared).unwrap();
    let exclusive = || flock(&other, FlockOperation::NonBlockingLockExclusive);
    assert_eq!(exclusive(), Err(Errno::WOULDBLOCK));
    // A lock of an open file conflicts with a lock of a process, even of the same one.
    let lock_a_byte = || {
        let range = libc::flock {
            l_type: libc::F_WRLCK as _,
            l_whence: libc::SEEK_SET as _,
            l_start: 7,
            l_len: 1,
            l_pid: 0,
        };
        // SAFETY: the descriptor is open, and the call only reads `range`.
        unsafe { libc::fcntl(other.as_raw_fd(), libc::F_OFD_SETLK, &range) == 0 }
    };
    fcntl_lock(&holder, FlockOperation::LockExclusive).unwrap();
    assert!(!lock_a_byte());
    drop(holder);
    assert!(lock_a_byte());
    exclusive().unwrap();
}

#[test]
fn holes_are_found_and_punched_before_and_after_a_commit() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let (path, mut expected) = (pool.mnt.join("file"), vec![0; 10 * MIB]);
    let file = open(&path, libc::O_CREAT);
    file.set_len(mib(10)).unwrap();
    expected[2 * MIB..7 * MIB].copy_from_slice(&noise(1, 5 * MIB));
    let data = &expected[2 * MIB..7 * MIB];
    file.write_all_at(data, mib(2)).unwrap();
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    for (flags, offset, length) in [
        (punch, 3 * MIB, 2 * MIB),
        (punch, 6 * MIB + 1, 10),
        (FallocateFlags::ZERO_RANGE, 6 * MIB + 99, 1000),
    ] {
        fallocate(&file, flags, offset as u64, length as u64).unwrap();
        expected[offset..][..length].fill(0);
    }
    drop(file);
    for _ in 0..2 {
        let file = open(&path, 0);
        for (from, data, hole) in [(0, 2, 0), (2, 2, 3), (3, 5, 3), (4, 5, 4)] {
            assert_eq!(seek(&file, SeekFrom::Data(mib(from))), Ok(mib(data)));
            assert_eq!(seek(&file, SeekFrom::Hole(mib(from))), Ok(mib(hole)));
        }
        assert_eq!(seek(&file, SeekFrom::Hole(mib(7) - 1)), Ok(mib(7)));
        assert_eq!(seek(&file, SeekFrom::Data(mib(7))), Err(Errno::NXIO));
        assert_eq!(seek(&file, SeekFrom::Hole(mib(10))), Err(Errno::NXIO));
        assert!((mib(3) - 4096..=mib(3)).contains(&(file.metadata().unwrap().blocks() * 512)));
        assert!(fs::read(&path).unwrap() == expected);
        drop(file);
        remount(&pool);
    }
}

#[test]
fn fallocate_extends_with_zeros_keeps_data_and_refuses_what_cannot_fit() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let path = pool.mnt.join("file");
    fs::write(&path, "data").unwrap();
    let allocate = |flags, length| fallocate(open(&path, 0), flags, 0, length);
    allocate(FallocateFlags::empty(), 5000).unwrap();
    allocate(FallocateFlags::KEEP_SIZE, mib(1)).unwrap();
    assert_eq!(allocate(FallocateFlags::empty(), 1 << 60), Err(Errno::NOSPC));
    let collapse = allocate(FallocateFlags::COLLAPSE_RANGE, 4096);
    assert_eq!(collapse, Err(Errno::OPNOTSUPP));
    remount(&pool);
    assert!(fs::read(path).unwrap() == [&b"data"[..], &[0; 4996]].concat());
}

#[test]
fn times_keep_their_nanoseconds_and_a_late_flush_leaves_them_alone() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let times = [
        SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789),
        SystemTime::UNIX_EPOCH + Duration::new(1 << 33, 999_999_999),
        SystemTime::UNIX_EPOCH - Duration::new(86_400, 1),
    ];
    let path = |number: usize| pool.mnt.join(number.to_string());
    for (number, time) in times.into_iter().enumerate() {
        let mut file = open(&path(number), libc::O_CREAT);
        file.write_all(&noise(1, 70_000)).unwrap();
        let mut mapping = map(&file);
        mapping[..9000].fill(1);
        let both = FileTimes::new().set_accessed(time).set_modified(time);
        file.set_times(both).unwrap();
        mapping.flush().unwrap();
    }
    for _ in 0..2 {
        for (number, time) in times.into_iter().enumerate() {
            let stat = fs::metadata(path(number)).unwrap();
            assert_eq!(stat.modified().unwrap(), time, "of file {number}");
            assert_eq!(stat.accessed().unwrap(), time);
        }
        remount(&pool);
    }

    let start = SystemTime::now() - Duration::from_secs(1);
    open(&path(0), 0).write_all(b"new").unwrap();
    map(&open(&path(2), 0))[0] = 2;
    remount(&pool);
    for number in [0, 2] {
        assert!(fs::metadata(path(number)).unwrap().modified().unwrap() > start);
    }
}

#[test]
fn a_late_flush_leaves_the_times_alone_although_the_file_was_opened_again() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let path = pool.mnt.join("file");
    fs::write(&path, "old").unwrap();
    let file = open(&path, 0);
    let mut mapping = map(&file);
    mapping.copy_from_slice(b"new");
    file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    drop(open(&path, 0));
    drop((mapping, file));
    remount(&pool);
    assert_eq!(fs::metadata(path).unwrap().mtime(), 0);
}
