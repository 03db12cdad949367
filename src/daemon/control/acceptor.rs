//! The thread that owns the lock's sockets and accepts their clients.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec};

use super::exchange::RETRY;
use super::legacy;
use super::server::Server;
use super::sockets::{Role, Socket};
use crate::daemon::host::threads;
use crate::drive::PoolId;
use crate::failure::{Failure, Result};

/// How often the thread checks that it still has all its sockets.
const CHECK_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 500_000_000 };

/// A handle to the thread. The sockets are closed and deleted by the time that this is dropped.
///
/// The thread never touches a drive, so a hung drive cannot keep it from ending.
pub struct Acceptor {
    /// An eventfd that tells the thread to end.
    stop: Arc<OwnedFd>,
    thread: Option<JoinHandle<()>>,
}

impl Acceptor {
    /// `files` come from [`Socket::announce`].
    pub fn start(
        pool: PoolId,
        legacy: Option<UnixListener>,
        files: Vec<Socket>,
        server: Arc<Server>,
    ) -> Result<Acceptor> {
        let stop = rustix::event::eventfd(0, EventfdFlags::CLOEXEC);
        let stop = Arc::new(stop.map_err(|error| cannot_lock(pool, error.into()))?);

        let listeners = Listeners { pool, legacy, files, server, stop: stop.clone() };
        let thread = thread::Builder::new().name("lock".into()).spawn(|| listeners.run());
        Ok(Acceptor { stop, thread: Some(thread.map_err(threads::cannot_start)?) })
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        if rustix::io::write(&self.stop, &1u64.to_ne_bytes()).is_ok()
            && let Some(thread) = self.thread.take()
        {
            let _ = thread.join();
        }
    }
}

/// The failure for a system call that the lock needs.
pub fn cannot_lock(pool: PoolId, error: io::Error) -> Failure {
    Failure::failed(format!("cannot lock the pool {pool}: {error}"))
}

/// The thread's own state.
struct Listeners {
    pool: PoolId,
    /// Absent while an untrusted user has bound the name.
    legacy: Option<UnixListener>,
    files: Vec<Socket>,
    server: Arc<Server>,
    stop: Arc<OwnedFd>,
}

impl Listeners {
    fn run(mut self) {
        while self.wait() {
            for (listener, role) in self.listeners() {
                match listener.accept() {
                    Ok((stream, _)) if role == Role::Control => self.server.admit(stream),
                    Ok((stream, _)) => self.server.redirect(&stream, self.files[0].path()),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    // Descriptors have run out. The client stays in the queue until one is free.
                    Err(_) => thread::sleep(RETRY),
                }
            }

            // What fails here is tried again in the next round.
            self.files.iter_mut().for_each(|file| drop(file.restore(self.pool)));
            if self.legacy.is_none() {
                self.legacy = legacy::listen(self.pool).ok();
            }
        }
    }

    fn listeners(&self) -> impl Iterator<Item = (&UnixListener, Role)> {
        let files = self.files.iter().map(|file| (file.listener(), file.role()));
        files.chain(self.legacy.iter().map(|listener| (listener, Role::Marker)))
    }

    /// Waits for a client or for the next check. Returns whether the lock is still wanted.
    fn wait(&self) -> bool {
        let mut sources = vec![PollFd::new(&self.stop, PollFlags::IN)];
        sources.extend(self.listeners().map(|(listener, _)| PollFd::new(listener, PollFlags::IN)));
        if rustix::event::poll(&mut sources, Some(&CHECK_INTERVAL)).is_err() {
            thread::sleep(RETRY);
        }
        sources[0].revents().is_empty()
    }
}
