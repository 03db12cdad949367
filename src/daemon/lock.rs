//! The pool lock, which is also the control socket: whoever has bound its name owns the pool.

use std::io::ErrorKind;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::net::Shutdown;

use super::client::{self, Connection};
use super::protocol::{self, Reply, Request};
use super::server::Server;
use crate::config::Config;
use crate::drive::PoolId;
use crate::failure::{Failure, Result};

/// Released when dropped, not when the process ends: a hung drive can keep that from happening.
pub struct Lock {
    listener: Arc<UnixListener>,
    released: Arc<AtomicBool>,
    acceptor: Option<JoinHandle<()>>,
    pub(super) server: Arc<Server>,
}

impl Lock {
    /// `None` if another process has it.
    pub fn try_take(pool: PoolId) -> Result<Option<Lock>> {
        let listener = match UnixListener::bind_addr(&protocol::address(pool)) {
            Ok(listener) => Arc::new(listener),
            Err(error) if error.kind() == ErrorKind::AddrInUse => return Ok(None),
            Err(error) => {
                return Err(Failure::failed(format!("cannot lock the pool {pool}: {error}")));
            }
        };
        let server = Arc::new(Server::default());
        let released = Arc::new(AtomicBool::new(false));
        let acceptor = thread::spawn({
            let (listener, server, released) = (listener.clone(), server.clone(), released.clone());
            move || {
                while !released.load(Ordering::Acquire) {
                    match listener.accept() {
                        Ok((stream, _)) => server.admit(stream),
                        Err(_) => thread::park_timeout(client::RETRY),
                    }
                }
            }
        });
        Ok(Some(Lock { listener, released, acceptor: Some(acceptor), server }))
    }

    /// Waits for a holder that is starting, closing or at work, but not for one that serves.
    pub fn take(config: &Config) -> Result<Lock> {
        let pool = config.pool()?;
        let deadline = Instant::now() + client::LONGEST_WAIT;
        loop {
            if let Some(lock) = Lock::try_take(pool)? {
                return Ok(lock);
            }
            let reply = Connection::to_pool(config)?.map(|mut connection| {
                connection.send(&Request::WhoHolds);
                connection.receive(Duration::from_secs(5))
            });
            let holder = match reply {
                Some(Ok(Reply::Busy(holder))) => Some(holder),
                Some(Ok(Reply::Done(Err(refusal)))) => return Err(refusal),
                _ => None,
            };
            if holder.as_ref().is_some_and(|holder| holder.mountpoint.is_some())
                || Instant::now() > deadline
            {
                return Err(client::in_use(holder));
            }
            thread::sleep(client::RETRY);
        }
    }

    /// Frees the pool, and only then tells those who wait how it ended.
    pub(super) fn release(self, outcome: &Result<()>) {
        let server = self.server.clone();
        drop(self);
        server.finish(outcome.clone());
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.released.store(true, Ordering::Release);
        // This wakes the acceptor. The name is free once its handle and ours are closed.
        if rustix::net::shutdown(&self.listener, Shutdown::Both).is_ok()
            && let Some(acceptor) = self.acceptor.take()
        {
            acceptor.thread().unpark();
            let _ = acceptor.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_holder_at_a_time_who_says_who_it_is() {
        let pool = format!("{:032x}", u128::from(std::process::id())).parse().ok().unwrap();
        let lock = Lock::try_take(pool).unwrap().unwrap();
        assert!(Lock::try_take(pool).unwrap().is_none());

        let mut connection = Connection::open(pool, |_| false).unwrap().unwrap();
        connection.send(&Request::Scrub);
        let reply = connection.receive(Duration::from_secs(30)).unwrap();
        assert!(matches!(reply, Reply::Busy(holder) if holder.pid == std::process::id()));

        drop(lock);
        assert!(Connection::open(pool, |_| false).unwrap().is_none());
    }
}
