//! `peelfs send` and `peelfs receive`.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;

use super::ask::ask;
use crate::cli::output::say;
use crate::config::Config;
use crate::daemon::control::wrong_answer;
use crate::daemon::pool::{SnapshotAnswer, SnapshotRequest};
use crate::failure::{Exit, Failure, Result};
use crate::printable::show;

/// What a pipe is asked to hold, so that its two ends take turns less often.
const PIPE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct SendArgs {
    /// Send only the changes since this snapshot, which the receiving pool must have
    #[arg(long, value_name = "OLD")]
    since: Option<String>,
    /// The snapshot to send
    name: String,
}

pub fn send(config: &Config, SendArgs { since, name }: SendArgs) -> Result<Exit> {
    if io::stdout().is_terminal() {
        return Err(Failure::usage("a stream is not for a terminal")
            .and("Pipe it into `peelfs receive`, or redirect it to a file."));
    }
    // Rust's own standard output would search every byte for the end of a line.
    let cannot_write = |error| Failure::failed(format!("cannot write the stream: {error}"));
    let mut out = File::from(io::stdout().as_fd().try_clone_to_owned().map_err(cannot_write)?);
    // This fails unless it is a pipe.
    let _ = rustix::pipe::fcntl_setpipe_size(&out, PIPE_BYTES);

    let mut written = Ok(());
    let answer = ask(config, SnapshotRequest::Send { name, since }, &mut |bytes| {
        written = out.write_all(bytes);
        written.is_ok()
    });

    written.map_err(cannot_write)?;
    match answer? {
        SnapshotAnswer::Sent => Ok(Exit::Done),
        _ => Err(wrong_answer()),
    }
}

pub fn receive(config: &Config) -> Result<Exit> {
    if io::stdin().is_terminal() {
        return Err(Failure::usage("`receive` reads a stream from its standard input")
            .and("Pipe `peelfs send NAME` into it, or redirect it from a file."));
    }

    match ask(config, SnapshotRequest::Receive, &mut |_| false)? {
        SnapshotAnswer::Taken(name) => say(format!("Received the snapshot {}", show(name))),
        _ => return Err(wrong_answer()),
    }
    Ok(Exit::Done)
}
