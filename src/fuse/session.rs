//! Mounting, and serving the mount.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, StatxFlags};

use super::inodes::Inodes;
use super::inquiry::Respondent;
use super::options::Options;
use super::relay::Relay;
use super::requests::Dispatcher;
use super::workers::Workers;
use crate::fs::Fs;

/// How many threads fetch requests. When more requests than this wait, [`Workers`] take them.
const THREADS: usize = 8;
const READ_AHEAD_KB: &str = "4096";

/// A mount whose requests are not being answered yet.
pub struct Session(fuser::Session<Dispatcher>);

/// Mounts with the type `fuse.peelfs`. `source` is what the mount table shows.
pub fn mount(
    fs: Arc<Fs>,
    mountpoint: &Path,
    source: &str,
    options: &Options,
    respondent: Respondent,
) -> io::Result<Session> {
    let mut config = options.config(source, fs.store().is_read_only());
    config.n_threads = Some(THREADS);

    let relay = Arc::new(Relay::default());
    let inodes = Arc::new(Inodes::new(fs.clone(), options.clone()));
    let workers = Workers::new(THREADS);
    let dispatcher =
        Dispatcher::new(fs, inodes.clone(), options, respondent, relay.clone(), workers);
    let session = fuser::Session::new(dispatcher, mountpoint, &config)?;
    inodes.connect(session.notifier());
    relay.start(session.as_fd().try_clone_to_owned()?);

    // This only makes reads faster, and it fails for anyone but root.
    drop(raise_read_ahead(mountpoint));
    Ok(Session(session))
}

impl Session {
    pub(super) fn notifier(&self) -> fuser::Notifier {
        self.0.notifier()
    }

    /// Serves until the filesystem is unmounted.
    pub fn run(self) -> io::Result<()> {
        self.0.run()
    }
}

/// The kernel reads ahead 128 KiB, which a daemon can raise only through sysfs.
fn raise_read_ahead(mountpoint: &Path) -> io::Result<()> {
    // Nobody answers requests yet, so this asks only for what the kernel knows by itself.
    let root = rustix::fs::statx(CWD, mountpoint, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    let (major, minor) = (root.stx_dev_major, root.stx_dev_minor);
    std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READ_AHEAD_KB)
}
