//! Getting the pages that programs have changed through `mmap` out of the kernel.
//!
//! `syncfs` sends them, but does not wait for a FUSE daemon to receive them. The kernel does wait
//! when it is told to drop a file's pages, since it must first have the dirty ones written.

use std::io;
use std::sync::Arc;

use fuser::{INodeNo, Notifier};

use super::session::Session;
use crate::fs::Fs;

/// Asks the kernel for the dirty pages of one mount.
pub struct Writeback {
    fs: Arc<Fs>,
    notifier: Notifier,
}

impl Writeback {
    pub fn new(fs: Arc<Fs>, session: &Session) -> Writeback {
        Writeback { fs, notifier: session.notifier() }
    }

    /// Returns once the filesystem has been offered every page that was dirty before the call.
    ///
    /// Other threads must be serving requests meanwhile. Not even SIGKILL ends this wait, so if they
    /// die, the connection has to be aborted.
    pub fn wait(&self) -> io::Result<()> {
        for ino in self.fs.mappable_files() {
            match self.notifier.inval_inode(INodeNo(ino.0), 0, 0) {
                // The mount has ended, and the kernel has no pages left.
                Err(error) if error.raw_os_error() == Some(libc::ENODEV) => break,
                dropped => dropped?,
            }
        }
        Ok(())
    }
}
