//! The mount point as an argument, before the command's own arguments if it has any.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgMatches, Command, value_parser};

use crate::cli::mounting::point::mounted_at;
use crate::failure::{Failure, Result};
use crate::printable::word as quoted;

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
pub fn offer(program: Command) -> Command {
    program.mut_subcommands(|command| match WITHOUT_MOUNT.contains(&command.get_name()) {
        true => command,
        false => offer_in(command),
    })
}

fn offer_in(command: Command) -> Command {
    if command.get_positionals().next().is_some() {
        return command;
    }
    if command.has_subcommands() {
        return command.mut_subcommands(offer_in);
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

/// Turns a mount point that comes before a command's own arguments into `--pool`, as in
/// `drive replace /mnt/pool OLD NEW`. It counts as one only if enough arguments follow it.
pub fn before_others(mut words: Vec<OsString>) -> Result<Vec<OsString>> {
    let word = |index: usize| words.get(index).and_then(|word| word.to_str());
    let (index, own_arguments) = match (word(1), word(2)) {
        (Some("snapshot"), Some("create" | "delete" | "diff" | "rollback")) => (3, 0),
        (Some("send"), _) => (2, 0),
        (Some("what-if"), _) => (2, 1),
        (Some("drive"), Some("replace")) => (3, 2),
        (Some("drive"), Some(_)) => (3, 1),
        _ => return Ok(words),
    };

    let begins =
        |word: &OsString, start: &str| word.as_encoded_bytes().starts_with(start.as_bytes());
    let arguments = words[index..].iter().take_while(|word| !begins(word, "-"));
    if arguments.count() <= own_arguments {
        return Ok(words);
    }

    let first = Path::new(&words[index]);
    let has_slash = first.as_os_str().as_encoded_bytes().contains(&b'/');
    let is_pool = match (own_arguments, has_slash) {
        // No snapshot has a slash in its name, so such a folder is meant as a pool even if none is mounted.
        (0, true) => first.is_dir(),
        (0, false) => {
            let is_clear =
                words.iter().any(|word| begins(word, "--pool") || begins(word, "--config"));
            if !is_clear && mounted_at(first).is_ok() {
                let name = quoted(first);
                return Err(Failure::usage(format!(
                    "{name} could be a snapshot's name, or the pool that is mounted there"
                ))
                .and(format!(
                    "For the pool, write ./{name}. For the name, also give --pool or --config."
                )));
            }
            false
        }
        _ => mounted_at(first).is_ok(),
    };
    if is_pool {
        words.insert(index, "--pool".into());
    }
    Ok(words)
}
