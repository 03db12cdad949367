//! A command's connection to whoever holds a pool's lock.

use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};

use super::discovery::{self, Found};
use super::legacy;
use super::protocol::{self, Reply};
use super::sockets::Role;
use crate::config::Config;
use crate::daemon::host::owner::Trust;
use crate::daemon::host::{Mount, mounts};
use crate::daemon::pool::Request;
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

/// Enough for a list of millions of damaged paths.
const LONGEST_REPLY: u64 = 1 << 30;
/// No piece of a stream is nearly this long.
const LONGEST_OUTPUT: u64 = 16 << 20;

/// A connection carries one request, and then the replies to it.
pub struct Connection(BufReader<UnixStream>);

impl Connection {
    /// `None` if nobody holds the pool.
    pub fn to_pool(config: &Config) -> Result<Option<Connection>> {
        Connection::open(config.pool()?, &Trust::of(config))
    }

    /// The same without a config. Only the user who mounted is trusted, besides root and the caller.
    pub fn to_mount(mount: &Mount) -> Result<Option<Connection>> {
        Connection::open(mount.pool, &Trust::in_user(mount.owner.user))
    }

    /// `None` if nobody holds the pool.
    pub fn open(pool: PoolId, trust: &Trust) -> Result<Option<Connection>> {
        let is_control = |found: &Found| found.role == Role::Control;
        let mut found = discovery::find(pool, trust, &[])?;
        let mut legacy = None;

        if !found.iter().any(is_control) {
            legacy = legacy::connect(pool, trust)?;
            let mount = legacy.is_none().then(|| mounts::served(pool, trust)).flatten();
            // There are signs of a holder. If it was only starting, it has a control socket by now.
            if legacy.is_some() || mount.is_some() || !found.is_empty() {
                found = discovery::find(pool, trust, &[])?;
            }
            if let Some(mount) = mount.filter(|_| found.is_empty()) {
                // A mount is served, but no socket was found. Its daemon may be of release 0.1.0 and
                // just starting, or it may have closed since, so both are checked once more.
                legacy = legacy::connect(pool, trust)?;
                if legacy.is_none() && mounts::served(pool, trust).is_some() {
                    return Err(out_of_reach(&mount));
                }
            }
        }

        let best = found.into_iter().min_by_key(|found| !is_control(found));
        let stream = best.map(reach).transpose()?;
        if let Some(stream) = &stream {
            release_if_dying(stream, pool);
        }
        let stream = stream.or(legacy);
        Ok(stream.map(|stream| Connection(BufReader::new(stream))))
    }

    /// Ignores errors. A holder that refuses a client hangs up early, and its reply says why.
    pub fn send(&mut self, request: &Request) {
        let _ = protocol::send(self.0.get_ref(), request);
    }

    pub fn receive(&mut self, timeout: Duration) -> io::Result<Reply> {
        self.0.get_ref().set_read_timeout(Some(timeout))?;
        protocol::receive(&mut self.0, LONGEST_REPLY)
    }

    /// The bytes that follow a [`Reply::Output`].
    pub fn receive_output(&mut self, len: u64) -> io::Result<Vec<u8>> {
        if len > LONGEST_OUTPUT {
            return Err(io::Error::new(ErrorKind::InvalidData, "its output is too long"));
        }
        let mut bytes = vec![0; len as usize];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }
}

/// Frees the lock of a daemon that was killed while one of its threads waited for dirty pages.
///
/// The kernel sends those pages to the daemon's other threads, which are dead. So that thread never
/// ends, and the sockets stay open. Aborting the mount ends its wait.
fn release_if_dying(stream: &UnixStream, pool: PoolId) {
    // A daemon that can end by itself hangs up. The mount may then be a new daemon's, and must stay.
    let hangs_up = || {
        let limit = Timespec { tv_sec: 2, tv_nsec: 0 };
        rustix::event::poll(&mut [PollFd::new(stream, PollFlags::IN)], Some(&limit)) != Ok(0)
    };

    if protocol::peer_is_dying(stream) && !hangs_up() {
        let user = protocol::peer(stream).ok();
        let mounts = mounts::all_of(pool).filter(|mount| Some(mount.owner.user) == user);
        mounts.for_each(|mount| mount.abort());
    }
}

/// The connection to a socket that was found, or the reason for the user why there is none.
fn reach(found: Found) -> Result<UnixStream> {
    found.stream.map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => protocol::denied().and(format!(
            "Run the command as one of them. If the daemon was killed, root's next command clears its socket, {}.",
            show(&found.path)
        )),
        ErrorKind::WouldBlock => protocol::silent("it accepts no more connections"),
        _ => Failure::cannot("reach the pool's daemon at", &found.path)(error),
    })
}

/// The failure for a mounted pool whose daemon has no socket that this process can see.
pub fn out_of_reach(mount: &Mount) -> Failure {
    Failure::failed(format!(
        "the pool is mounted at {}, but its daemon cannot be reached from this container or namespace",
        show(&mount.point)
    ))
    .and(format!(
        "Run the command where the pool was mounted, or free it with: umount {}",
        word(&mount.point)
    ))
}
