//! Drives that take a while over every request, one at a time, to show that they work in parallel.
//!
//! Each loop device sits on a one-file FUSE filesystem that adds the delay.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fuser::{
    FileAttr, FileHandle, FopenFlags, INodeNo, LockOwner, OpenFlags, ReplyAttr, ReplyData,
    ReplyEmpty, ReplyOpen, ReplyWrite, Request, WriteFlags,
};

use crate::contenders::{Contender, Peelfs, WIDTH};
use crate::machine::{Device, MIB, drop_caches, image, median};
use crate::work::{LARGE_MIB, Work};

/// A disk that takes 4 ms to get anywhere, and then moves 200 MiB/s.
const SEEK: Duration = Duration::from_millis(4);
const BYTES_PER_SECOND: f64 = 200.0 * MIB as f64;

struct Slow {
    file: File,
    /// Where the last request ended; one that begins elsewhere needs a seek.
    head: AtomicU64,
    /// Microseconds spent on requests, by all drives.
    busy: Arc<AtomicU64>,
}

impl Slow {
    fn delay(&self, offset: u64, len: usize) {
        let began = Instant::now();
        let seeks = u32::from(self.head.swap(offset + len as u64, Relaxed) != offset);
        std::thread::sleep(SEEK * seeks + Duration::from_secs_f64(len as f64 / BYTES_PER_SECOND));
        self.busy.fetch_add(began.elapsed().as_micros() as u64, Relaxed);
    }
}

impl fuser::Filesystem for Slow {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attr = FileAttr::try_from(&self.file.metadata().unwrap()).unwrap();
        reply.attr(&Duration::from_secs(3600), &FileAttr { ino, ..attr });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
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
        let mut bytes = vec![0; size as usize];
        self.file.read_exact_at(&mut bytes, offset).unwrap();
        self.delay(offset, bytes.len());
        reply.data(&bytes);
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
        self.file.write_all_at(bytes, offset).unwrap();
        self.delay(offset, bytes.len());
        reply.written(bytes.len() as u32);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }
}

pub fn run(scratch: &Path) {
    let busy = Arc::new(AtomicU64::new(0));
    let (mut sessions, mut devices) = (Vec::new(), Vec::new());
    for number in 0..WIDTH {
        let path = scratch.join(format!("image{number}"));
        image(&path, 1024);
        let file = File::options().read(true).write(true).open(&path).unwrap();
        let slow = Slow { file, head: AtomicU64::new(0), busy: busy.clone() };
        sessions.push(fuser::Session::new(slow, &path, &fuser::Config::default()).unwrap().spawn());
        devices.push(Device::attach(path));
    }
    let (work, pool) = (Work::new(scratch), Peelfs::format(scratch, &devices));
    std::fs::create_dir_all(&work.mount).unwrap();
    println!("| work | MiB/s | drives busy at once, of {WIDTH} |\n|---|--:|--:|");
    for (label, job) in [("write", Work::write as fn(&Work) -> f64), ("read", Work::read)] {
        let round = |_| {
            drop_caches();
            pool.mount(&devices);
            let before = busy.load(Relaxed);
            let rate = job(&work);
            let seconds = (busy.load(Relaxed) - before) as f64 / 1e6;
            pool.unmount();
            (rate, seconds / (LARGE_MIB as f64 / rate))
        };
        let (rates, at_once) = (0..3).map(round).unzip();
        println!("| {label} {LARGE_MIB} MiB | {:.0} | {:.1} |", median(rates), median(at_once));
    }
    drop((devices, sessions));
}
