//! The pool lock: a process holds a pool while it alone has sockets for it.
//!
//! A contender first makes its own sockets and then looks for those of others. Of two that start at
//! once, at least one therefore sees the other, and it withdraws.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec};

use super::client::{self, RETRY};
use super::connection::{self, Connection};
use super::mounts;
use super::owner::{self, Trust};
use super::protocol::{Reply, Request};
use super::server::Server;
use super::sockets::{self, Role, Socket};
use crate::account::{self, Account, Acting};
use crate::config::Config;
use crate::drive::PoolId;
use crate::failure::{Failure, Result};

/// How often the holder checks that it still has all its sockets.
const UPKEEP: Timespec = Timespec { tv_sec: 0, tv_nsec: 500_000_000 };

/// Released when dropped, not when the process ends: a hung drive can keep that from happening.
pub struct Lock {
    /// An eventfd that tells the acceptor to close the sockets and end.
    stop: Arc<OwnedFd>,
    acceptor: Option<JoinHandle<()>>,
    /// Whom root acts as while it has the pool open.
    pub(super) owner: Option<Account>,
    pub(super) server: Arc<Server>,
}

/// Who is concerned with a lock.
struct Parties {
    trust: Trust,
    owner: Option<Account>,
    /// The user who may send requests, besides root and the caller.
    guest: Option<u32>,
}

impl Parties {
    fn of(config: &Config) -> Result<Parties> {
        let owner = owner::of_drives(config, config.pool()?);
        // Requests change the config as well as the drives, so a guest has to own both.
        let guest = owner.as_ref().map(Account::user).filter(|&user| user == config.owner.user);
        Ok(Parties { trust: Trust::of(config), owner, guest })
    }
}

impl Lock {
    /// `None` if another process has it.
    pub fn try_take(config: &Config) -> Result<Option<Lock>> {
        Lock::contend(config.pool()?, &Parties::of(config)?)
    }

    /// The lock of a pool that this process has just made, and that has no config yet.
    pub fn try_take_new(pool: PoolId) -> Result<Option<Lock>> {
        let trust = Trust::in_user(account::caller());
        Lock::contend(pool, &Parties { trust, owner: None, guest: None })
    }

    /// Waits for a holder that is starting, closing or at work, but not for one that serves.
    pub fn take(config: &Config) -> Result<Lock> {
        let (pool, parties) = (config.pool()?, Parties::of(config)?);
        let deadline = Instant::now() + client::LONGEST_WAIT;
        loop {
            let mut holder = None;
            if let Some(mut connection) = Connection::open(pool, &parties.trust)? {
                connection.send(&Request::WhoHolds);
                match connection.receive(Duration::from_secs(5)) {
                    Ok(Reply::Busy(busy)) => holder = Some(busy),
                    Ok(Reply::Done(Err(refusal))) => return Err(refusal),
                    _ => {}
                }
            } else if let Some(lock) = Lock::contend(pool, &parties)? {
                return Ok(lock);
            }

            let serves = holder.as_ref().is_some_and(|holder| holder.mountpoint.is_some());
            if serves || Instant::now() > deadline {
                return Err(client::in_use(holder));
            }
            client::pause();
        }
    }

    fn contend(pool: PoolId, parties: &Parties) -> Result<Option<Lock>> {
        let cannot = |error| Failure::failed(format!("cannot lock the pool {pool}: {error}"));

        let legacy = match sockets::listen_as_legacy(pool) {
            Ok(listener) => Some(listener),
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                // Whoever has bound the name gets a moment to listen, and so to show who it is.
                thread::sleep(RETRY);
                if sockets::connect_to_legacy(pool, &parties.trust)?.is_some() {
                    return Ok(None);
                }
                sockets::listen_as_legacy(pool).ok()
            }
            Err(error) => return Err(cannot(error)),
        };

        let files = Socket::announce(pool, parties.owner.as_ref().map(Account::user))?;
        if !sockets::find(pool, &parties.trust, &files)?.is_empty() {
            return Ok(None);
        }
        if let Some(mount) = mounts::served(pool, &parties.trust) {
            return Err(connection::out_of_reach(&mount));
        }

        let server = Arc::new(Server::new(parties.guest));
        let stop = rustix::event::eventfd(0, EventfdFlags::CLOEXEC).map_err(io::Error::from);
        let stop = Arc::new(stop.map_err(cannot)?);
        let acceptor = Acceptor { pool, legacy, files, server: server.clone(), stop: stop.clone() };
        let acceptor = thread::Builder::new().name("lock".into()).spawn(|| acceptor.run());
        let acceptor = Some(acceptor.map_err(super::no_thread)?);
        Ok(Some(Lock { stop, acceptor, owner: parties.owner.clone(), server }))
    }

    /// Gives this thread, and those that it starts, the rights of the pool's owner.
    pub(super) fn act_as_owner(&self) -> Result<Acting> {
        owner::act_as(self.owner.as_ref())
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
        self.server.begin_closing();
        if rustix::io::write(&self.stop, &1u64.to_ne_bytes()).is_ok()
            && let Some(acceptor) = self.acceptor.take()
        {
            let _ = acceptor.join();
        }
    }
}

/// The thread that has the sockets. It never touches a drive, so it can always let go of them.
struct Acceptor {
    pool: PoolId,
    /// Absent while a stranger has the name.
    legacy: Option<UnixListener>,
    files: Vec<Socket>,
    server: Arc<Server>,
    stop: Arc<OwnedFd>,
}

impl Acceptor {
    fn run(mut self) {
        while self.wait() {
            for (listener, role) in self.listeners() {
                match listener.accept() {
                    Ok((stream, _)) if role == Role::Control => self.server.admit(stream),
                    Ok((stream, _)) => self.server.redirect(&stream, &self.files[0].path),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    // Descriptors have run out. The client stays in the queue until one is free.
                    Err(_) => thread::sleep(RETRY),
                }
            }

            // What fails here is tried again in the next round.
            self.files.iter_mut().for_each(|file| drop(file.restore(self.pool)));
            if self.legacy.is_none() {
                self.legacy = sockets::listen_as_legacy(self.pool).ok();
            }
        }
    }

    fn listeners(&self) -> impl Iterator<Item = (&UnixListener, Role)> {
        let files = self.files.iter().map(|file| (&file.listener, file.role));
        files.chain(self.legacy.iter().map(|listener| (listener, Role::Marker)))
    }

    /// Waits for a client or for the next upkeep. Returns whether the lock is still wanted.
    fn wait(&self) -> bool {
        let mut sources = vec![PollFd::new(&self.stop, PollFlags::IN)];
        sources.extend(self.listeners().map(|(listener, _)| PollFd::new(listener, PollFlags::IN)));
        if rustix::event::poll(&mut sources, Some(&UPKEEP)).is_err() {
            thread::sleep(RETRY);
        }
        sources[0].revents().is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_holder_at_a_time_who_says_who_it_is() {
        let pool = format!("{:032x}", fastrand::u128(..)).parse().ok().unwrap();
        let trust = Trust::in_user(0);
        let lock = Lock::try_take_new(pool).unwrap().unwrap();
        assert!(Lock::try_take_new(pool).unwrap().is_none());

        let mut connection = Connection::open(pool, &trust).unwrap().unwrap();
        connection.send(&Request::Scrub);
        let reply = connection.receive(Duration::from_secs(30)).unwrap();
        assert!(matches!(reply, Reply::Busy(holder) if holder.pid == std::process::id()));

        drop(lock);
        assert!(sockets::find(pool, &trust, &[]).unwrap().is_empty());
    }
}
