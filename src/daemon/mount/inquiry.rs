//! Both ends of the [questions](Question) that are asked through a mount. Each answer is JSON.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::daemon::control::exchange::SILENCE;
use crate::daemon::control::wrong_answer;
use crate::daemon::host::{Mount, mounts};
use crate::daemon::monitor::status::Status;
use crate::daemon::pool::{self, Answer, Pool, Request};
use crate::failure::{Failure, Result};
use crate::fuse::{Question, Respondent};

/// How a daemon has mounted its pool.
#[derive(Serialize, Deserialize)]
pub struct Origin {
    /// The path of the config.
    pub config: OsString,
    /// Whether it holds the drives read-only, whatever the mount table says.
    pub is_read_only: bool,
}

/// What answers for a mount of this pool, with this config.
pub fn respondent(pool: Arc<Pool>, config: &Path) -> Respondent {
    let config = config.as_os_str().to_owned();
    Arc::new(move |question| {
        let execute = |request| serde_json::to_vec(&pool::execute(&pool, request, &mut |_| true));
        let answer = match question {
            Question::Origin => {
                let is_read_only = pool.store().is_read_only();
                serde_json::to_vec(&Origin { config: config.clone(), is_read_only })
            }
            Question::Status => execute(Request::Status(None)),
            Question::Sync => execute(Request::Sync),
        };
        answer.expect("an answer is plain data")
    })
}

/// The outer error says that no answer came: the user may not enter the mount, or its daemon is dead,
/// stuck or too old.
pub type Heard<T> = io::Result<Result<T>>;

pub fn origin(mount: &Mount) -> io::Result<Origin> {
    ask(mount, Question::Origin, SILENCE)
}

pub fn status(mount: &Mount) -> Heard<Status> {
    let answer: Result<Answer> = ask(mount, Question::Status, SILENCE)?;
    Ok(answer.and_then(|answer| match answer {
        Answer::Status(status) => Ok(*status),
        _ => Err(wrong_answer()),
    }))
}

/// Like `fsync`, this waits for as long as the commit takes.
pub fn sync(mount: &Mount) -> Heard<Answer> {
    ask(mount, Question::Sync, Duration::MAX)
}

/// The failure for a question that got no answer.
pub fn unheard(mount: &Mount, error: io::Error) -> Failure {
    let failure = Failure::cannot("ask the pool at", &mount.point)(&error);
    match error.raw_os_error() {
        Some(libc::EACCES) => failure.and("Only users who may list the mount can do that."),
        Some(libc::ENOTCONN) => failure.and("Its daemon is gone. Mount the pool again."),
        Some(libc::ENOTTY | libc::ENOSYS) => {
            failure.and("Its daemon is of an older release. Mount the pool again.")
        }
        _ => failure,
    }
}

fn ask<T: DeserializeOwned>(mount: &Mount, question: Question, limit: Duration) -> io::Result<T> {
    mount.require_on_top().map_err(|failure| io::Error::other(failure.message))?;

    // A user who may not list the pool's root may well be in a folder of their own below it.
    let here = std::env::current_dir().ok().filter(|here| {
        mounts::holding(here).is_some_and(|holder| holder.shares_daemon_with(mount))
    });
    let answer = mount.enter(limit, move |point| {
        let dir = File::open(point).or_else(|error| here.map_or(Err(error), File::open))?;
        question.ask(&dir)
    });
    Ok(serde_json::from_slice(&answer.ok_or(io::ErrorKind::TimedOut)??)?)
}
