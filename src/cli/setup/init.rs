//! `peelfs init`: labels the drives and writes the config, or changes nothing.

use std::path::{Path, PathBuf};

use super::code_args::CodeArgs;
use crate::cli::key::show_recovery_key;
use crate::cli::output::{bytes, say, warn};
use crate::config::edit::Draft;
use crate::config::{self, Config, Protection};
use crate::daemon::control::Lock;
use crate::daemon::host::{Layout, directories};
use crate::daemon::monitor::hazards;
use crate::daemon::pool::open_store;
use crate::daemon::{Purpose, breach, key};
use crate::drive::{self, PoolId};
use crate::failure::{Exit, Failure, Result};
use crate::fs::Fs;
use crate::printable::{count, show, word};
use crate::store::{
    Access, Choices, Compression, FileLayout, KeyKind, Passphrase, Store, Tuning, Unlock,
};

#[derive(clap::Args)]
#[command(
    after_help = "Without --tolerate or --code, up to four drives tolerate 1 and more tolerate 2."
)]
pub struct Args {
    #[command(flatten)]
    code: CodeArgs,
    /// How to compress: zstd, zstd:LEVEL with a level from 1 to 19, or none
    #[arg(long, value_name = "HOW", default_value_t = Compression::USUAL)]
    compress: Compression,
    /// Where files lie
    #[arg(long, default_value = "striped")]
    layout: FileLayout,
    /// Encrypt the pool: ask for a passphrase, and print a recovery key
    #[arg(long)]
    encrypt: bool,
    /// One directory on each drive; without any, those in the config
    #[arg(value_name = "DIR")]
    drives: Vec<PathBuf>,
}

pub fn run(named: Option<&Path>, key_file: Option<&Path>, args: Args) -> Result<Exit> {
    let asked = args.code.protection()?;
    let (config, draft, drives, protection) = if args.drives.is_empty() {
        let config = config::locate::load(named)?;
        let draft = Draft::open(&config.file)?;
        draft.require_no_pool()?;
        config.check_for_init(asked.as_ref())?;
        let (drives, protection) = (config.drives.clone(), asked.or(config.protection.clone()));
        (config, draft, drives, protection)
    } else {
        let drives: Vec<_> =
            args.drives.iter().map(|path| config::path::drive(path)).collect::<Result<_>>()?;
        let file = config::locate::vacant(named)?;
        let draft = Draft::new(&file, &drives);
        (Config::unwritten(file), draft, drives, asked)
    };

    let config = config.with_key_file(key_file);
    let keys = first_keys(&config, args.encrypt, &drives)?;
    let borrowed: Vec<_> = keys.iter().map(|(kind, key)| (*kind, key)).collect();
    let summary = create(draft, &drives, (protection, args.compress, args.layout), &borrowed)?;
    // The pool is closed and its config is saved, so the hook's advice would be wrong from here on.
    breach::unwind_on_panic();

    hazards::of_new_pool(&drives).iter().for_each(|warning| warn(warning));
    say(summary);
    say(format!("Its config is {}.", show(&config.file)));
    if let Some((_, recovery_key)) = keys.last() {
        show_recovery_key(recovery_key);
    }
    say(format!("Next: peelfs mount --config {} MOUNTPOINT", word(&config.file)));
    Ok(Exit::Done)
}

/// A passphrase and then a recovery key, or nothing for a pool that is not to be encrypted.
fn first_keys(
    config: &Config,
    encrypt: bool,
    drives: &[PathBuf],
) -> Result<Vec<(KeyKind, Passphrase)>> {
    if !encrypt && config.key.is_expected() {
        return Err(Failure::usage(
            "a key is given or expected, but the pool would not be encrypted",
        )
        .and("Add --encrypt."));
    }
    if !encrypt {
        return Ok(Vec::new());
    }

    // Nobody should type a passphrase twice only to hear that a drive is in use.
    drives.iter().try_for_each(|drive| directories::require_blank(drive))?;
    let passphrase = key::for_new_pool(config)?;
    Ok(vec![(KeyKind::Passphrase, passphrase), (KeyKind::Recovery, Passphrase::new_recovery_key())])
}

/// Makes the pool, saves `draft` as its config, and describes the result. With any `keys`, it is encrypted.
pub fn create(
    mut draft: Draft,
    drives: &[PathBuf],
    (asked, compression, file_layout): (Option<Protection>, Compression, FileLayout),
    keys: &[(KeyKind, &Passphrase)],
) -> Result<String> {
    Layout::of(drives).check_apart()?;
    drives.iter().try_for_each(|drive| directories::require_blank(drive))?;
    let asked = asked.unwrap_or_else(|| Protection::default_for(drives.len()));
    let policy = asked.policy(drives.len())?;
    file_layout.check(&policy, drives.len()).map_err(Failure::usage)?;
    draft.check_writable()?;
    directories::require_fit(drives)?;

    breach::die_on_panic(Purpose::Create);
    let volumes = drives.iter().map(|path| drive::directory(path)).collect();
    let choices = Choices { policy: policy.clone(), compression, file_layout };
    let pool = Store::create(volumes, choices, keys, &Tuning::default())?;
    draft.set_pool(pool);
    if !keys.is_empty() {
        draft.set_encrypted();
    }
    if let Some(protection) = Protection::describing(&policy, Some(&asked)) {
        draft.set_protection(&protection);
    }

    let summary = Lock::try_take_new(pool).and_then(|_lock| {
        let unlock = keys.last().map_or(Unlock::Unencrypted, |&(_, key)| Unlock::With(key.clone()));
        let summary = make_root(drives, pool, unlock)?;
        draft.save().map(|()| summary)
    });
    summary.map_err(|failure: Failure| {
        failure.and(format!("The drives now hold an empty pool. Adopt it with `peelfs import DIR...`, or delete `{}` and `peelfs/` from each.", drive::LABEL_FILE))
    })
}

/// Opens the new pool once, which commits its root directory, and describes it.
fn make_root(drives: &[PathBuf], pool: PoolId, unlock: Unlock) -> Result<String> {
    let store =
        open_store(drives, pool, Access::ReadWrite, unlock, Tuning::default(), Purpose::Create)?;
    let fs = Fs::open(store)?;
    let (health, space) = (fs.store().health(), fs.space());
    fs.close()?;

    if space.available == 0 {
        warn("the drives have too little free space to hold any file; free some before you mount");
    }
    Ok(format!(
        "Made {} pool of {} with the code {}. It holds {} and survives losing any {} of them.",
        if fs.store().is_encrypted() { "an encrypted" } else { "a" },
        count(drives.len(), "drive"),
        show(health.code),
        bytes(space.available),
        health.tolerate,
    ))
}
