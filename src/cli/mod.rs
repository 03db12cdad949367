//! The command line, and all printing.
//!
//! `args` defines the commands, and `run` passes each to the file or folder that carries it out.

mod args;
mod code;
mod demo;
mod extract;
mod key;
mod maintain;
mod manual;
mod mounting;
mod output;
mod placement;
mod pools;
mod run;
mod setup;
mod snapshots;
mod status;
mod systemd;

/// Runs what the command line asks for.
pub fn main() -> std::process::ExitCode {
    systemd::run_if_asked().unwrap_or_else(run::main)
}
