//! Each request as one call on the filesystem.
//!
//! The kernel checks permissions and keeps locks. Nothing changes the filesystem behind its back,
//! so it may cache for as long as it likes. Its writeback cache is off, since with it a full pool
//! would be noticed only after `write` had succeeded. `FUSE_ASYNC_DIO` is off too: with it, the
//! kernel keeps pages that were read while a direct write was under way, and they are stale.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileAttr, FileHandle, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::convert::{self, errno};
use super::inodes::{Description, Inodes};
use super::listings::Listings;
use super::privileges;
use super::relay::Relay;
use crate::fs::{
    Allocate, Attr, Entry, Error, Fs, Ino, NAME_MAX, NewFile, Rename, Result, SetAttr, SetXattr,
    Writer,
};

const GENERATION: Generation = Generation(0);
const OPEN: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);
const BLOCK: u32 = 4096;
/// The least bytes that an entry takes in a listing: without attributes, and with.
const ENTRY_BYTES: (usize, usize) = (32, 160);

const WANTED: InitFlags = InitFlags::FUSE_DO_READDIRPLUS
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);

pub struct Requests {
    pub fs: Arc<Fs>,
    pub inodes: Arc<Inodes>,
    pub listings: Listings,
    pub relay: Arc<Relay>,
}

/// Sends the error, or what `$then` makes of the value. It is the last thing that a request does.
macro_rules! answer {
    ($self:ident, $reply:ident, $result:expr, $value:pat => $then:expr) => {{
        match $result {
            Ok($value) => $then,
            Err(error) => $reply.error(errno(error)),
        }
        $self.relay.pause();
    }};
    ($self:ident, $reply:ident, $result:expr) => {
        answer!($self, $reply, $result, () => $reply.ok())
    };
}

fn new_file(mode: u32, umask: u32, owner: Owner) -> NewFile<'static> {
    NewFile { umask, ..NewFile::new(mode, (owner.uid, owner.gid)) }
}

fn sized(reply: ReplyXattr, room: u32, bytes: &[u8]) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

impl Requests {
    /// The kernel counts every file that it is told of by name, and forgets it as often.
    fn held(&self, file: &Attr) -> Description {
        self.fs.hold(file.ino);
        self.inodes.describe(file)
    }

    fn handle(&self, ino: Ino, flags: OpenFlags) -> FileHandle {
        FileHandle(match flags.acc_mode() {
            OpenAccMode::O_RDONLY => 0,
            mode => self.fs.open_to_write(ino, mode == OpenAccMode::O_RDWR),
        })
    }

    fn entry(&self, reply: ReplyEntry, file: Result<Attr>) {
        let held = file.map(|file| self.held(&file));
        answer!(self, reply, held, file => reply.entry(&file.ttl, &file.attr, GENERATION));
    }

    fn attr(&self, reply: ReplyAttr, file: Result<Attr>) {
        let described = file.map(|file| self.inodes.describe(&file));
        answer!(self, reply, described, file => reply.attr(&file.ttl, &file.attr));
    }

    fn created(&self, reply: ReplyCreate, file: Result<Description>, flags: i32) {
        answer!(self, reply, file, Description { attr, ttl } => {
            let handle = self.handle(Ino(attr.ino.0), OpenFlags(flags));
            reply.created(&ttl, &attr, GENERATION, handle, OPEN);
        });
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: &NewFile) -> Result<Attr> {
        self.fs.create(Ino(parent.0), Some(name.as_bytes()), new)
    }

    fn list(
        &self,
        dir: INodeNo,
        handle: FileHandle,
        after: u64,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        self.listings.read(&self.fs, (&self.inodes.get(Ino(dir.0))?, handle), after, limit)
    }
}

