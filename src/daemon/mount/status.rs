//! Getting a pool's status as any user who may enter its mount.

use std::time::Duration;

use super::inquiry;
use crate::config::Config;
use crate::daemon::control::exchange::{Attempt, ask};
use crate::daemon::control::{self, Connection};
use crate::daemon::host::owner::Trust;
use crate::daemon::host::{Mount, mounts};
use crate::daemon::monitor::status::Status;
use crate::daemon::pool::{Answer, Request};
use crate::failure::Result;
use crate::store::Unlock;

/// Like [`control::status`], but a user whom the control socket refuses asks through the mount.
pub fn status(config: &Config, unlock: &mut Option<Unlock>) -> Result<Status> {
    control::status(config, unlock).or_else(|refusal| {
        let trust = Trust::of(config);
        let mut heard = mounts::trusted(config.pool()?, &trust)
            .filter(|mount| !mount.is_callers())
            .filter_map(|mount| inquiry::status(&mount).ok());
        heard.next().unwrap_or(Err(refusal))
    })
}

/// The status of a mount whose config need not be known.
pub fn status_of_mount(mount: &Mount) -> Result<Status> {
    let connect = || Connection::to_mount(mount);
    match ask(connect, &Request::Status(None), Duration::ZERO, &mut |_| true) {
        Ok(Attempt::Answered(Answer::Status(status))) => Ok(*status),
        _ => inquiry::status(mount).map_err(|error| inquiry::unheard(mount, error))?,
    }
}
