//! The lock holder's side of the control socket.

use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::protocol::{self, Holder, Reply};
use crate::account;
use crate::daemon::host::{owner, threads};
use crate::daemon::pool::{self, Answer, HEARTBEAT, Pool, Report, Request, Update};
use crate::failure::{Failure, Result};
use crate::halt;
use crate::printable::show;

/// Enough for as many names of snapshots as a command line can hold.
const LONGEST_REQUEST: u64 = 8 << 20;
/// Each client costs a descriptor and two threads, which the drives may need.
const MOST_CLIENTS: usize = 32;
/// How long a client may take to send its request, or to read a reply.
const CLIENT_TIME_OUT: Duration = Duration::from_secs(10);
/// After an unmount, how long the kernel may take to end the session if nothing else holds it.
const SESSION_END_TIME_OUT: Duration = Duration::from_secs(10);

/// Answers the clients of the control socket.
///
/// It goes through four phases, and never back: the pool is being opened, is served, is closing, and
/// is closed. In each, it refuses all but root, the user who runs this process and the operator.
pub struct Server {
    /// The user who may send requests, besides root and the one who runs this process.
    operator: Option<u32>,
    /// It has no rank because it is paired with a condition variable. No lock is taken under it.
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// Absent while the pool is being opened.
    pool: Option<Arc<Pool>>,
    closing: bool,
    /// How the last commit went. Set once the lock is free.
    outcome: Option<Result<()>>,
    clients: usize,
    /// How many of the clients are `unmount --force`.
    forcing: usize,
}

/// Counts as one of the server's clients until it is dropped.
struct Client(Arc<Server>);

impl Client {
    fn serve(self, stream: &UnixStream) {
        let reply = match protocol::receive(BufReader::new(stream), LONGEST_REQUEST) {
            Ok(request) => self.0.traced_reply(request, stream),
            Err(error) => Reply::Done(Err(Failure::failed(format!(
                "the daemon did not understand the request: {error}"
            ))
            .and("If peelfs was upgraded, mount the pool again."))),
        };
        let _ = protocol::send(stream, &reply);
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.0.state.lock().clients -= 1;
        self.0.changed.notify_all();
    }
}

impl Server {
    pub fn new(operator: Option<u32>) -> Server {
        Server { operator, state: Mutex::default(), changed: Condvar::new() }
    }

    /// Begins to pass requests to the pool.
    pub fn attach(&self, pool: &Arc<Pool>) {
        self.state.lock().pool = Some(pool.clone());
    }

    /// Begins to turn away the requests that a closing pool cannot do.
    pub fn begin_closing(&self) {
        self.state.lock().closing = true;
    }

    /// Whether a client is waiting in `unmount --force`, and so accepts the loss of writes.
    pub fn is_forced(&self) -> bool {
        self.state.lock().forcing > 0
    }

    /// Tells the waiting clients how the last commit went, and gives them a moment to read it.
    pub fn finish(&self, outcome: Result<()>) {
        let mut state = self.state.lock();
        state.outcome = Some(outcome);
        self.changed.notify_all();
        self.changed.wait_while_for(&mut state, |state| state.clients > 0, Duration::from_secs(2));
    }

    fn is_allowed(&self, stream: &UnixStream) -> bool {
        let allowed = [Some(0), Some(account::caller()), self.operator];
        protocol::peer(stream).is_ok_and(|user| allowed.contains(&Some(user)))
    }

    /// Answers a client of the control socket on a thread of its own, or turns it away.
    pub fn admit(self: &Arc<Self>, stream: UnixStream) {
        let _ = stream.set_read_timeout(Some(CLIENT_TIME_OUT));
        let _ = stream.set_write_timeout(Some(CLIENT_TIME_OUT));
        let stream = Arc::new(stream);

        let admitted = self.enter(&stream).and_then(|client| {
            let stream = stream.clone();
            threads::spawn("control", move || client.serve(&stream))
        });
        if let Err(refusal) = admitted {
            let _ = protocol::send(&*stream, &Reply::Done(Err(refusal)));
        }
    }

    fn enter(self: &Arc<Self>, stream: &UnixStream) -> Result<Client> {
        if !self.is_allowed(stream) {
            return Err(protocol::denied());
        }

        let mut state = self.state.lock();
        if state.clients >= MOST_CLIENTS {
            return Err(Failure::failed(format!(
                "the pool's daemon is serving {MOST_CLIENTS} commands, and takes no more"
            ))
            .and("Try again when some have ended."));
        }
        state.clients += 1;
        Ok(Client(self.clone()))
    }

