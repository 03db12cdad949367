//! The mount point as an argument, which every command that has no other takes.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgMatches, Command, value_parser};

use crate::cli::mounting::point::mounted_at;

const ID: &str = "pool_at";
/// The commands that do not work on a mounted pool, or say in their own way which one.
pub const WITHOUT_MOUNT: [&str; 11] = [
    "demo",
    "init",
    "mount",
    "unmount",
    "list",
    "receive",
    "import",
    "extract",
    "code",
    "mount-helper",
    "manual",
];

/// Gives the argument to each command that works on a mounted pool and has no other.
pub fn offer(command: Command) -> Command {
    if WITHOUT_MOUNT.contains(&command.get_name()) || command.get_positionals().next().is_some() {
        return command;
    }
    if command.has_subcommands() {
        return command.mut_subcommands(offer);
    }

    let argument = Arg::new(ID).value_name("MOUNTPOINT").value_parser(value_parser!(PathBuf));
    command.arg(argument.help("The pool that is mounted there, in place of a config"))
}

/// The argument, if the command that was typed has it and it was given.
pub fn given(matches: &ArgMatches) -> Option<PathBuf> {
    match matches.subcommand() {
        Some((_, inner)) => given(inner),
        None => matches.try_get_one::<PathBuf>(ID).ok()?.cloned(),
    }
}

/// Turns a path that comes before a snapshot's name into `--pool`, as in `snapshot create /mnt/pool`.
/// That is a folder with a slash in it, which no snapshot's name has, or a pool's mount point.
pub fn before_snapshot_names(mut words: Vec<OsString>) -> Vec<OsString> {
    let word = |index: usize| words.get(index).and_then(|word| word.to_str());
    let index = match (word(1), word(2)) {
        (Some("snapshot"), Some("create" | "delete" | "diff" | "rollback")) => 3,
        (Some("send"), _) => 2,
        _ => return words,
    };

    let is_path = |word: &OsString| {
        let has_slash = word.as_encoded_bytes().contains(&b'/');
        (has_slash && Path::new(word).is_dir()) || mounted_at(word.as_ref()).is_ok()
    };
    if words.get(index).is_some_and(is_path) {
        words.insert(index, "--pool".into());
    }
    words
}
