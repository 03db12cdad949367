//! The commands and their help. Each command's own flags are defined beside its code.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use super::mounting::{fstab, mount, unmount};
use super::placement::{locate, what_if};
use super::pools::{argument, list};
use super::setup::{import, init};
use super::snapshots::{SnapshotCommand, stream};
use super::{code, demo, extract, key, maintain, manual, status};

const AFTER_HELP: &str = "\
Exit codes: 0 done or healthy, 1 failed, 2 bad usage or config, 3 degraded, 4 data unavailable or lost.
New here? Try `peelfs demo`.";

/// A filesystem that spreads files over several drives and survives losing some
#[derive(Parser)]
#[command(name = "peelfs", version, after_help = AFTER_HELP)]
pub struct Cli {
    /// The pool's config [default: $PEELFS_CONFIG, ./peelfs.toml, the mount that you are in, ~/.config/peelfs/peelfs.toml, /etc/peelfs/peelfs.toml]
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    pub config: Option<PathBuf>,
    /// The pool that is mounted there, in place of a config; most commands also take it as their first argument
    #[arg(long, global = true, value_name = "MOUNTPOINT", display_order = 100)]
    pub pool: Option<PathBuf>,
    /// Read an encrypted pool's passphrase or recovery key from this file
    #[arg(long, global = true, value_name = "FILE", display_order = 101)]
    pub key_file: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

impl Cli {
    /// The whole command line, as the help and the man pages show it.
    pub fn definition() -> clap::Command {
        argument::offer(Cli::command())
    }

    pub fn from_words(words: &[OsString]) -> Result<Cli, clap::Error> {
        let mut definition = Cli::definition();
        let matches = definition.try_get_matches_from_mut(words)?;
        let mut cli = Cli::from_arg_matches(&matches)?;

        let name = matches.subcommand_name().unwrap_or_default();
        let refusal = match (cli.pool.take(), argument::given(&matches)) {
            (Some(_), Some(_)) => "the mount point is given twice".to_owned(),
            (Some(_), _) if argument::WITHOUT_MOUNT.contains(&name) => {
                format!("`{name}` does not work on a mounted pool, and so takes no --pool")
            }
            (flag, argument) => return Ok(Cli { pool: flag.or(argument), ..cli }),
        };
        Err(definition.error(clap::error::ErrorKind::ArgumentConflict, refusal))
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Watch a temporary pool lose drives and heal
    Demo(demo::Args),
    /// Make a new pool: label the drives and write the config
    #[command(visible_alias = "create")]
    Init(init::Args),
    /// Mount the pool
    Mount(mount::Args),
    /// Unmount, and wait until all is durable and the drives are free
    #[command(visible_alias = "umount")]
    Unmount(unmount::Args),
    /// List the mounted pools
    List(list::Args),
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
    /// Put scattered files in order, and give dead space back now
    Compact,
    /// Pause, resume or cancel the running job
    #[command(subcommand)]
    Job(maintain::JobCommand),
    /// Add, remove, replace or let go of a drive, or clear its error counts
    #[command(subcommand)]
    Drive(maintain::DriveCommand),
    /// Change the code, the compression or the layout of new and existing data
    Recode(maintain::RecodeArgs),
    /// Spread existing data over today's drives; in the layout `whole`, put each file on one of them
    Rebalance,
    /// Show which drives a file is on, its margin, and one of its stripes
    Where(locate::Args),
    /// List what would be lost without some drives, and change nothing
    WhatIf(what_if::Args),
    /// Take, list, compare, delete or go back to snapshots
    #[command(subcommand)]
    Snapshot(SnapshotCommand),
    /// Write a snapshot, or its changes since an older one, to standard output
    Send(stream::SendArgs),
    /// Read what `send` wrote from standard input, into a pool that is not mounted
    Receive,
    /// Add, remove or list the keys of an encrypted pool
    #[command(subcommand)]
    Key(key::KeyCommand),
    /// Turn on the format's new features; older releases then refuse the pool
    Upgrade,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_that_exclude_or_need_each_other_are_enforced() {
        Cli::definition().debug_assert();
        for (line, is_valid) in [
            ("init", true),
            ("init --tolerate 1 --code any2 a b", false),
            ("recode", false),
            ("recode --code any2", true),
            ("recode --compress zstd:3", true),
            ("recode --tolerate 2 --compress none", true),
            ("recode --tolerate 2 --code any2", false),
            ("recode --layout whole", true),
            ("init --layout raid", false),
            ("what-if", false),
            ("drive add --cache a", true),
            ("drive add a b c", true),
            ("drive add", false),
            ("job", false),
            ("init --compress lz4", false),
            ("status --json --prometheus", false),
            ("drive replace a b --config c", true),
            ("--config c mount -o ro -o allow_other,noatime m", true),
            ("import", false),
            ("scrub /mnt --json", true),
            ("snapshot list /mnt", true),
            ("drive add --pool /mnt a", true),
            ("status --pool /mnt /mnt", false),
            ("receive /mnt", false),
            ("extract --pool /mnt dest", false),
            ("snapshot delete", false),
            ("snapshot delete --all a", false),
            ("send --since a b", true),
        ] {
            let words: Vec<_> =
                ["peelfs"].into_iter().chain(line.split(' ')).map(Into::into).collect();
            assert_eq!(Cli::from_words(&words).is_ok(), is_valid, "{line}");
        }
    }
}
