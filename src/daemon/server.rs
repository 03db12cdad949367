//! The lock holder's side of the control socket.

use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::owner;
use super::pool::Pool;
use super::protocol::{self, Answer, HEARTBEAT, Holder, Reply, Report, Request};
use crate::account;
use crate::failure::{Failure, Result};
use crate::printable::show;

const LONGEST_REQUEST: u64 = 64 << 10;
/// Each client costs a descriptor and two threads, which the drives may need.
const MOST_CLIENTS: usize = 32;
/// How long a client may take to ask or to listen.
const CLIENT_PATIENCE: Duration = Duration::from_secs(10);
/// After an unmount, how long the kernel may take to end the session if nothing else holds it.
const LETTING_GO: Duration = Duration::from_secs(10);

pub struct Server {
    /// The user who may send requests, besides root and the one who runs this process.
    guest: Option<u32>,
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
    fn converse(self, stream: &UnixStream) {
        let reply = match protocol::receive(BufReader::new(stream), LONGEST_REQUEST) {
            Ok(request) => self.0.reply(request, stream),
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
    pub fn new(guest: Option<u32>) -> Server {
        Server { guest, state: Mutex::default(), changed: Condvar::new() }
    }

    pub fn serve(&self, pool: &Arc<Pool>) {
        self.state.lock().pool = Some(pool.clone());
    }

    pub fn begin_closing(&self) {
        self.state.lock().closing = true;
    }

    /// Whether somebody has asked to leave even if that loses writes.
    pub fn is_forced(&self) -> bool {
        self.state.lock().forcing > 0
    }

    /// Gives the clients their last replies before the process ends.
    pub fn finish(&self, outcome: Result<()>) {
        let mut state = self.state.lock();
        state.outcome = Some(outcome);
        self.changed.notify_all();
        self.changed.wait_while_for(&mut state, |state| state.clients > 0, Duration::from_secs(2));
    }

    fn is_welcome(&self, stream: &UnixStream) -> bool {
        let welcome = [Some(0), Some(account::caller()), self.guest];
        protocol::peer(stream).is_ok_and(|user| welcome.contains(&Some(user)))
    }

    /// Answers a client of the control socket on a thread of its own, or turns it away.
    pub fn admit(self: &Arc<Self>, stream: UnixStream) {
        let _ = stream.set_read_timeout(Some(CLIENT_PATIENCE));
        let _ = stream.set_write_timeout(Some(CLIENT_PATIENCE));
        let stream = Arc::new(stream);

        let admitted = self.enter(&stream).and_then(|client| {
            let stream = stream.clone();
            super::spawn("control", move || client.converse(&stream))
        });
        if let Err(refusal) = admitted {
            let _ = protocol::send(&*stream, &Reply::Done(Err(refusal)));
        }
    }

    fn enter(self: &Arc<Self>, stream: &UnixStream) -> Result<Client> {
        if !self.is_welcome(stream) {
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

    /// Answers a client that came to a marker. Whatever it asks, nothing is done.
    pub fn redirect(&self, stream: &UnixStream, control: &Path) {
        let pid = std::process::id();
        let state = self.state.lock();
        let pool = state.pool.clone().filter(|_| !state.closing);
        drop(state);

        let reply = if !self.is_welcome(stream) {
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

    fn reply(&self, request: Request, stream: &UnixStream) -> Reply {
        let busy = |mountpoint| Reply::Busy(Holder { pid: std::process::id(), mountpoint });
        let Some(pool) = self.state.lock().pool.clone() else {
            return busy(None);
        };
        let mountpoint = pool.mounted_at();
        match request {
            Request::WhoHolds => return busy(mountpoint),
            Request::Leave { force } => return self.see_out(&pool, force, stream),
            _ => {}
        }
        let mut state = self.state.lock();
        if pool.is_for_mount() && mountpoint.is_none() {
            // Just unmounted. Unless open files keep us alive, the client is better off alone.
            self.changed.wait_while_for(
                &mut state,
                |state| state.outcome.is_none(),
                Duration::from_secs(1),
            );
        }
        let (closing, closed) = (state.closing, state.outcome.is_some());
        drop(state);
        match request {
            Request::Sync if closing => return self.see_out(&pool, false, stream),
            Request::Status(_) | Request::Sync if !closed => {}
            _ if closing || !pool.is_for_mount() => return busy(None),
            _ => {}
        }

        let _acting = match owner::act_as(pool.owner.as_ref()) {
            Ok(acting) => acting,
            Err(failure) => return Reply::Done(Err(failure)),
        };
        // The work goes on if the client goes away.
        let mut listening = true;
        Reply::Done(pool.attend(request, &mut |job| {
            listening = listening && protocol::send(stream, &Reply::Working(job)).is_ok();
        }))
    }

    /// Keeps the client company until the pool is closed.
    fn see_out(&self, pool: &Pool, force: bool, stream: &UnixStream) -> Reply {
        self.state.lock().forcing += usize::from(force);
        let mut last_mounted = Instant::now();
        let outcome = loop {
            if let Err(error) = protocol::send(stream, &Reply::Working(None)) {
                break Err(Failure::failed(error));
            }
            if pool.mounted_here() {
                last_mounted = Instant::now();
            }
            let mut state = self.state.lock();
            self.changed.wait_while_for(&mut state, |state| state.outcome.is_none(), HEARTBEAT);
            if let Some(outcome) = &state.outcome {
                break outcome.clone();
            }
            if !state.closing && last_mounted.elapsed() > LETTING_GO {
                break Err(Failure::failed("unmounted, but the drives are not free: another mount namespace, such as a container, still holds the pool")
                    .and(format!("Unmount it there too, or stop the daemon with: kill {}", std::process::id())));
            }
        };
        self.state.lock().forcing -= usize::from(force);
        Reply::Done(outcome.map(|()| Answer::Report(Report::default())))
    }
}
