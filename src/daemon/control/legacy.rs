//! The abstract socket that release 0.1.0 uses as its lock and its control socket.
//!
//! Any user can bind that name, so the lock never depends on it. A holder still binds it where it
//! can, to keep a process of that release from writing to the pool at the same time.

use std::io::{self, ErrorKind};
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::net::SocketAddrUnix;

use super::{protocol, sockets};
use crate::daemon::host::owner::Trust;
use crate::drive::PoolId;
use crate::failure::{Failure, Result};

fn address(pool: PoolId) -> io::Result<SocketAddrUnix> {
    Ok(SocketAddrUnix::new_abstract_name(format!("peelfs/{pool}").as_bytes())?)
}

pub fn listen(pool: PoolId) -> io::Result<UnixListener> {
    sockets::listen(&address(pool)?)
}

/// A connection to the abstract socket, if a trusted user listens there.
pub fn connect(pool: PoolId, trust: &Trust) -> Result<Option<UnixStream>> {
    let attempt = || match sockets::connect(&address(pool)?) {
        Ok(stream) => Ok(trust.includes(protocol::peer(&stream)?).then_some(stream)),
        Err(error)
            if matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::WouldBlock) =>
        {
            Ok(None)
        }
        Err(error) => Err(error),
    };
    attempt().map_err(|error: io::Error| {
        Failure::failed(format!("cannot look for the daemon of pool {pool}: {error}"))
    })
}
