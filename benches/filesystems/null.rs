//! A FUSE filesystem that stores nothing, to show what FUSE itself costs.
//!
//! It keeps names and attributes in memory, drops what is written, and reads as zeros. Its settings
//! are those of `src/fuse`, so that the kernel sends both the same requests.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BackgroundSession, BsdFileFlags, Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, MountOption, OpenFlags, Owner, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite,
    ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use parking_lot::Mutex;

const THREADS: usize = 8;
const TTL: Duration = Duration::from_secs(3600);
const GENERATION: Generation = Generation(0);
const OPEN: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);
const WANTED: InitFlags = InitFlags::FUSE_DO_READDIRPLUS
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);

struct Inode {
    attr: FileAttr,
    by_name: HashMap<OsString, INodeNo>,
    /// An entry's inode number is also its place in listings.
    by_number: BTreeMap<u64, OsString>,
}

/// Every inode that was ever made, in the order of their numbers, which begin at 1.
struct Inodes(Vec<Inode>);

impl Inodes {
    fn get(&mut self, ino: INodeNo) -> &mut Inode {
        &mut self.0[ino.0 as usize - 1]
    }

    fn add(&mut self, attr: FileAttr) -> FileAttr {
        let attr = FileAttr { ino: INodeNo(self.0.len() as u64 + 1), size: 0, ..attr };
        self.0.push(Inode { attr, by_name: HashMap::new(), by_number: BTreeMap::new() });
        attr
    }

    fn make(&mut self, parent: INodeNo, name: &OsStr, kind: FileType, mode: u32) -> FileAttr {
        let like = self.get(parent).attr;
        let attr = self.add(FileAttr { kind, perm: mode as u16 & 0o7777, nlink: 1, ..like });
        self.get(parent).by_name.insert(name.to_owned(), attr.ino);
        self.get(parent).by_number.insert(attr.ino.0, name.to_owned());
        attr
    }

    fn remove(&mut self, parent: INodeNo, name: &OsStr) {
        let parent = self.get(parent);
        if let Some(ino) = parent.by_name.remove(name) {
            parent.by_number.remove(&ino.0);
        }
    }
}

/// A handle to the filesystem, which outlasts its mounts. Its clones are the same filesystem.
#[derive(Clone)]
pub struct Null {
    inodes: Arc<Mutex<Inodes>>,
}

impl Null {
    /// The root takes its attributes from this folder.
    pub fn new(folder: &Path) -> Self {
        let mut inodes = Inodes(Vec::new());
        inodes.add(FileAttr::try_from(&folder.metadata().unwrap()).unwrap());
        Self { inodes: Arc::new(Mutex::new(inodes)) }
    }

    pub fn mount(&self, folder: &Path) -> BackgroundSession {
        let mut config = fuser::Config::default();
        config.n_threads = Some(THREADS);
        config.mount_options = vec![MountOption::DefaultPermissions, MountOption::NoAtime];
        fuser::Session::new(self.clone(), folder, &config).unwrap().spawn().unwrap()
    }

    fn attr(&self, ino: INodeNo) -> FileAttr {
        self.inodes.lock().get(ino).attr
    }
}

// With one argument to a line, as rustfmt would have it, the signatures would hide the calls.
#[rustfmt::skip]
impl fuser::Filesystem for Null {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        config.add_capabilities(WANTED & config.capabilities()).unwrap();
        config.set_max_write(1 << 20).unwrap();
        config.set_max_background(64).unwrap();
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.inodes.lock().get(parent).by_name.get(name).copied();
        match found {
            Some(ino) => reply.entry(&TTL, &self.attr(ino), GENERATION),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: Owner,
             reply: ReplyEntry) {
        let attr = self.inodes.lock().make(parent, name, FileType::Directory, mode & !umask);
        reply.entry(&TTL, &attr, GENERATION);
    }

    fn create(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: i32,
              _: bool, _: Owner, reply: ReplyCreate) {
        let attr = self.inodes.lock().make(parent, name, FileType::RegularFile, mode & !umask);
        reply.created(&TTL, &attr, GENERATION, FileHandle(0), OPEN);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.inodes.lock().remove(parent, name);
        reply.ok();
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, parent, name, reply);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &self.attr(ino));
    }

    fn setattr(&self, _: &Request, ino: INodeNo, _: Option<u32>, _: Option<u32>, _: Option<u32>,
               _: Option<u64>, _: Option<TimeOrNow>, _: Option<TimeOrNow>, _: Option<SystemTime>,
               _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>,
               _: Option<SystemTime>, _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr) {
        reply.attr(&TTL, &self.attr(ino));
    }

    fn getxattr(&self, _: &Request, _: INodeNo, _: &OsStr, _: u32, reply: ReplyXattr) {
        reply.error(Errno::ENODATA);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), OPEN);
    }

    fn release(&self, _: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, _: Option<LockOwner>,
               _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn read(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u32, _: OpenFlags,
            _: Option<LockOwner>, reply: ReplyData) {
        let len = self.attr(ino).size.saturating_sub(offset).min(len.into());
        reply.data(&vec![0; len as usize]);
    }

    fn write(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, bytes: &[u8],
             _: WriteFlags, _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite) {
        let mut inodes = self.inodes.lock();
        let attr = &mut inodes.get(ino).attr;
        attr.size = attr.size.max(offset + bytes.len() as u64);
        attr.blocks = attr.size.div_ceil(512);
        drop(inodes);
        reply.written(bytes.len() as u32);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::empty());
    }

    fn releasedir(&self, _: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        reply.ok();
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, _: FileHandle, after: u64,
                   mut reply: ReplyDirectoryPlus) {
        let inodes = self.inodes.lock();
        for (&number, name) in inodes.0[ino.0 as usize - 1].by_number.range(after + 1..) {
            let attr = &inodes.0[number as usize - 1].attr;
            let is_full = reply.add(attr.ino, number, name, &TTL, attr, GENERATION);
            if is_full {
                break;
            }
        }
        drop(inodes);
        reply.ok();
    }
}
