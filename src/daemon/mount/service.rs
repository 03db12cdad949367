//! Talking to whoever started the daemon: signals come in, and systemd is told of the mount.

use std::io::IsTerminal;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crossbeam_channel::Sender;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::shutdown::Stop;
use crate::daemon::host::threads;
use crate::failure::{Failure, Result};

/// Starts a thread that sends a [`Stop::Signal`] for each signal that should end the mount.
pub fn forward_signals(stop: Sender<Stop>, in_background: bool) -> Result<()> {
    // A hang-up ends only a mount that runs on the terminal.
    let on_terminal = !in_background && std::io::stderr().is_terminal();
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP])
        .map_err(|error| Failure::failed(format!("cannot listen for signals: {error}")))?;
    threads::spawn("signals", move || {
        for _ in signals.forever().filter(|&signal| signal != SIGHUP || on_terminal) {
            let _ = stop.send(Stop::Signal);
        }
    })
}

/// Tells systemd that the mount is ready, if systemd has asked for that.
pub fn notify_systemd() {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&name),
    };
    if let Err(error) =
        address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address))
    {
        tracing::warn!("cannot tell systemd that the mount is ready: {error}");
    }
}
