//! What is said over the control socket: one request, then replies, each a line of JSON. Only
//! [`Reply::Output`] is followed by other bytes.

use std::io::{self, BufRead, Read, Write};
use std::os::unix::net::UnixStream;

use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::daemon::monitor::status::Job;
use crate::daemon::pool::Answer;
use crate::failure::{Failure, Result};

/// The user id of the process at the other end.
pub fn peer(stream: &UnixStream) -> io::Result<u32> {
    // rustix cannot hold the process id 0, which the kernel gives for a peer in another namespace.
    Ok(getsockopt(stream, PeerCredentials)?.uid())
}

/// Whether the process at the other end has been killed, but has a thread that cannot end yet.
pub fn peer_is_dying(stream: &UnixStream) -> bool {
    let Ok(peer) = getsockopt(stream, PeerCredentials) else { return false };
    let status = std::fs::read_to_string(format!("/proc/{}/status", peer.pid()));
    status.is_ok_and(|status| status.lines().any(|line| line.starts_with("State:\tZ")))
}

/// What a user who may not control the pool is told.
pub fn denied() -> Failure {
    Failure::failed("permission denied: only root and the user who runs this pool may control it")
}

/// What a user is told if a process holds the lock but does not answer properly.
pub fn silent(symptom: impl std::fmt::Display) -> Failure {
    Failure::failed(format!("the pool's daemon gives no usable answer: {symptom}"))
        .and("It may be stopped, stuck, or of another version. Find it with: ss -xlp | grep peelfs")
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    /// A heartbeat. More replies will follow.
    Working(Option<Job>),
    /// This many bytes of the request's output follow this line. More replies follow those.
    Output(u64),
    /// The request was not begun; it may be sent again.
    Busy(Holder),
    Done(Result<Answer>),
}

impl Reply {
    /// What became of the request, for the log.
    pub fn summary(&self) -> &str {
        match self {
            Reply::Working(_) | Reply::Output(_) => "working",
            Reply::Busy(_) => "busy",
            Reply::Done(Ok(_)) => "ok",
            Reply::Done(Err(failure)) => &failure.message,
        }
    }
}

/// The process that holds the pool lock.
#[derive(Serialize, Deserialize)]
pub struct Holder {
    pub pid: u32,
    /// Where it serves the pool, unless it is starting, closing or only maintaining it.
    pub mountpoint: Option<String>,
}

/// Writes one message.
pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)
}

/// Reads one message of at most `longest` bytes.
pub fn receive<T: DeserializeOwned>(from: impl BufRead, longest: u64) -> io::Result<T> {
    let mut line = Vec::new();
    Read::take(from, longest).read_until(b'\n', &mut line)?;
    if line.last() != Some(&b'\n') {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(serde_json::from_slice(&line)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::pool::Request;

    #[test]
    fn a_message_is_one_line_and_arrives_whole_or_not_at_all() {
        let mut wire = Vec::new();
        send(&mut wire, &Request::Add("/a\nb".into())).unwrap();
        assert!(
            matches!(receive(&wire[..], 100), Ok(Request::Add(path)) if path.as_os_str() == "/a\nb")
        );
        assert!(receive::<Request>(&wire[..wire.len() - 1], 100).is_err());
        assert!(receive::<Request>(&wire[..], 5).is_err());
    }
}
