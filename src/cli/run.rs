//! From the process's arguments to its exit code.

use std::process::ExitCode;

use super::args::{Cli, Command};
use super::mounting::{fstab, mount, unmount};
use super::placement::{locate, what_if};
use super::pools::{Choice, argument, list};
use super::setup::{import, init};
use super::snapshots::stream;
use super::{code, demo, extract, maintain, manual, output, status};
use crate::daemon;
use crate::daemon::pool::Request;
use crate::failure::{Exit, Result};

pub fn main() -> ExitCode {
    let words = match argument::before_others(fstab::recognise(std::env::args_os().collect())) {
        Ok(words) => words,
        Err(failure) => return ExitCode::from(output::complain(&failure) as u8),
    };
    let cli = match Cli::from_words(&words) {
        Ok(cli) => cli,
        Err(error) => match maintain::familiar::signpost(Cli::definition(), &words) {
            Some(failure) => return ExitCode::from(output::complain(&failure) as u8),
            None => error.exit(),
        },
    };
    daemon::log::start();

    let outcome = run(cli);
    daemon::breach::stop_here_if_halted();
    let exit = outcome.unwrap_or_else(|failure| output::complain(&failure));
    ExitCode::from(output::finish(exit) as u8)
}

fn run(cli: Cli) -> Result<Exit> {
    let choice = Choice { config: cli.config, mountpoint: cli.pool, key_file: cli.key_file };
    let named = choice.named();
    let (named, key_file) = (named.as_deref(), choice.key_file.as_deref());
    let config = || choice.config();

    match cli.command {
        Command::Demo(args) => demo::run(&args),
        Command::Init(args) => init::run(named, key_file, args),
        Command::Mount(args) => mount::run(named, key_file, args),
        Command::Unmount(args) => unmount::run(&args),
        Command::List(args) => list::run(&args),
        Command::Sync => choice.target()?.sync().map(|()| Exit::Done),
        Command::Status(args) => status::run(&choice, &args),
        Command::Heal => maintain::run(&config()?, Request::Heal),
        Command::Scrub { json: false } => maintain::run(&config()?, Request::Scrub),
        Command::Scrub { json: true } => maintain::scrub_as_json(&config()?),
        Command::Compact => maintain::run(&config()?, Request::Compact),
        Command::Job(command) => command.run(&config()?),
        Command::Drive(command) => command.run(&config()?),
        Command::Recode(args) => maintain::run(&config()?, args.request()?),
        Command::Rebalance => maintain::run(&config()?, Request::Rebalance),
        Command::Where(args) => locate::run(&choice.config_for_file(&args.path)?, &args),
        Command::WhatIf(args) => what_if::run(&config()?, &args),
        Command::Snapshot(command) => command.run(&config()?),
        Command::Send(args) => stream::send(&config()?, args),
        Command::Receive => stream::receive(&choice.config_without_mount()?),
        Command::Key(command) => command.run(&config()?),
        Command::Upgrade => maintain::upgrade(&config()?),
        Command::Import(args) => import::run(named, key_file, &args),
        Command::Extract(args) => extract::run(&choice.config_without_mount()?, &args),
        Command::Code(command) => code::run(command),
        Command::MountHelper(args) => fstab::run(named, key_file, args),
        Command::Manual(args) => manual::run(&args, Cli::definition),
    }
}
