//! The pool lock: a process holds a pool while it alone has sockets for it.
//!
//! A contender first makes its own sockets, and then searches for those of others. If two start at
//! once, at least one therefore sees the other, and it withdraws.

use std::io::ErrorKind;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::acceptor::{Acceptor, cannot_lock};
use super::connection::{self, Connection};
use super::exchange::{self, RETRY};
use super::protocol::Reply;
use super::server::Server;
use super::sockets::Socket;
use super::{discovery, legacy};
use crate::account::{self, Account, Acting};
use crate::config::Config;
use crate::daemon::host::mounts;
use crate::daemon::host::owner::{self, Trust};
use crate::daemon::pool::{Pool, Request};
use crate::drive::PoolId;
use crate::failure::Result;

/// The right to write to a pool. At most one trusted process has it at a time.
///
/// It is released when it is dropped. Waiting for the process to end would not do, since a hung drive
/// can keep a process alive for ever.
pub struct Lock {
    _acceptor: Acceptor,
    server: Arc<Server>,
    /// Whom root acts as while it has the pool open.
    owner: Option<Account>,
}

/// The users who matter to a lock.
struct Parties {
    /// Those whose claim to the lock is respected.
    trust: Trust,
    /// Whom root acts as, and gives the sockets to.
    owner: Option<Account>,
    /// The user who may send requests, besides root and the caller.
    operator: Option<u32>,
}

impl Parties {
    fn of(config: &Config) -> Result<Parties> {
        let owner = owner::of_drives(config, config.pool()?);
        // Requests change the config as well as the drives, so an operator has to own both.
        let operator = owner.as_ref().map(Account::user).filter(|&user| user == config.owner.user);
        Ok(Parties { trust: Trust::of(config), owner, operator })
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
        Lock::contend(pool, &Parties { trust, owner: None, operator: None })
    }

    /// Waits for a holder that is starting, closing or doing maintenance. Fails at once if the
    /// holder has the pool mounted.
    pub fn take(config: &Config) -> Result<Lock> {
        let (pool, parties) = (config.pool()?, Parties::of(config)?);
        let deadline = Instant::now() + exchange::LONGEST_WAIT;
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
                return Err(exchange::in_use(holder));
            }
            exchange::pause();
        }
    }

    /// One try at the lock. `None` if another process has it, or is trying too.
    fn contend(pool: PoolId, parties: &Parties) -> Result<Option<Lock>> {
        let legacy = match legacy::listen(pool) {
            Ok(listener) => Some(listener),
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                // The process that bound the name can be identified only once it listens.
                thread::sleep(RETRY);
                if legacy::connect(pool, &parties.trust)?.is_some() {
                    return Ok(None);
                }
                legacy::listen(pool).ok()
            }
            Err(error) => return Err(cannot_lock(pool, error)),
        };

        let files = Socket::announce(pool, parties.owner.as_ref().map(Account::user))?;
        if !discovery::find(pool, &parties.trust, &files)?.is_empty() {
            return Ok(None);
        }
        if let Some(mount) = mounts::served(pool, &parties.trust) {
            return Err(connection::out_of_reach(&mount));
        }

        let server = Arc::new(Server::new(parties.operator));
        let _acceptor = Acceptor::start(pool, legacy, files, server.clone())?;
        Ok(Some(Lock { _acceptor, server, owner: parties.owner.clone() }))
    }

    /// Whom root acts as while it has the pool open.
    pub fn owner(&self) -> Option<&Account> {
        self.owner.as_ref()
    }

    /// Gives this thread, and those that it starts, the rights of the pool's owner.
    pub fn act_as_owner(&self) -> Result<Acting> {
        owner::act_as(self.owner())
    }

    /// Begins to take other processes' requests for the pool.
    pub fn serve(&self, pool: &Arc<Pool>) {
        self.server.attach(pool);
    }

    /// Stops taking the requests that would start a job.
    pub fn begin_closing(&self) {
        self.server.begin_closing();
    }

    /// Whether a client is waiting in `unmount --force`.
    pub fn is_unmount_forced(&self) -> bool {
        self.server.is_forced()
    }

    /// Closes the pool and releases the lock. Only then do waiting clients hear how the last commit
    /// went, so each of them can take the lock as soon as it has its answer.
    pub fn close(self, pool: &Pool) -> Result<()> {
        pool.close(|outcome| {
            let server = self.server.clone();
            drop(self);
            server.finish(outcome.clone());
        })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.begin_closing();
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
        assert!(discovery::find(pool, &trust, &[]).unwrap().is_empty());
    }
}
