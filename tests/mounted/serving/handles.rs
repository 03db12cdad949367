//! File handles, by which an NFS server opens files.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::SystemTime;

use crate::gauges::{remount, small_pool};
use crate::harness::{Directory, Pool};

/// The kernel's `struct file_handle`.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(pool: &Pool, name: &str) -> Handle {
        let path = CString::new(pool.mnt.join(name).as_os_str().as_bytes()).unwrap();
        let (mut handle, mut mount) = (Handle { len: 128, kind: 0, bytes: [0; 128] }, 0i32);
        let (call, here) = (libc::SYS_name_to_handle_at, libc::AT_FDCWD);
        // SAFETY: the path ends with a zero byte, and the handle has the room that it says it has.
        let result =
            unsafe { libc::syscall(call, here, path.as_ptr(), &mut handle, &mut mount, 0) };
        assert_eq!(result, 0, "{name}: {}", io::Error::last_os_error());
        handle
    }

    fn open(&self, pool: &Pool) -> io::Result<File> {
        let (mount, flags) = (File::open(&pool.mnt)?, libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: the kernel only reads the handle, which it wrote itself.
        match unsafe { libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), self, flags) }
        {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new, and nothing else owns it.
            fd => Ok(unsafe { File::from_raw_fd(fd as i32) }),
        }
    }

    #[track_caller]
    fn read(&self, pool: &Pool) -> String {
        let mut text = String::new();
        self.open(pool).unwrap().read_to_string(&mut text).unwrap();
        text
    }

    /// Where the kernel has found that a directory is.
    #[track_caller]
    fn path(&self, pool: &Pool) -> PathBuf {
        let dir = self.open(pool).unwrap();
        fs::read_link(format!("/proc/thread-self/fd/{}", dir.as_raw_fd())).unwrap()
    }

    fn is_stale(&self, pool: &Pool) -> bool {
        self.open(pool).is_err_and(|error| error.raw_os_error() == Some(libc::ESTALE))
    }
}

/// A remount drops the unused names and inodes of this mount alone, and so disturbs no other test.
fn drop_caches(pool: &Pool) {
    pool.sh("peelfs mount -o remount mnt").ok();
}

fn crash(pool: &Pool) {
    pool.kill();
    pool.mount();
}

#[test]
fn handles_outlast_renames_dropped_caches_remounts_and_crashes() {
    let sandbox = sandbox!(Root);
    let pool = small_pool(&sandbox);
    pool.sh("mkdir -p mnt/a/b; echo old >mnt/a/b/file; peelfs snapshot create then
             echo new >mnt/a/b/file")
        .ok();
    let names =
        ["a/b/file", "a/b", ".peelfs/snapshots/then/a/b/file", ".peelfs/snapshots/then/a/b"];
    let [file, dir, old_file, old_dir] = names.map(|name| Handle::of(&pool, name));
    pool.sh("mv mnt/a mnt/moved; peelfs sync").ok();

    for disturb in [drop_caches, remount, crash] {
        disturb(&pool);
        assert_eq!((&*file.read(&pool), &*old_file.read(&pool)), ("new\n", "old\n"));
        assert_eq!(dir.path(&pool), pool.mnt.join("moved/b"));
        assert_eq!(old_dir.path(&pool), pool.mnt.join(names[3]));
        assert_eq!(pool.sh("ls -A mnt").ok(), "moved\n");
    }

    pool.sh("rm -r mnt/moved; peelfs snapshot delete then").ok();
    for disturb in [drop_caches, remount] {
        disturb(&pool);
        assert!([&file, &dir, &old_file, &old_dir].iter().all(|handle| handle.is_stale(&pool)));
    }
}

#[test]
fn the_handle_of_a_file_that_a_crash_undid_does_not_open_the_next_file_of_its_number() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(3, Directory, "");
    let number = |name| fs::metadata(pool.mnt.join(name)).unwrap().ino();

    // Putting the drives back as they were is a crash before the first commit, with no race.
    pool.sh("mkdir before; cp -a --sparse=always d? before; peelfs mount mnt; echo lost >mnt/lost")
        .ok();
    let (handle, lost_number) = (Handle::of(&pool, "lost"), number("lost"));
    pool.kill();
    pool.sh("rm -r d?; mv before/d? .; peelfs mount mnt; echo secret >mnt/other").ok();

    assert_eq!(number("other"), lost_number);
    assert!(handle.is_stale(&pool));
    remount(&pool);
    assert!(handle.is_stale(&pool));
    assert_eq!(Handle::of(&pool, "other").read(&pool), "secret\n");
}

#[test]
fn a_handle_does_not_lead_into_snapshots_that_the_config_hides() {
    let sandbox = sandbox!(Root);
    let pool = small_pool(&sandbox);
    pool.sh("echo old >mnt/file; peelfs snapshot create then").ok();
    let handle = Handle::of(&pool, ".peelfs/snapshots/then/file");

    pool.sh("printf '[snapshots]\\nbrowse = false\\n' >>peelfs.toml").ok();
    remount(&pool);
    assert!(handle.is_stale(&pool));
}

#[test]
fn a_birth_time_stays_as_it_was() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let before = SystemTime::now();
    fs::write(pool.mnt.join("file"), "").unwrap();
    let after = SystemTime::now();

    pool.sh("touch -d 2001-01-01 mnt/file; mv mnt/file mnt/moved").ok();
    remount(&pool);
    let born = fs::metadata(pool.mnt.join("moved")).unwrap().created();
    // Linux asks a FUSE daemon for birth times from version 6.6 on.
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> =
        release.split(['.', '-']).map_while(|it| it.trim().parse().ok()).collect();
    match version >= vec![6, 6] {
        true => assert!((before..=after).contains(&born.unwrap())),
        false => assert_eq!(born.unwrap_err().kind(), io::ErrorKind::Unsupported),
    }
}
