//! Unmounting from another process, which waits to hear how the daemon's last commit went.

use super::commit::{ask_for_commit, commit_then};
use super::status::status_of_mount;
use crate::account;
use crate::daemon::control::exchange::{Attempt, SILENCE, follow, in_use};
use crate::daemon::control::{Connection, Reply};
use crate::daemon::host::{Mount, mounts};
use crate::daemon::pool::Request;
use crate::failure::{Failure, Result};
use crate::printable::show;

/// Unmounts, and returns once the daemon has released the drives. The result is a warning for the
/// user, if there is one.
pub fn unmount(mount: &Mount, force: bool) -> Result<Option<String>> {
    mount.require_on_top()?;
    if !mount.is_callers() && account::caller() != 0 {
        return Err(Failure::failed(format!(
            "permission denied: only root and the user who mounted {} may unmount it",
            show(&mount.point)
        )));
    }

    // A daemon that answers now would be a later one, which this mount has nothing to do with.
    if mounts::all_of(mount.pool).any(|other| !other.shares_daemon_with(mount)) && mount.is_dead() {
        return mount.detach().map(|()| None);
    }
    let connect = || Connection::to_mount(mount);

    let mut is_unmounted = false;
    let outcome = commit_then(
        (!force).then_some(mount),
        || ask_for_commit(connect),
        |committed| {
            let connection = match committed {
                Ok(Attempt::Nobody) => None,
                Ok(Attempt::Busy(holder)) => return Err(in_use(holder)),
                Err(failure) if !force => {
                    return Err(failure.and(format!("{} stays mounted. Put that right and try again, or give up the latest writes with --force.", show(&mount.point))));
                }
                _ => connect()?,
            };
            leave(mount, connection, force).inspect(|_| is_unmounted = true)
        },
    );

    // If the unmount worked, the only failure left is that mapped pages were refused. Their files
    // are closed, so `msync`, `fsync` or `close` could tell the program, and a warning is enough.
    outcome.or_else(|loss| if is_unmounted { Ok(Some(loss.message)) } else { Err(loss) })
}

/// Takes the mount away, and hears from its daemon, if it has one, how the last commit went.
fn leave(mount: &Mount, daemon: Option<Connection>, force: bool) -> Result<Option<String>> {
    let Some(mut connection) = daemon else {
        if mount.is_dead() { mount.detach() } else { mount.unmount() }?;
        return Ok(Some(
            "no daemon answered for this mount; whatever it had not committed is lost".to_owned(),
        ));
    };

    connection.send(&Request::Leave { force });
    if let Ok(Reply::Done(Err(refusal))) = connection.receive(SILENCE) {
        return Err(refusal);
    }
    mount.unmount()?;

    if let Some(other) = mounts::all_of(mount.pool).find(|other| other.shares_daemon_with(mount)) {
        let pid = status_of_mount(&other).ok().and_then(|status| status.pid);
        let way_to_stop = pid.map(|pid| {
            format!("\nUnmount that too. Or run `kill {pid}`, and it gives errors until `peelfs mount` renews it.")
        });
        return Ok(Some(format!(
            "the pool is still mounted at {}, so its drives are not free{}",
            show(&other.point),
            way_to_stop.unwrap_or_default()
        )));
    }
    match follow(connection, true, &mut |_| true) {
        Err(failure) if !force => Err(failure),
        ending => Ok(ending.err().map(|failure| failure.message)),
    }
}
