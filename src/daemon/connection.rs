//! A command's connection to whoever holds a pool's lock.

use std::io::{self, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};

use super::mounts;
use super::owner::Trust;
use super::protocol::{self, Reply, Request};
use super::sockets::{self, Found, Role};
use crate::config::Config;
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

/// Enough for a list of millions of damaged paths.
const LONGEST_REPLY: u64 = 1 << 30;

pub struct Connection(BufReader<UnixStream>);

impl Connection {
    /// `None` if nobody holds the pool.
    pub fn to_pool(config: &Config) -> Result<Option<Connection>> {
        Connection::open(config.pool()?, &Trust::of(config))
    }

    /// `None` if nobody holds the pool.
    pub fn open(pool: PoolId, trust: &Trust) -> Result<Option<Connection>> {
        let is_control = |found: &Found| found.role == Role::Control;
        let mut found = sockets::find(pool, trust, &[])?;
        let mut legacy = None;

        if !found.iter().any(is_control) {
            legacy = sockets::connect_to_legacy(pool, trust)?;
            let mount = legacy.is_none().then(|| mounts::served(pool, trust)).flatten();
            // A holder that was just starting has its control socket by now.
            if legacy.is_some() || mount.is_some() || !found.is_empty() {
                found = sockets::find(pool, trust, &[])?;
            }
            if let Some(mount) = mount.filter(|_| found.is_empty()) {
                // The same goes for a daemon of the last release, and a closing one has gone.
                legacy = sockets::connect_to_legacy(pool, trust)?;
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

    /// A failure shows in the reply, which may say why we were turned away.
    pub fn send(&mut self, request: &Request) {
        let _ = protocol::send(self.0.get_ref(), request);
    }

    pub fn receive(&mut self, timeout: Duration) -> io::Result<Reply> {
        self.0.get_ref().set_read_timeout(Some(timeout))?;
        protocol::receive(&mut self.0, LONGEST_REPLY)
    }
}

/// A daemon that is killed while it waits for dirty pages waits for its own dead threads, and would
/// hold the lock for ever. Aborting its mount lets it end.
fn release_if_dying(stream: &UnixStream, pool: PoolId) {
    // One that ends by itself hangs up, and by then the mount may be its successor's.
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

fn reach(found: Found) -> Result<UnixStream> {
    found.stream.map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => protocol::denied().and(format!(
            "Its socket is {}. If its daemon was killed, `peelfs status` as root clears that.",
            show(&found.path)
        )),
        ErrorKind::WouldBlock => protocol::silent("it accepts no more connections"),
        _ => Failure::cannot("reach the pool's daemon at", &found.path)(error),
    })
}

/// For a pool that is served by a daemon none of whose sockets can be seen from here.
pub fn out_of_reach(mount: &mounts::Mount) -> Failure {
    Failure::failed(format!(
        "the pool is mounted at {}, but its daemon cannot be reached from this container or namespace",
        show(&mount.point)
    ))
    .and(format!(
        "Run the command where the pool was mounted, or free it with: umount {}",
        word(&mount.point)
    ))
}
