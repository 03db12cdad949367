//! fuser's trait. Each request gets a span, and goes to its handler.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, INodeNo, InitFlags, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow, WriteFlags,
};
use tracing::{Span, field};

use super::contents::Contents;
use super::directories::Directories;
use super::dirsync::DirSync;
use super::inquiries::Inquiries;
use super::metadata::Metadata;
use super::names::{Names, new_file};
use super::privileges::Caller;
use super::reply::{Reply, Result};
use crate::drive::Buffer;
use crate::fs::{Fs, NewFile, SetAttr};
use crate::fuse::convert;
use crate::fuse::inodes::Inodes;
use crate::fuse::inquiry::Respondent;
use crate::fuse::options::Options;
use crate::fuse::relay::Relay;
use crate::fuse::workers::Workers;
use crate::printable::word;

/// The features that the kernel is asked for. Two are left out on purpose.
///
/// With the writeback cache, a full pool would be noticed only after `write` had succeeded. With
/// `FUSE_ASYNC_DIO`, the kernel keeps stale pages that were read while a direct write was under way.
const WANTED: InitFlags = InitFlags::FUSE_DO_READDIRPLUS
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);

/// The span of a request: its operation, the kernel's id for it, its inode, and any further fields.
/// Unless the log's level is debug, no span is made and no field is evaluated.
macro_rules! span {
    ($operation:literal, $request:ident, $ino:ident $(, $($fields:tt)+)?) => {
        tracing::debug_span!(
            $operation,
            id = $request.unique().0,
            $ino = $ino.0,
            result = field::Empty,
            $($($fields)+)?
        )
    };
}

/// Answers the kernel's requests, on several threads at once. It has no state but its handlers'.
pub struct Dispatcher {
    handlers: Arc<Handlers>,
    relay: Arc<Relay>,
    workers: Arc<Workers>,
}

struct Handlers {
    names: Names,
    metadata: Metadata,
    contents: Contents,
    directories: Directories,
    inquiries: Inquiries,
}

impl Dispatcher {
    pub fn new(
        fs: Arc<Fs>,
        inodes: Arc<Inodes>,
        options: &Options,
        respondent: Respondent,
        relay: Arc<Relay>,
        workers: Arc<Workers>,
    ) -> Dispatcher {
        let dirsync = Arc::new(DirSync::new(fs.clone(), inodes.clone(), options.syncs_metadata()));
        let handlers = Handlers {
            names: Names::new(fs.clone(), inodes.clone(), dirsync.clone()),
            metadata: Metadata::new(fs.clone(), inodes.clone(), dirsync),
            contents: Contents::new(fs.clone(), inodes.clone()),
            directories: Directories::new(fs, inodes),
            inquiries: Inquiries::new(respondent),
        };
        Dispatcher { handlers: Arc::new(handlers), relay, workers }
    }

    /// Answers a request that never waits for a drive.
    fn serve_at_once<R: Reply>(
        &self,
        span: Span,
        reply: R,
        work: impl FnOnce(&Handlers) -> Result<R::Value>,
    ) {
        answer(span, reply, |_| work(&self.handlers));
        self.relay.pause();
    }

    /// Has a request answered that may wait for a drive. It may move to another thread, so `work`
    /// owns its arguments.
    fn serve<R: Reply>(
        &self,
        span: Span,
        reply: R,
        work: impl FnOnce(&Handlers) -> Result<R::Value> + Send + 'static,
    ) {
        self.run(|handlers| _ = answer(span, reply, |_| work(handlers)));
    }

    /// Runs a job here or on a worker, and returns when this thread should fetch the next request.
    fn run(&self, job: impl FnOnce(&Handlers) + Send + 'static) {
        let handlers = self.handlers.clone();
        self.workers.run(move || job(&handlers));
        self.relay.pause();
    }
}

/// Does `work` in the span and sends its result. Returns whether it succeeded.
///
/// The span ends with the reply, so its duration is how long the daemon kept the caller waiting.
fn answer<R: Reply>(
    span: Span,
    mut reply: R,
    work: impl FnOnce(&mut R) -> Result<R::Value>,
) -> bool {
    let span = span.entered();
    let result = work(&mut reply);

    match &result {
        Ok(_) => span.record("result", field::display("ok")),
        Err(errno) => span.record("result", field::display(nix::Error::from_raw(errno.code()))),
    };
    let is_ok = result.is_ok();
    reply.send(result);
    is_ok
}

