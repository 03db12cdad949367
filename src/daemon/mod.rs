//! A running pool: its lock and control socket, its background threads, and its mount.
//!
//! Whoever writes to a pool holds its [`Lock`], be it a mount or a maintenance command. Other
//! commands send their [`Request`] to the holder, so each one works mounted or not.

pub mod client;
mod connection;
mod events;
pub mod hazards;
mod hook;
pub mod layout;
mod lock;
pub mod log;
pub mod mount;
pub mod mounts;
pub mod names;
mod owner;
mod pool;
mod probe;
mod protocol;
mod requests;
mod server;
mod shutdown;
mod sockets;
pub mod status;
mod watch;

pub use lock::Lock;
pub use pool::{open_store, salvage};
pub use protocol::{Job, Report, Request};

use crate::failure::{Failure, Result};

/// Starts a named thread that nobody joins: it may be stuck on a hung drive for ever.
fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new().name(name.to_owned());
    thread.spawn(body).map(drop).map_err(no_thread)
}

fn no_thread(error: std::io::Error) -> Failure {
    Failure::failed(format!("process {} cannot start another thread: {error}", std::process::id()))
        .and("Raise its limit on processes (`ulimit -u`, or TasksMax in systemd), and try again.")
}
