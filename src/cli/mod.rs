//! The command line: one file for each command, and all printing.

mod code;
mod demo;
mod extract;
mod fstab;
mod import;
mod init;
mod maintain;
mod manual;
mod mount;
mod output;
mod status;
mod unmount;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::{self, Protection};
use crate::daemon::{self, Request};
use crate::failure::{Exit, Result};

const AFTER_HELP: &str = "\
Exit codes: 0 done or healthy, 1 failed, 2 bad usage or config, 3 degraded, 4 data unavailable or lost.
New here? Try `peelfs demo`.";

/// A filesystem that spreads files over several drives and survives losing some
#[derive(Parser)]
#[command(name = "peelfs", version, after_help = AFTER_HELP)]
struct Cli {
    /// The pool's config [default: $PEELFS_CONFIG, ./peelfs.toml, ~/.config/peelfs/peelfs.toml, /etc/peelfs/peelfs.toml]
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Watch a temporary pool lose drives and heal
    Demo(demo::Args),
    /// Make a new pool: label the drives and write the config
    Init(init::Args),
    /// Mount the pool
    Mount(mount::Args),
    /// Unmount, and wait until all is durable and the drives are free
    Unmount(unmount::Args),
    /// Wait until all that was written is durable
    Sync,
    /// Show health, margin, space, drives and running jobs
    Status(status::Args),
    /// Look for returned drives, and bring every present drive up to date
    Heal,
    /// Read and check everything, repair it, and list what is beyond repair
    Scrub {
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
    },
    /// Give dead space back now
    Compact,
    /// Add, remove, replace or let go of a drive
    #[command(subcommand)]
    Drive(maintain::DriveCommand),
    /// Change the code of new and existing data
    #[command(mut_group("CodeArgs", |group| group.required(true)))]
    Recode(CodeArgs),
    /// Restripe existing data over today's drives
    Rebalance,
    /// Write a lost config again from the drives
    Import(import::Args),
    /// Copy files out of the pool, without FUSE and without writing to the drives
    Extract(extract::Args),
    /// Inspect and verify erasure codes
    #[command(subcommand)]
    Code(code::Command),
    /// What mount(8) runs for the type fuse.peelfs
    #[command(hide = true)]
    MountHelper(fstab::Args),
    /// Write man pages and shell completions, for packagers
    #[command(hide = true)]
    Manual(manual::Args),
}

#[derive(clap::Args)]
#[group(multiple = false)]
struct CodeArgs {
    /// How many drives may be lost; the code is chosen to fit
    #[arg(long, value_name = "T")]
    tolerate: Option<usize>,
    /// A code such as any2 or shift:n=8,t=3, or a TOML file; see `peelfs code list`
    #[arg(long, value_name = "SPEC")]
    code: Option<String>,
}

impl CodeArgs {
    fn protection(self) -> Result<Option<Protection>> {
        Ok(match self.code {
            Some(spec) if Protection::names_a_file(&spec) => {
                let file = config::path::absolute(spec.as_ref())?;
                Some(Protection::Code(file.to_string_lossy().into_owned()))
            }
            Some(spec) => Some(Protection::Code(spec)),
            None => self.tolerate.map(Protection::Tolerate),
        })
    }
}

pub fn main() -> ExitCode {
    let cli = Cli::parse_from(fstab::recognise(std::env::args_os().collect()));
    daemon::log::start();
    let exit = run(cli).unwrap_or_else(|failure| output::complain(&failure));
    ExitCode::from(output::finish(exit) as u8)
}

fn run(cli: Cli) -> Result<Exit> {
    let from_environment = std::env::var_os("PEELFS_CONFIG").filter(|file| !file.is_empty());
    let named = cli.config.or(from_environment.map(PathBuf::from));
    let named = named.as_deref();
    let config = || config::locate::load(named);
    match cli.command {
        Command::Demo(args) => demo::run(&args),
        Command::Init(args) => init::run(named, args),
        Command::Mount(args) => mount::run(named, args),
        Command::Unmount(args) => unmount::run(&args),
        Command::Sync => daemon::client::sync(&config()?).map(|()| Exit::Done),
        Command::Status(args) => status::run(config()?, &args),
        Command::Heal => maintain::run(&config()?, Request::Heal),
        Command::Scrub { json: false } => maintain::run(&config()?, Request::Scrub),
        Command::Scrub { json: true } => maintain::scrub_as_json(&config()?),
        Command::Compact => maintain::run(&config()?, Request::Compact),
        Command::Drive(command) => command.run(&config()?),
        Command::Recode(args) => {
            let protection = args.protection()?.expect("clap requires one of the two");
            maintain::run(&config()?, Request::Recode(protection))
        }
        Command::Rebalance => maintain::run(&config()?, Request::Rebalance),
        Command::Import(args) => import::run(named, &args),
        Command::Extract(args) => extract::run(&config()?, &args),
        Command::Code(command) => code::run(command),
        Command::MountHelper(args) => fstab::run(named, args),
        Command::Manual(args) => manual::run(&args),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_that_exclude_or_need_each_other_are_enforced() {
        <Cli as clap::CommandFactory>::command().debug_assert();
        for (line, is_valid) in [
            ("init", true),
            ("init --tolerate 1 --code any2 a b", false),
            ("recode", false),
            ("recode --code any2", true),
            ("status --json --prometheus", false),
            ("drive replace a b --config c", true),
            ("--config c mount -o ro -o allow_other,noatime m", true),
            ("import", false),
        ] {
            let words = ["peelfs"].into_iter().chain(line.split(' '));
            assert_eq!(Cli::try_parse_from(words).is_ok(), is_valid, "{line}");
        }
    }
}
