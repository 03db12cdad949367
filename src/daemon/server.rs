//! The lock holder's side of the control socket.

use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::pool::Pool;
use super::protocol::{self, Answer, HEARTBEAT, Holder, Reply, Report, Request};
use crate::failure::{Failure, Result};

const LONGEST_REQUEST: u64 = 64 << 10;
/// How long a client may take to ask or to listen.
const CLIENT_PATIENCE: Duration = Duration::from_secs(10);
/// After an unmount, how long the kernel may take to end the session if nothing else holds it.
const LETTING_GO: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Server {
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

impl Server {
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

    pub fn admit(self: &Arc<Self>, stream: UnixStream) {
        let _ = stream.set_read_timeout(Some(CLIENT_PATIENCE));
        let _ = stream.set_write_timeout(Some(CLIENT_PATIENCE));
        if !protocol::peer(&stream).is_ok_and(protocol::is_root_or_us) {
            let refusal = Failure::failed(
                "permission denied: only root and the user who runs this pool may control it",
            );
            let _ = protocol::send(&stream, &Reply::Done(Err(refusal)));
            return;
        }
        self.state.lock().clients += 1;
        let server = self.clone();
        super::spawn("control", move || {
            let reply = match protocol::receive(BufReader::new(&stream), LONGEST_REQUEST) {
                Ok(request) => server.reply(request, &stream),
                Err(error) => Reply::Done(Err(Failure::failed(format!(
                    "the daemon did not understand the request: {error}"
                ))
                .and("If peelfs was upgraded, mount the pool again."))),
            };
            let _ = protocol::send(&stream, &reply);
            server.state.lock().clients -= 1;
            server.changed.notify_all();
        });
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
        // The work goes on if the client goes away.
        let mut listening = true;
        Reply::Done(pool.answer(request, &mut |job| {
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
