//! Starting threads, which can fail when the process is at its limit.

use crate::failure::{Failure, Result};

/// Starts a named thread. Nobody joins it, because it may be stuck on a hung drive for ever.
pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new().name(name.to_owned());
    thread.spawn(body).map(drop).map_err(cannot_start)
}

/// What to tell the user when a thread could not be started.
pub fn cannot_start(error: std::io::Error) -> Failure {
    Failure::failed(format!("process {} cannot start another thread: {error}", std::process::id()))
        .and("Raise its limit on processes (`ulimit -u`, or TasksMax in systemd), and try again.")
}
