//! Sending a request to the lock holder, and following its replies.

use std::io::ErrorKind;
use std::thread;
use std::time::{Duration, Instant};

use super::connection::Connection;
use super::protocol::{self, Holder, Reply};
use crate::daemon::pool::{Answer, OnProgress, Request, Update, output_refused};
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

/// The usual pause between two tries at the lock.
pub const RETRY: Duration = Duration::from_millis(25);
/// How long to wait for the lock. It covers a closing daemon's attempts at its last commit.
pub const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A daemon that sends no heartbeat for this long is stopped or stuck.
pub const SILENCE: Duration = Duration::from_secs(30);

/// Waits before another try. The time varies, so that two processes that withdrew from the lock
/// at the same moment do not collide again.
pub fn pause() {
    thread::sleep(RETRY.mul_f32(0.5 + fastrand::f32()));
}

/// Follows the replies to their end. `begun` says that one has been read already.
pub fn follow(
    mut connection: Connection,
    mut begun: bool,
    progress: OnProgress,
) -> Result<Attempt> {
    loop {
        let update = match connection.receive(SILENCE) {
            Ok(Reply::Working(job)) => Ok(Update::Working(job)),
            Ok(Reply::Output(len)) => {
                begun = true;
                connection.receive_output(len).map(Update::Output)
            }
            Ok(Reply::Busy(holder)) => return Ok(Attempt::Busy(Some(holder))),
            Ok(Reply::Done(answer)) => return answer.map(Attempt::Answered),
            Err(error) => Err(error),
        };

        match update {
            Ok(update) => progress(update).then_some(()).ok_or_else(output_refused)?,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return Err(protocol::silent(format!("it was silent for {SILENCE:?}")));
            }
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                return Err(protocol::silent(error));
            }
            Err(_) if begun => {
                return Err(Failure::failed("the pool's daemon ended before the work was done")
                    .and("Check `peelfs status`, then run the command again."));
            }
            Err(_) => return Ok(Attempt::Busy(None)),
        }
        begun = true;
    }
}

/// What came of sending a request.
pub enum Attempt {
    Answered(Answer),
    /// The holder did not begin the request. `None` if it hung up without saying who it is.
    Busy(Option<Holder>),
    /// No process holds the pool.
    Nobody,
}

/// Sends the request, again and again for up to `timeout` while the holder is busy.
pub fn ask(
    connect: impl Fn() -> Result<Option<Connection>>,
    request: &Request,
    timeout: Duration,
    progress: OnProgress,
) -> Result<Attempt> {
    let deadline = Instant::now() + timeout;
    loop {
        let Some(mut connection) = connect()? else {
            return Ok(Attempt::Nobody);
        };
        connection.send(request);
        match follow(connection, false, progress)? {
            Attempt::Busy(_) if Instant::now() < deadline => pause(),
            attempt => return Ok(attempt),
        }
    }
}

/// The failure for a pool that another process holds.
pub fn in_use(holder: Option<Holder>) -> Failure {
    match holder {
        Some(Holder { pid, mountpoint: Some(point) }) => {
            Failure::failed(format!("the pool is already mounted at {} by process {pid}", show(&point)))
                .and(format!("Use it there, or run: peelfs unmount {}", word(&point)))
        }
        Some(Holder { pid, .. }) => Failure::failed(format!("the pool is in use by process {pid}"))
            .and("It is doing maintenance, or serving files that stayed open after an unmount. Try again when it has ended."),
        None => Failure::failed("the pool is locked by a process that does not answer")
            .and("Find it with: ss -xlp | grep peelfs"),
    }
}