impl fuser::Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let accepted = config.add_capabilities(WANTED & config.capabilities()).is_ok()
            && config.set_max_write(1 << 20).is_ok()
            && config.set_max_background(64).is_ok();
        accepted.then_some(()).ok_or_else(|| std::io::Error::other("FUSE refused the settings"))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, self.inodes.lookup(Ino(parent.0), name.as_bytes()));
    }

    fn forget(&self, _: &Request, ino: INodeNo, times: u64) {
        // No pause: this may be one of a batch.
        self.fs.forget(Ino(ino.0), times);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.attr(reply, self.inodes.get(Ino(ino.0)));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill: bool,
        reply: ReplyAttr,
    ) {
        let (atime, mtime) = (atime.map(convert::time), mtime.map(convert::time));
        let set = SetAttr { mode, uid, gid, size, atime, mtime, clear: 0 };
        let changed = privileges::set_attributes(&self.fs, request, Ino(ino.0), set, kill);
        self.attr(reply, changed);
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        answer!(self, reply, self.fs.readlink(Ino(ino.0)).map_err(Error::if_referenced), target => reply.data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = NewFile { rdev, ..new_file(mode, umask, owner) };
        self.entry(reply, self.make(parent, name, &new));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.entry(reply, self.make(parent, name, &new_file(libc::S_IFDIR | mode, umask, owner)));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = NewFile {
            target: target.as_os_str().as_bytes(),
            ..new_file(libc::S_IFLNK | 0o777, 0, owner)
        };
        self.entry(reply, self.make(parent, name, &new));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let made = self.make(parent, name, &new_file(mode, umask, owner));
        self.created(reply, made.map(|file| self.held(&file)), flags);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let made = self.fs.create(Ino(parent.0), None, &new_file(mode, umask, owner));
        // The kernel takes the one link away itself.
        let linked = made.map(|file| {
            let Description { attr, ttl } = self.inodes.describe(&file);
            Description { attr: FileAttr { nlink: 1, ..attr }, ttl }
        });
        self.created(reply, linked, flags);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, self.fs.link(Ino(ino.0), Ino(parent.0), name.as_bytes()));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(self, reply, self.fs.remove(Ino(parent.0), name.as_bytes(), false));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(self, reply, self.fs.remove(Ino(parent.0), name.as_bytes(), true));
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        name: &OsStr,
        to: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = ((Ino(from.0), name.as_bytes()), (Ino(to.0), new_name.as_bytes()));
        answer!(self, reply, self.fs.rename(from, to, how));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let handle = self.handle(Ino(ino.0), flags);
        self.inodes.expire_if_mappable(Ino(ino.0));
        reply.opened(handle, OPEN);
        self.relay.pause();
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.fs.close_handle(Ino(ino.0), handle.0);
        reply.ok();
        self.relay.pause();
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = self.fs.read(Ino(ino.0), offset, size as usize).map_err(Error::if_referenced);
        self.inodes.expire_if_mappable(Ino(ino.0));
        answer!(self, reply, read, bytes => reply.data(&bytes));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let writer = match flags {
            _ if flags.contains(WriteFlags::FUSE_WRITE_CACHE) => Writer::Mapping,
            _ if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) => Writer::Ordinary,
            _ => Writer::Privileged,
        };
        let accepted = self.fs.accept(Ino(ino.0), offset, data, writer);
        answer!(self, reply, accepted.map_err(Error::if_referenced), () => {
            reply.written(data.len() as u32);
            self.fs.write_behind(Ino(ino.0));
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(self, reply, self.fs.fsync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(self, reply, self.fs.fsync());
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        answer!(self, reply, self.fs.fsync());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.listings.open(), FopenFlags::empty());
        self.relay.pause();
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.listings.close(handle);
        reply.ok();
        self.relay.pause();
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        answer!(self, reply, self.list(dir, handle, after, reply.remaining_capacity() / ENTRY_BYTES.0), entries => {
            for Entry { name, ino, kind, cookie } in entries {
                if reply.add(INodeNo(ino.0), cookie, convert::file_type(kind), OsStr::from_bytes(&name)) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let entries = self.list(dir, handle, after, reply.remaining_capacity() / ENTRY_BYTES.1);
        answer!(self, reply, entries, entries => {
            for entry in entries {
                let Description { attr, ttl } = self.inodes.describe_entry(&entry);
                let name = OsStr::from_bytes(&entry.name);
                if reply.add(attr.ino, entry.cookie, name, &ttl, &attr, GENERATION) {
                    break;
                }
                if name != "." && name != ".." {
                    self.fs.hold(entry.ino);
                }
            }
            reply.ok();
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let space = self.fs.space();
        let (total, free) = (space.total / u64::from(BLOCK), space.available / u64::from(BLOCK));
        // Inodes are not set aside, so there are as many left as empty files would fit.
        let inodes = space.available / 512;
        reply.statfs(
            total,
            free,
            free,
            space.files + inodes,
            inodes,
            BLOCK,
            NAME_MAX as u32,
            BLOCK,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let set = self.fs.getattr(Ino(ino.0)).and_then(|file| {
            let how = SetXattr {
                existing: (flags != 0).then_some(flags & libc::XATTR_REPLACE != 0),
                clear: privileges::unearned_setgid(request, &file),
            };
            self.fs.set_xattr(file.ino, name.as_bytes(), value, how)
        });
        answer!(self, reply, set);
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        answer!(self, reply, self.fs.get_xattr(Ino(ino.0), name.as_bytes()), value => sized(reply, room, &value));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        answer!(self, reply, self.fs.list_xattrs(Ino(ino.0)), mut names => {
            names.retain(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
            names.iter_mut().for_each(|name| name.push(0));
            sized(reply, room, &names.concat());
        });
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(self, reply, self.fs.remove_xattr(Ino(ino.0), name.as_bytes()));
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let zeroing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.error(errno(Error::Unsupported));
        }
        let how = Allocate {
            zero: mode & zeroing != 0,
            keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0,
        };
        answer!(self, reply, self.fs.allocate(Ino(ino.0), offset, len, how));
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let found = match (u64::try_from(offset), whence) {
            (Ok(offset), libc::SEEK_DATA) => self.fs.seek_data(Ino(ino.0), offset),
            (Ok(offset), libc::SEEK_HOLE) => self.fs.seek_hole(Ino(ino.0), offset),
            (Ok(_), _) => Err(Error::Invalid),
            (Err(_), _) => Ok(None),
        };
        answer!(self, reply, found, found => match found {
            Some(offset) => reply.offset(offset as i64),
            None => reply.error(Errno::ENXIO),
        });
    }

    fn copy_file_range(
        &self,
        _: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (source, target) = ((Ino(from.0), from_offset), (Ino(to.0), to_offset));
        // The answer has 32 bits for the count.
        answer!(self, reply, self.fs.copy_range(source, target, len.min(1 << 31)), len => reply.written(len as u32));
    }
}
