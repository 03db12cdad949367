//! Words that other storage tools have taught people, and where each leads here.

use std::ffi::OsString;

use crate::failure::Failure;

const DESTROY: &str = "\
there is no command that destroys a pool, and nothing was changed
To give up a pool and all its files for good:
1. Note its drives and cache drives, which `peelfs status` lists.
2. Run `peelfs unmount MOUNTPOINT`, and take out any fstab line, systemd unit or timer for it.
3. Delete `peelfs.label` and `peelfs/` in each of those directories. Nothing else in them is the pool's.
4. Delete the pool's config file, and any key file.";

/// What to tell a user whose command line begins with such a word. `commands` defines the real ones.
pub fn signpost(commands: clap::Command, words: &[OsString]) -> Option<Failure> {
    let matches = commands.allow_external_subcommands(true).try_get_matches_from(words).ok()?;
    let word = matches.subcommand_name()?;
    let way = match word {
        "destroy" => return Some(Failure::usage(DESTROY)),
        "replace" => "To replace a drive, run: peelfs drive replace OLD NEW".to_owned(),
        "add" | "attach" | "grow" => "To add drives, run: peelfs drive add DIR...".to_owned(),
        "remove" | "detach" => "To take a drive out, run: peelfs drive remove DIR".to_owned(),
        "offline" | "online" | "clear" => format!("For a drive, run: peelfs drive {word} DIR"),
        "pause" | "resume" | "cancel" => format!("For the running job, run: peelfs job {word}"),
        "resilver" | "rebuild" | "resync" => "To bring every drive up to date, run `peelfs heal`. For a new drive, run: peelfs drive replace OLD NEW".to_owned(),
        "check" | "fsck" | "verify" | "repair" => "A pool needs no check after a crash. To read, check and repair everything, run: peelfs scrub".to_owned(),
        "export" | "stop" => "To let go of a pool's drives, run: peelfs unmount MOUNTPOINT".to_owned(),
        "assemble" => "To use a pool, run `peelfs mount MOUNTPOINT`. If its config is lost, first run: peelfs import DIR...".to_owned(),
        "detail" | "info" | "iostat" => "To see how a pool and its drives are, run: peelfs status".to_owned(),
        "rollback" => "To go back to a snapshot, run: peelfs snapshot rollback NAME".to_owned(),
        "balance" => "To spread the data over all drives, run: peelfs rebalance".to_owned(),
        "defrag" => "To put scattered files in order, run: peelfs compact".to_owned(),
        _ => return None,
    };
    Some(Failure::usage(format!("there is no command `{word}`")).and(way))
}
