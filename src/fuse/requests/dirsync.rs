//! Committing each change of names or attributes before it is acknowledged, as `-o dirsync` asks.
//!
//! The kernel leaves that option to each filesystem. Nor does an NFS server's demand for durable
//! metadata reach a FUSE daemon, so an exported pool needs it too.

use std::ffi::OsStr;
use std::sync::Arc;

use fuser::INodeNo;

use super::reply::Result;
use crate::fs::{Fs, Ino};
use crate::fuse::inodes::Inodes;

pub struct DirSync {
    fs: Arc<Fs>,
    inodes: Arc<Inodes>,
    is_on: bool,
}

impl DirSync {
    pub fn new(fs: Arc<Fs>, inodes: Arc<Inodes>, is_on: bool) -> DirSync {
        DirSync { fs, inodes, is_on }
    }

    /// Call this after a change to these files and names, and before the reply.
    ///
    /// If the commit fails, the change stays in memory, while the kernel is told that it failed. So the
    /// kernel is then made to ask again about all that it has cached of them.
    pub fn commit(&self, files: &[INodeNo], names: &[(INodeNo, &OsStr)]) -> Result<()> {
        if !self.is_on {
            return Ok(());
        }
        let Err(error) = self.fs.fsync() else {
            return Ok(());
        };

        let inodes = self.inodes.clone();
        let files: Vec<_> = files.iter().map(|ino| Ino(ino.0)).collect();
        let names: Vec<_> = names.iter().map(|&(dir, name)| (Ino(dir.0), name.into())).collect();
        drop(crate::sync::spawn("fuse-expire".to_owned(), move || inodes.expire(&files, &names)));
        Err(error.into())
    }
}
