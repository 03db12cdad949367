//! `peelfs key`. Passphrases stay in this process: only sealed slots pass to and from a daemon.

use std::path::PathBuf;

use super::output::{align, print, say, warn};
use crate::config::Config;
use crate::daemon::pool::{Answer, KeyRequest, Request};
use crate::daemon::{control, key};
use crate::failure::{Exit, Failure, Result};
use crate::store::{self, KeyKind, KeySlot, KeySlots, Passphrase};

#[derive(clap::Subcommand)]
pub enum KeyCommand {
    /// Add a passphrase or a recovery key; it takes a key that the pool has
    Add {
        /// Read the new passphrase from this file instead of asking for it
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
        /// Make a recovery key, and print it
        #[arg(long, conflicts_with = "new_key_file")]
        recovery: bool,
    },
    /// Remove a key; it takes one of those that stay
    Remove {
        /// The key's number, from `peelfs key list`
        number: u32,
    },
    /// List the keys
    List {
        /// Print them as JSON
        #[arg(long)]
        json: bool,
    },
}

impl KeyCommand {
    pub fn run(self, config: &Config) -> Result<Exit> {
        let slots = ask(config, KeyRequest::List)?;
        match self {
            Self::Add { new_key_file, recovery } => add(config, slots, new_key_file, recovery)?,
            Self::Remove { number } => remove(config, slots, number)?,
            Self::List { json } => list(&slots, json),
        }
        Ok(Exit::Done)
    }
}

/// Shows a new recovery key, which is stored nowhere.
pub fn show_recovery_key(key: &Passphrase) {
    say("This recovery key opens the pool in place of a passphrase. It is shown only now, so");
    say("keep it somewhere safe. Without any key, nobody can get the files back.\n");
    print("    ");
    print(str::from_utf8(key.bytes()).expect("a recovery key is ASCII"));
    print("\n\n");
}

/// Returns the slots that the pool has afterwards.
fn ask(config: &Config, request: KeyRequest) -> Result<KeySlots> {
    let Answer::Keys { slots, warnings } =
        control::request(config, Request::Keys(request), &mut |_| true)?
    else {
        return Err(control::wrong_answer());
    };
    warnings.iter().for_each(|warning| warn(warning));
    Ok(slots)
}

fn add(config: &Config, from: KeySlots, file: Option<PathBuf>, is_recovery: bool) -> Result<()> {
    let (pool, known) = (config.pool()?, key::obtain(config)?);
    let (kind, new) = match file {
        Some(file) => (KeyKind::Passphrase, key::from_file(&file)?),
        None if is_recovery => (KeyKind::Recovery, Passphrase::new_recovery_key()),
        None => {
            from.verify(pool, &known)?;
            (KeyKind::Passphrase, key::ask_for_new("--new-key-file")?)
        }
    };

    let slot = from.make_another((pool, &known), (kind, &new), config.tuning().key_cost)?;
    let (number, to) = (slot.number, from.with(slot)?);
    ask(config, KeyRequest::Change { from, to })?;
    say(format!("Added key {number}."));
    if is_recovery {
        show_recovery_key(&new);
    }
    Ok(())
}

/// Asking for a key that stays keeps a user from removing the only one that they know.
fn remove(config: &Config, from: KeySlots, number: u32) -> Result<()> {
    let to = from.without(number)?;
    let (pool, known) = (config.pool()?, key::obtain(config)?);
    if let Err(error) = to.verify(pool, &known) {
        if !matches!(error, store::Error::WrongKey) || from.verify(pool, &known).is_err() {
            return Err(error.into());
        }
        return Err(Failure::usage(format!("that is key {number} itself, so it was not removed"))
            .and("Give one of the keys that stay, to show that you can still open the pool."));
    }

    ask(config, KeyRequest::Change { from, to })?;
    say(format!("Removed key {number}."));
    say(
        "It still opens any older copy of a drive, and with that copy the pool's files, even later ones.",
    );
    say("If it has leaked, `peelfs send` the files to a new pool.");
    Ok(())
}

fn list(slots: &KeySlots, as_json: bool) {
    if as_json {
        let describe = |slot: &KeySlot| serde_json::json!({"number": slot.number, "kind": slot.kind, "made": slot.made});
        return say(format!(
            "{:#}",
            serde_json::Value::from_iter(slots.all().iter().map(describe))
        ));
    }

    let row = |slot: &KeySlot| {
        let kind = match slot.kind {
            KeyKind::Passphrase => "passphrase",
            KeyKind::Recovery => "recovery key",
        };
        let made = slot.made.try_into().ok().and_then(|it| jiff::Timestamp::from_second(it).ok());
        let made = made.map_or("unknown".to_owned(), |made| made.to_string());
        vec![slot.number.to_string(), kind.to_owned(), made]
    };
    let heading = ["KEY", "KIND", "MADE"].map(str::to_owned).to_vec();
    let rows: Vec<_> = [heading].into_iter().chain(slots.all().iter().map(row)).collect();
    align(&rows).into_iter().for_each(say);
}
