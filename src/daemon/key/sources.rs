//! Where a command looks for the key, and in what order.

use std::path::Path;
use std::process::{Command, Stdio};

use super::{input, prompt};
use crate::account;
use crate::config::Config;
use crate::failure::{Failure, Result};
use crate::printable::show;
use crate::store::{self, Passphrase, Unlock};

/// The variable in which systemd names the folder of a service's credentials.
pub const CREDENTIALS: &str = "CREDENTIALS_DIRECTORY";
const CREDENTIAL_NAME: &str = "peelfs.key";

/// For work that needs the files. A pool of which nothing says that it is encrypted gets no key.
pub fn unlock_for_files(config: &Config) -> Result<Unlock> {
    Ok(match stored(config)? {
        Some(key) => Unlock::With(key),
        None if config.key.is_expected() => Unlock::With(ask(config)?),
        None => Unlock::Unencrypted,
    })
}

/// For work that can do without the key. Only `--key-file` is used, so a timer needs no secret.
pub fn unlock_for_upkeep(config: &Config) -> Result<Unlock> {
    Ok(match &config.key.given_file {
        Some(file) => Unlock::With(input::from_file(file)?),
        None => unlock_without_key(config),
    })
}

/// For work that has no use for the key.
pub fn unlock_without_key(config: &Config) -> Unlock {
    if config.key.is_expected() { Unlock::Locked } else { Unlock::Either }
}

/// A key of a pool that is known to be encrypted.
pub fn obtain(config: &Config) -> Result<Passphrase> {
    stored(config)?.map_or_else(|| ask(config), Ok)
}

/// The first passphrase of a pool that is yet to be made.
pub fn for_new_pool(config: &Config) -> Result<Passphrase> {
    stored(config)?.map_or_else(|| prompt::ask_for_new("--key-file"), Ok)
}

fn ask(config: &Config) -> Result<Passphrase> {
    prompt::ask(&format!("Passphrase for {}", show(&config.file)))?
        .ok_or_else(|| store::Error::NeedsKey.into())
}

/// The key from the first source that is set. If that fails, no other is tried.
fn stored(config: &Config) -> Result<Option<Passphrase>> {
    let key = if let Some(file) = &config.key.given_file {
        input::from_file(file)
    } else if let Some(file) = &config.key.file {
        // As another user, this process could not set all the guards.
        input::forbid_core_dumps();
        // Root must not read, for another user's config, a file that this user could not.
        let _acting = account::act_as(config.author().as_ref()).map_err(|error| {
            Failure::failed(format!("cannot act as the config's owner: {error}"))
        })?;
        input::from_file(file)
    } else if let Some(line) = &config.key.command {
        from_command(config, line)
    } else {
        let folder = std::env::var_os(CREDENTIALS).filter(|folder| !folder.is_empty());
        let file = folder.map(|folder| Path::new(&folder).join(CREDENTIAL_NAME));
        return file.filter(|file| file.exists()).map(|file| input::from_file(&file)).transpose();
    };
    key.map(Some)
}

/// Runs the config's `key_command`, in the folder and with the rights that its hook would have.
fn from_command(config: &Config, line: &str) -> Result<Passphrase> {
    let failed = |why: String| {
        Failure::failed(format!("the `key_command` of {} failed: {why}", show(&config.file)))
    };
    // The command holds the key too, and inherits the guards.
    input::forbid_core_dumps();
    let folder = config.file.parent().unwrap_or(Path::new("/"));
    let mut command = Command::new("/bin/sh");
    match config.author() {
        Some(author) => author.confine(&mut command, folder),
        None => _ = command.current_dir(folder),
    }

    // Standard input may be the stream of a `receive`.
    command.args(["-c", line]).env("PEELFS_CONFIG", &config.file).stdin(Stdio::null());
    let spawned = command.stdout(Stdio::piped()).spawn();
    let mut child = spawned.map_err(|error| failed(error.to_string()))?;
    let output = child.stdout.take().expect("it was piped");
    let key = input::from_reader(output, "the output of `key_command`");

    let status = child.wait().map_err(|error| failed(error.to_string()))?;
    if status.success() { key } else { Err(failed(status.to_string())) }
}
