//! What is said over the control socket: one request, then replies, each a line of JSON.

use std::io::{self, BufRead, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::status::Status;
use crate::config::Protection;
use crate::failure::{Failure, Result};

/// How often a request that is still being worked on gets a [`Reply::Working`].
pub const HEARTBEAT: Duration = Duration::from_millis(200);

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

/// For a holder that is there but does not work.
pub fn silent(symptom: impl std::fmt::Display) -> Failure {
    Failure::failed(format!("the pool's daemon gives no usable answer: {symptom}"))
        .and("It may be stopped, stuck, or of another version. Find it with: ss -xlp | grep peelfs")
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    /// Is always answered with [`Reply::Busy`].
    WhoHolds,
    /// The client is about to unmount, and wants to hear how the last commit went.
    Leave {
        force: bool,
    },
    /// Carries what the client's config says, to have it compared with the drives.
    Status(Option<Protection>),
    Sync,
    Heal,
    Scrub,
    Compact,
    Rebalance,
    Recode(Protection),
    Offline(PathBuf),
    Online(PathBuf),
    Add(PathBuf),
    Remove(PathBuf),
    Replace {
        old: PathBuf,
        new: PathBuf,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Working(Option<Job>),
    /// The request was not begun; it may be sent again.
    Busy(Holder),
    Done(Result<Answer>),
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Status(Box<Status>),
    Report(Report),
}

/// Who has the pool's lock.
#[derive(Serialize, Deserialize)]
pub struct Holder {
    pub pid: u32,
    /// Where it serves the pool, unless it is starting, closing or only maintaining it.
    pub mountpoint: Option<String>,
}

/// A running job and its progress in bytes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Job {
    pub name: String,
    pub done: u64,
    pub total: u64,
}

/// What a request did, in bytes. This is also the output of `scrub --json`.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub checked: u64,
    pub repaired: u64,
    pub moved: u64,
    pub freed: u64,
    /// Paths in the pool that are beyond repair.
    pub damaged: Vec<String>,
    /// Paths in the pool that cannot be read until drives return. Older daemons do not send this.
    #[serde(default)]
    pub unreachable: Vec<String>,
    /// The parts of the job that were not done. Older daemons do not send this.
    #[serde(default)]
    pub unfinished: Vec<String>,
    pub warnings: Vec<String>,
}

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
