//! A modelled disk, as a FUSE filesystem of one file for a loop device to sit on.
//!
//! The loop device passes on one request at a time, in the order in which they came.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{
    FileAttr, FileHandle, FopenFlags, INodeNo, LockOwner, OpenFlags, ReplyAttr, ReplyData,
    ReplyEmpty, ReplyOpen, ReplyWrite, Request, WriteFlags,
};
use parking_lot::Mutex;

use super::arm::Arm;
use super::platter::{Platter, SpareChunks};

/// Large enough that peelfs gives its column files and its ballast the sizes that they have on a
/// real disk.
const DISK_BYTES: u64 = 64 << 30;

/// A handle to a disk. Its clones are the same disk.
#[derive(Clone)]
pub struct Disk {
    attr: FileAttr,
    made: Instant,
    platter: Arc<Mutex<Platter>>,
    /// There is none while the model is switched off, and requests are answered at once.
    arm: Arc<Mutex<Option<Arm>>>,
}

impl Disk {
    /// `covered` describes the file that the disk will be mounted on.
    pub fn new(covered: &std::fs::Metadata, spare: Arc<SpareChunks>) -> Self {
        let attr = FileAttr::try_from(covered).unwrap();
        Self {
            attr: FileAttr { ino: INodeNo::ROOT, size: DISK_BYTES, ..attr },
            made: Instant::now(),
            platter: Arc::new(Mutex::new(Platter::new(spare))),
            arm: Arc::default(),
        }
    }

    pub fn switch(&self, on: bool) {
        *self.arm.lock() = on.then(Arm::default);
    }

    pub fn spin_down(&self) {
        self.arm.lock().iter_mut().for_each(Arm::spin_down);
    }

    pub fn wipe(&self) {
        self.platter.lock().wipe();
    }

    /// Gives the arm a request that arrives now, and returns when it is to be answered.
    fn schedule(&self, request: impl FnOnce(&mut Arm, Duration) -> Duration) -> Instant {
        let now = self.made.elapsed();
        self.made + self.arm.lock().as_mut().map_or(now, |arm| request(arm, now))
    }
}

fn sleep_until(due: Instant) {
    std::thread::sleep(due.saturating_duration_since(Instant::now()));
}

// With one argument to a line, as rustfmt would have it, the signatures would hide the calls.
#[rustfmt::skip]
impl fuser::Filesystem for Disk {
    fn getattr(&self, _: &Request, _: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::from_secs(3600), &self.attr);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(&self, _: &Request, _: INodeNo, _: FileHandle, offset: u64, len: u32, _: OpenFlags,
            _: Option<LockOwner>, reply: ReplyData) {
        let due = self.schedule(|arm, now| arm.read(now, offset, len.into()));
        let mut platter = self.platter.lock();
        let bytes = platter.read(offset as usize, len as usize);
        sleep_until(due);
        reply.data(bytes);
    }

    fn write(&self, _: &Request, _: INodeNo, _: FileHandle, offset: u64, bytes: &[u8],
             _: WriteFlags, _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite) {
        let due = self.schedule(|arm, now| arm.write(now, offset, bytes.len() as u64));
        self.platter.lock().write(offset as usize, bytes);
        sleep_until(due);
        reply.written(bytes.len() as u32);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        sleep_until(self.schedule(Arm::flush));
        reply.ok();
    }
}
