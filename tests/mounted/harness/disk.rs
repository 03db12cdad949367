//! A disk that has bad sectors, or spins down: an image file that the test serves by FUSE, to put a loop device on.
//!
//! Like a real disk it does one request at a time, so a slow sector holds up all the others.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, Request,
    Session, WriteFlags,
};
use parking_lot::Mutex;

/// The name of the served file.
pub const FILE: &str = "disk";
const FILE_INODE: INodeNo = INodeNo(2);
const SECTOR: u64 = 512;
const CACHE_TIME: Duration = Duration::from_secs(3600);

/// The controls of a served disk.
#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<Faults>>);

#[derive(Default)]
struct Faults {
    /// For the offset of each bad sector, how long a read of it takes to fail.
    bad: BTreeMap<u64, Duration>,
    failures: usize,
    time_per_mib: Duration,
    /// While it is asleep, how long it will take to spin up.
    spin_up: Option<Duration>,
}

impl Disk {
    /// Serves `image` as [`FILE`] in `folder`, until the sandbox unmounts that.
    pub(super) fn serve(image: &Path, folder: &Path) -> Disk {
        let disk = Disk::default();
        let (controls, image, folder) = (disk.clone(), image.to_owned(), folder.to_owned());
        let (mounted, is_mounted) = mpsc::channel();

        thread::spawn(move || {
            // If the tests are killed, a thread that waits for this disk cannot end until the FUSE
            // device is closed. So that descriptor must not be in such a thread's table.
            // SAFETY: this thread uses only descriptors that it opens after this.
            unsafe { libc::unshare(libc::CLONE_FILES) };

            let image = File::options().read(true).write(true).open(image).unwrap();
            let server = Server { image, disk: controls };
            let session = Session::new(server, folder, &fuser::Config::default()).unwrap();
            mounted.send(()).unwrap();
            // The forced unmount at the end may show as an error.
            let _ = session.run();
        });

        is_mounted.recv().expect("the disk could not be mounted");
        disk
    }

    /// Makes reads of the sector at `offset` give `EIO` after `delay`, until it is written.
    pub(super) fn spoil(&self, offset: u64, delay: Duration) {
        self.0.lock().bad.insert(offset, delay);
    }

    /// Makes all sectors good again, with what they held before.
    pub fn repair(&self) {
        self.0.lock().bad.clear();
    }

    /// How many bad sectors have not been written since.
    pub fn bad_sectors(&self) -> usize {
        self.0.lock().bad.len()
    }

    /// How many reads have run into a bad sector.
    pub fn failures(&self) -> usize {
        self.0.lock().failures
    }

    /// Puts it to sleep. The next request waits for `spin_up`.
    pub fn spin_down(&self, spin_up: Duration) {
        self.0.lock().spin_up = Some(spin_up);
    }

    pub fn is_asleep(&self) -> bool {
        self.0.lock().spin_up.is_some()
    }

    fn wake(&self) {
        let spin_up = self.0.lock().spin_up.take();
        thread::sleep(spin_up.unwrap_or_default());
    }

    /// Makes all reads slow, or with zero, fast again.
    pub fn throttle(&self, time_per_mib: Duration) {
        self.0.lock().time_per_mib = time_per_mib;
    }
}

struct Server {
    image: File,
    disk: Disk,
}

impl Server {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        FileAttr {
            ino,
            size: self.image.metadata().unwrap().len(),
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if ino == FILE_INODE { FileType::RegularFile } else { FileType::Directory },
            perm: 0o700,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        }
    }
}

impl Filesystem for Server {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == FILE {
            reply.entry(&CACHE_TIME, &self.attributes(FILE_INODE), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&CACHE_TIME, &self.attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // The page cache would go on serving a sector that has gone bad.
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.disk.wake();
        let mut faults = self.disk.0.lock();
        let bad = faults.bad.range(offset..offset + u64::from(size)).next().map(|bad| *bad.1);
        faults.failures += usize::from(bad.is_some());
        let delay = bad.unwrap_or(faults.time_per_mib * size / (1 << 20));
        drop(faults);
        thread::sleep(delay);

        let mut bytes = vec![0; size as usize];
        match self.image.read_at(&mut bytes, offset) {
            Ok(count) if bad.is_none() => reply.data(&bytes[..count]),
            _ => reply.error(Errno::EIO),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.disk.wake();
        let end = offset + bytes.len() as u64;
        self.disk.0.lock().bad.retain(|&sector, _| sector < offset || sector + SECTOR > end);

        match self.image.write_all_at(bytes, offset) {
            Ok(()) => reply.written(bytes.len() as u32),
            Err(_) => reply.error(Errno::EIO),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.disk.wake();
        reply.ok();
    }
}