// With one argument to a line, as rustfmt would have it, the signatures would hide the calls.
#[rustfmt::skip]
impl fuser::Filesystem for Dispatcher {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let accepted = config.add_capabilities(WANTED & config.capabilities()).is_ok()
            && config.set_max_write(1 << 20).is_ok()
            && config.set_max_background(64).is_ok();
        accepted.then_some(()).ok_or_else(|| std::io::Error::other("FUSE refused the settings"))
    }

    // Names.

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let span = span!("lookup", request, parent, name = %word(name));
        let name = name.to_owned();
        self.serve(span, reply, move |h| h.names.lookup(parent, &name));
    }

    fn forget(&self, request: &Request, ino: INodeNo, lookups: u64) {
        // There is no reply, and no pause either, since this may be one of a batch.
        let _span = span!("forget", request, ino, lookups).entered();
        self.handlers.names.forget(ino, lookups, &self.workers);
    }

    fn mknod(&self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32,
             rdev: u32, owner: Owner, reply: ReplyEntry) {
        let span = span!("mknod", request, parent, name = %word(name));
        let (name, new) = (name.to_owned(), NewFile { rdev, ..new_file(mode, umask, owner) });
        self.serve(span, reply, move |h| h.names.make(parent, &name, &new));
    }

    fn mkdir(&self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32,
             owner: Owner, reply: ReplyEntry) {
        let span = span!("mkdir", request, parent, name = %word(name));
        let (name, new) = (name.to_owned(), new_file(libc::S_IFDIR | mode, umask, owner));
        self.serve(span, reply, move |h| h.names.make(parent, &name, &new));
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path,
               owner: Owner, reply: ReplyEntry) {
        let span = span!("symlink", request, parent, name = %word(name));
        let (name, target) = (name.to_owned(), target.as_os_str().as_bytes().to_vec());
        let new = new_file(libc::S_IFLNK | 0o777, 0, owner);
        self.serve(span, reply, move |h| {
            h.names.make(parent, &name, &NewFile { target: &target, ..new })
        });
    }

    fn create(&self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32,
              flags: i32, _: bool, owner: Owner, reply: ReplyCreate) {
        let span = span!("create", request, parent, name = %word(name));
        let name = name.to_owned();
        self.serve(span, reply, move |h| {
            let file = h.names.make(parent, &name, &new_file(mode, umask, owner))?;
            Ok(h.contents.open_new(file, flags))
        });
    }

    fn tmpfile(&self, request: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32,
               _: bool, owner: Owner, reply: ReplyCreate) {
        self.serve(span!("tmpfile", request, parent), reply, move |h| {
            let file = h.names.make_unnamed(parent, &new_file(mode, umask, owner))?;
            Ok(h.contents.open_new(file, flags))
        });
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr,
            reply: ReplyEntry) {
        let span = span!("link", request, ino, parent = parent.0, name = %word(name));
        let name = name.to_owned();
        self.serve(span, reply, move |h| h.names.link(ino, parent, &name));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let span = span!("unlink", request, parent, name = %word(name));
        let name = name.to_owned();
        self.serve(span, reply, move |h| h.names.unlink(parent, &name));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let span = span!("rmdir", request, parent, name = %word(name));
        let name = name.to_owned();
        self.serve(span, reply, move |h| h.names.rmdir(parent, &name));
    }

    fn rename(&self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo,
              new_name: &OsStr, flags: RenameFlags, owner: Option<Owner>, reply: ReplyEmpty) {
        let span = span!("rename", request, parent, name = %word(name),
                         new_parent = new_parent.0, new_name = %word(new_name));
        let (from, to) = (name.to_owned(), new_name.to_owned());
        self.serve(span, reply, move |h| {
            h.names.rename((parent, &from), (new_parent, &to), flags, owner)
        });
    }

    // Metadata.

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(span!("getattr", request, ino), reply, move |h| h.metadata.get(ino));
    }

    fn statx(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask,
             reply: ReplyStatx) {
        self.serve(span!("statx", request, ino), reply, move |h| h.metadata.get(ino));
    }

    fn setattr(&self, request: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>,
               gid: Option<u32>, size: Option<u64>, atime: Option<TimeOrNow>,
               mtime: Option<TimeOrNow>, _: Option<SystemTime>, _: Option<FileHandle>,
               _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
               _: Option<BsdFileFlags>, clear_suid: bool, reply: ReplyAttr) {
        let span = span!("setattr", request, ino, size);
        let (atime, mtime) = (atime.map(convert::time), mtime.map(convert::time));
        let set = SetAttr { mode, uid, gid, size, atime, mtime, clear: 0 };
        let caller = Caller::of(request);
        self.serve(span, reply, move |h| h.metadata.set(caller, ino, set, clear_suid));
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(span!("readlink", request, ino), reply, move |h| h.metadata.readlink(ino));
    }

    fn setxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32,
                _: u32, reply: ReplyEmpty) {
        let span = span!("setxattr", request, ino, name = %word(name), len = value.len());
        let (caller, name, value) = (Caller::of(request), name.to_owned(), value.to_vec());
        self.serve(span, reply, move |h| h.metadata.set_xattr(caller, ino, &name, &value, flags));
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, capacity: u32,
                reply: ReplyXattr) {
        let span = span!("getxattr", request, ino, name = %word(name));
        let name = name.to_owned();
        self.serve(span, reply, move |h| h.metadata.get_xattr(ino, &name, capacity));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, capacity: u32, reply: ReplyXattr) {
        let (span, caller) = (span!("listxattr", request, ino), Caller::of(request));
        self.serve(span, reply, move |h| h.metadata.list_xattrs(caller, ino, capacity));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let span = span!("removexattr", request, ino, name = %word(name));
        let name = name.to_owned();
        self.serve(span, reply, move |h| h.metadata.remove_xattr(ino, &name));
    }

    // Contents.

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let span = span!("open", request, ino);
        self.serve_at_once(span, reply, |h| h.contents.open(ino, flags));
    }

    fn release(&self, request: &Request, ino: INodeNo, handle: FileHandle, _: OpenFlags,
               _: Option<LockOwner>, _: bool, reply: ReplyEmpty) {
        let span = span!("release", request, ino);
        self.serve_at_once(span, reply, |h| h.contents.release(ino, handle));
    }

    fn read(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u32,
            _: OpenFlags, _: Option<LockOwner>, reply: ReplyData) {
        let span = span!("read", request, ino, offset, len);
        self.serve(span, reply, move |h| h.contents.read(ino, offset, len));
    }

    fn write(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, data: &[u8],
             flags: WriteFlags, _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite) {
        let span = span!("write", request, ino, offset, len = data.len());
        let (id, data) = (request.unique().0, Buffer::join(&[data], data.len()));
        self.run(move |h| {
            if answer(span, reply, |_| h.contents.write(ino, offset, &data, flags)) {
                let _span = tracing::debug_span!("write_behind", id, ino = ino.0).entered();
                h.contents.write_behind(ino);
            }
        });
    }

    fn fallocate(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u64,
                 mode: i32, reply: ReplyEmpty) {
        let span = span!("fallocate", request, ino, offset, len, mode);
        self.serve(span, reply, move |h| h.contents.allocate(ino, offset, len, mode));
    }

    fn lseek(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32,
             reply: ReplyLseek) {
        let span = span!("lseek", request, ino, offset, whence);
        self.serve(span, reply, move |h| h.contents.seek(ino, offset, whence));
    }

    fn copy_file_range(&self, request: &Request, from: INodeNo, _: FileHandle, from_offset: u64,
                       to: INodeNo, _: FileHandle, to_offset: u64, len: u64,
                       _: CopyFileRangeFlags, reply: ReplyWrite) {
        let span = span!("copy_file_range", request, from, from_offset, to = to.0, to_offset, len);
        let (source, target) = ((from, from_offset), (to, to_offset));
        self.serve(span, reply, move |h| h.contents.copy_range(source, target, len));
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(span!("fsync", request, ino), reply, move |h| h.contents.sync());
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(span!("fsyncdir", request, ino), reply, move |h| h.contents.sync());
    }

    fn syncfs(&self, request: &Request, ino: INodeNo, reply: ReplyEmpty) {
        self.serve(span!("syncfs", request, ino), reply, move |h| h.contents.sync());
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let span = span!("statfs", request, ino);
        self.serve_at_once(span, reply, |h| Ok(h.contents.usage()));
    }

    // Directories.

    fn opendir(&self, request: &Request, ino: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let span = span!("opendir", request, ino);
        self.serve_at_once(span, reply, |h| Ok(h.directories.open(flags)));
    }

    fn releasedir(&self, request: &Request, ino: INodeNo, handle: FileHandle, _: OpenFlags,
                  reply: ReplyEmpty) {
        let span = span!("releasedir", request, ino);
        self.serve_at_once(span, reply, |h| {
            h.inquiries.release(handle);
            h.directories.release(handle)
        });
    }

    fn ioctl(&self, request: &Request, ino: INodeNo, handle: FileHandle, flags: IoctlFlags,
             number: u32, _: &[u8], _: u32, reply: ReplyIoctl) {
        let span = span!("ioctl", request, ino, number);
        self.serve(span, reply, move |h| h.inquiries.next_piece(handle, flags, number));
    }

    fn readdir(&self, request: &Request, ino: INodeNo, handle: FileHandle, after: u64,
               reply: ReplyDirectory) {
        let span = span!("readdir", request, ino, after);
        self.run(move |h| {
            answer(span, reply, |reply| h.directories.read(ino, handle, after, reply));
        });
    }

    fn readdirplus(&self, request: &Request, ino: INodeNo, handle: FileHandle, after: u64,
                   reply: ReplyDirectoryPlus) {
        let span = span!("readdirplus", request, ino, after);
        self.run(move |h| {
            answer(span, reply, |reply| h.directories.read_plus(ino, handle, after, reply));
        });
    }
}