    /// Tells a client that came to a marker socket who holds the pool. Its request is not even read.
    pub fn redirect(&self, stream: &UnixStream, control: &Path) {
        let pid = std::process::id();
        let state = self.state.lock();
        let pool = state.pool.clone().filter(|_| !state.closing);
        drop(state);

        let reply = if !self.is_allowed(stream) {
            Reply::Done(Err(protocol::denied()))
        } else if let Some(point) = pool.and_then(|pool| pool.mounted_at()) {
            let refusal = Failure::failed(format!(
                "the pool is mounted at {} by process {pid}, which takes commands only at {}",
                show(point),
                show(control)
            ));
            Reply::Done(Err(refusal.and(
                "Use the same version of peelfs as that process, from where that file can be seen.",
            )))
        } else {
            Reply::Busy(Holder { pid, mountpoint: None })
        };
        // One short line fits into the socket's buffer, so this does not wait for the client.
        let _ = protocol::send(stream, &reply);
    }

    fn traced_reply(&self, request: Request, stream: &UnixStream) -> Reply {
        let span = request.span().entered();
        let reply = self.reply(request, stream);
        span.record("result", tracing::field::display(reply.summary()));
        reply
    }

    /// Gives the last reply to a request. Heartbeats are sent to `stream` meanwhile.
    fn reply(&self, request: Request, stream: &UnixStream) -> Reply {
        let busy = |mountpoint| Reply::Busy(Holder { pid: std::process::id(), mountpoint });
        if halt::is_set() {
            return match request {
                // These clients wait for the lock, or read the status from the drives themselves.
                Request::WhoHolds | Request::Status(_) => busy(None),
                _ => Reply::Done(Err(halted())),
            };
        }

        let Some(pool) = self.state.lock().pool.clone() else {
            return busy(None);
        };

        let mountpoint = pool.mounted_at();
        match request {
            Request::WhoHolds => return busy(mountpoint),
            Request::Leave { force } => return self.await_close(&pool, force, stream),
            _ => {}
        }

        let is_for_mount = pool.mountpoint().is_some();
        let mut state = self.state.lock();
        if is_for_mount && mountpoint.is_none() {
            // The pool was just unmounted, so this process ends soon unless files are still open. It
            // is better to wait for that, and let the client open the pool itself.
            self.changed.wait_while_for(
                &mut state,
                |state| state.outcome.is_none(),
                Duration::from_secs(1),
            );
        }
        let (closing, closed) = (state.closing, state.outcome.is_some());
        drop(state);

        // A pool that is closing, or open for another command, starts no job for a client.
        match request {
            Request::Sync if closing => return self.await_close(&pool, false, stream),
            Request::Status(_) | Request::Sync if !closed => {}
            Request::Job(_) if !closing => {}
            _ if closing || !is_for_mount => return busy(None),
            _ => {}
        }

        let _acting = match owner::act_as(pool.owner()) {
            Ok(acting) => acting,
            Err(failure) => return Reply::Done(Err(failure)),
        };

        // The work goes on if the client goes away, unless all that it does is to make output.
        let mut listening = true;
        Reply::Done(pool::execute(&pool, request, &mut |update| {
            listening = listening && pass_on(stream, update).is_ok();
            listening
        }))
    }

    /// Sends heartbeats until the pool is closed, and then says how the last commit went.
    fn await_close(&self, pool: &Pool, force: bool, stream: &UnixStream) -> Reply {
        self.state.lock().forcing += usize::from(force);
        let mut last_mounted = Instant::now();
        let outcome = loop {
            if let Err(error) = protocol::send(stream, &Reply::Working(None)) {
                break Err(Failure::failed(error));
            }
            if pool.is_at_mountpoint() {
                last_mounted = Instant::now();
            }

            let mut state = self.state.lock();
            self.changed.wait_while_for(&mut state, |state| state.outcome.is_none(), HEARTBEAT);
            if let Some(outcome) = &state.outcome {
                break outcome.clone();
            }
            if !state.closing && last_mounted.elapsed() > SESSION_END_TIME_OUT {
                break Err(Failure::failed("unmounted, but the drives are not free: another mount namespace, such as a container, still holds the pool")
                    .and(format!("Unmount it there too, or stop the daemon with: kill {}", std::process::id())));
            }
        };

        self.state.lock().forcing -= usize::from(force);
        Reply::Done(outcome.map(|()| Answer::Report(Report::default())))
    }
}

fn pass_on(mut stream: &UnixStream, update: Update) -> io::Result<()> {
    match update {
        Update::Working(job) => protocol::send(stream, &Reply::Working(job)),
        Update::Output(bytes) => {
            // Whoever reads a stream may be held up for any length of time, as by a slow network.
            stream.set_write_timeout(None)?;
            protocol::send(stream, &Reply::Output(bytes.len() as u64))?;
            stream.write_all(&bytes)
        }
    }
}

/// What a client is told between a panic and the end of this process.
fn halted() -> Failure {
    Failure::failed("the pool's daemon is stopping at the last commit, because of a bug")
        .and("Changes since that commit are lost. Its log says what to do next.")
}
