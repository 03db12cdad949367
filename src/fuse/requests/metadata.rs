//! The requests for a file's attributes, its xattrs and a symbolic link's target.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use bytes::Bytes;
use fuser::{Errno, INodeNo};

use super::dirsync::DirSync;
use super::privileges::{self, Caller};
use super::reply::{Result, Xattr};
use crate::fs::{CAPABILITIES, Error, Fs, Ino, SetAttr, SetXattr};
use crate::fuse::inodes::{Description, Inodes};

pub struct Metadata {
    fs: Arc<Fs>,
    inodes: Arc<Inodes>,
    dirsync: Arc<DirSync>,
}

impl Metadata {
    pub fn new(fs: Arc<Fs>, inodes: Arc<Inodes>, dirsync: Arc<DirSync>) -> Metadata {
        Metadata { fs, inodes, dirsync }
    }

    pub fn get(&self, ino: INodeNo) -> Result<Description> {
        Ok(self.inodes.describe(&self.inodes.get(Ino(ino.0))?))
    }

    /// With `clear_suid`, the kernel asks for the setuid and setgid bits to be cleared as well.
    pub fn set(
        &self,
        caller: Caller,
        ino: INodeNo,
        set: SetAttr,
        clear_suid: bool,
    ) -> Result<Description> {
        let file = privileges::set_attributes(&self.fs, caller, Ino(ino.0), set, clear_suid)?;
        self.dirsync.commit(&[ino], &[])?;
        Ok(self.inodes.describe(&file))
    }

    pub fn readlink(&self, ino: INodeNo) -> Result<Bytes> {
        Ok(self.fs.readlink(Ino(ino.0)).map_err(Error::if_referenced)?.into())
    }

    pub fn set_xattr(
        &self,
        caller: Caller,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
    ) -> Result<()> {
        let file = self.fs.getattr(Ino(ino.0))?;
        let how = SetXattr {
            existing: (flags != 0).then_some(flags & libc::XATTR_REPLACE != 0),
            clear: privileges::setgid_to_clear(caller, &file),
        };
        self.fs.set_xattr(file.ino, name.as_bytes(), value, how)?;
        self.dirsync.commit(&[ino], &[])
    }

    pub fn get_xattr(&self, ino: INodeNo, name: &OsStr, capacity: u32) -> Result<Xattr> {
        if self.is_hidden(ino, name.as_bytes()) {
            return Err(Error::NoAttribute.into());
        }
        fit(self.fs.get_xattr(Ino(ino.0), name.as_bytes())?, capacity)
    }

    /// Only root sees the names in the namespace `trusted`.
    pub fn list_xattrs(&self, caller: Caller, ino: INodeNo, capacity: u32) -> Result<Xattr> {
        let mut names = self.fs.list_xattrs(Ino(ino.0))?;
        names.retain(|name| caller.is_root() || !name.starts_with(b"trusted."));
        names.retain(|name| !self.is_hidden(ino, name));
        names.iter_mut().for_each(|name| name.push(0));
        fit(names.concat(), capacity)
    }

    fn is_hidden(&self, ino: INodeNo, xattr: &[u8]) -> bool {
        xattr == CAPABILITIES && self.inodes.hides_privileges(Ino(ino.0))
    }

    pub fn remove_xattr(&self, ino: INodeNo, name: &OsStr) -> Result<()> {
        self.fs.remove_xattr(Ino(ino.0), name.as_bytes())?;
        self.dirsync.commit(&[ino], &[])
    }
}

/// The answer for a caller whose buffer has this capacity. A capacity of 0 asks for the size.
fn fit(bytes: Vec<u8>, capacity: u32) -> Result<Xattr> {
    match capacity as usize {
        0 => Ok(Xattr::Size(bytes.len() as u32)),
        capacity if capacity < bytes.len() => Err(Errno::ERANGE),
        _ => Ok(Xattr::Bytes(bytes)),
    }
}
